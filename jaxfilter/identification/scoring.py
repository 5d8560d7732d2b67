"""A filter's log-likelihood, gradient and information, from its forward derivatives.

With the standardised innovations e and their variances S, each value adds -e²/2 + a to the
log-likelihood, where a = -log √(2π S). The information is

    Σ ∂e ∂eᵀ + ∂a ∂aᵀ

Its expectation is Fisher's, and with fixed variances it is the matrix of Gauss-Newton. Whatever
else the filter's terms hold, such as another observation law or a censored value, counts in a.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.inference.estimate import Estimate


class Score(NamedTuple):
    log_likelihood: Float[Array, "*runs"]
    gradient: Float[Array, "*runs directions"]
    information: Float[Array, "*runs directions directions"]
    innovation: Float[Array, "*runs T m"]
    standardised: Float[Array, "*runs T m"]


def score(
    estimate_at: Callable[[Array], Estimate],
    slots: Float[Array, " slots"],
    directions: Float[Array, "directions slots"],
    counted: Bool[Array, " T"],
) -> tuple[Score, Estimate]:
    """The derivatives along `directions`, of the terms at the times that are `counted`."""

    def parts(slots: Array) -> tuple[tuple[Array, Array, Array], Estimate]:
        estimate = estimate_at(slots)
        variances = jnp.diagonal(estimate.innovation_cov, axis1=-2, axis2=-1)
        terms, errors = estimate.log_likelihood_terms, estimate.standardised_innovation
        return (terms, errors, variances), estimate

    along = jax.vmap(lambda d: jax.jvp(parts, (slots,), (d,), has_aux=True), 0, (None, 0, None))
    (terms, e, s), (d_terms, de, ds), estimate = along(directions)
    used = counted[:, None] & jnp.isfinite(e)
    d_terms = jnp.where(counted, d_terms, 0)
    de, da = (jnp.where(used & jnp.isfinite(d), d, 0) for d in (de, -ds / (2 * s)))
    rest = d_terms + jnp.sum(jnp.where(used, e, 0) * de - da, axis=-1)
    sharing = used | ~used.any(axis=1, keepdims=True)
    da += rest[..., None] * sharing / sharing.sum(axis=1, keepdims=True)
    rows = jnp.concatenate([de, da], axis=1).reshape(len(directions), -1)
    information = jnp.matmul(rows, rows.T, precision="highest")
    total = jnp.where(counted.all(), estimate.log_likelihood, jnp.where(counted, terms, 0).sum())
    return Score(total, d_terms.sum(axis=1), information, estimate.innovation, e), estimate
