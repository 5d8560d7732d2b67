"""A filter's log-likelihood, gradient and information, from its forward derivatives.

With the standardised innovations e and their variances S, each value adds -e²/2 + a to the
log-likelihood, where a = -log √(2π S). The information is

    Σ ∂e ∂eᵀ + ∂a ∂aᵀ

Its expectation is Fisher's, and with fixed variances it is the matrix of Gauss-Newton.

Under another law, or censoring, the residual e has no derivative. Half of such a value's
information is then that of a normal law with the same moments. The other half is the outer product
of its actual score, which knows the law's own arguments too, tempered where the error is large.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.inference.estimate import Estimate


class Predictions(NamedTuple):
    """The parts of an estimate that are differentiated."""

    terms: Float[Any, "*batch T"]
    innovation: Float[Any, "*batch T m"]
    standardised: Float[Any, "*batch T m"]
    variance: Float[Any, "*batch T m"]


class Sensitivities(NamedTuple):
    """Each array has an axis of directions, after any of runs. Only `changes` differ along it."""

    values: Predictions
    changes: Predictions
    log_likelihood: Float[Any, "*runs directions"]
    rejected: Bool[Any, "*runs directions T m"]
    status: Int[Any, "*runs directions"]


class Score(NamedTuple):
    log_likelihood: Float[np.ndarray, " runs"]
    gradient: Float[np.ndarray, "runs directions"]
    information: Any = None
    innovation: Any = None
    standardised: Any = None
    status: Any = None


def sensitivities(
    estimate_at: Callable[[Array], Estimate],
    slots: Float[Array, " slots"],
    directions: Float[Array, "directions slots"],
) -> tuple[Sensitivities, Estimate]:
    """The estimate too has an axis of directions."""

    def parts(slots: Array) -> tuple[Predictions, Estimate]:
        estimate = estimate_at(slots)
        variance = jnp.diagonal(estimate.innovation_cov, axis1=-2, axis2=-1)
        errors = (estimate.innovation, estimate.standardised_innovation)
        return Predictions(estimate.log_likelihood_terms, *errors, variance), estimate

    values, changes, estimate = jax.vmap(lambda d: jax.jvp(parts, (slots,), (d,), True))(directions)
    outcome = (estimate.log_likelihood, estimate.rejected, estimate.status)
    return Sensitivities(values, changes, *outcome), estimate


def score(runs: Sensitivities, counted: Bool[np.ndarray, "runs T"]) -> Score:
    """Of the terms at the times that are `counted`. In NumPy it needs no compiling."""

    def finite(array: np.ndarray, where: np.ndarray) -> np.ndarray:
        return np.where(where & np.isfinite(array), array, 0)

    terms, v, e, s = (array[:, :1].astype(float) for array in runs.values)
    d_terms, dv, de, ds = (np.asarray(array, float) for array in runs.changes)
    d_terms = np.where(counted[:, None], d_terms, 0)
    used = counted[:, None, :, None] & np.isfinite(v) & ~runs.rejected[:, :1]
    de, da = finite(de, used & np.isfinite(e)), finite(ds / (-2 * s), used)
    is_normal = de.any(axis=1, keepdims=True)
    is_other = used & ~is_normal
    # What the normal channels leave of each time's score.
    rest = d_terms + np.where(is_normal, e * de - da, 0).sum(axis=-1)
    tempering = 2 + finite(v**2 / s, is_other).sum(axis=-1) / 2
    rest /= np.sqrt(np.where(is_other.any(axis=-1), tempering, np.maximum(used.sum(axis=-1), 1)))
    if is_other.any():
        de += finite(dv / np.sqrt(2 * s), is_other)
    rows = [part.reshape(*part.shape[:2], -1) for part in (de, da, rest)]
    information = sum(part @ part.swapaxes(1, 2) for part in rows)
    leading = np.where(counted, terms[:, 0], 0).sum(axis=1)
    total = np.where(counted.all(axis=1), runs.log_likelihood[:, 0], leading)
    return Score(total, d_terms.sum(axis=-1), information, v[:, 0], e[:, 0], runs.status[:, 0])
