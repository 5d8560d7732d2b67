"""A block of estimates against the truth, reduced on the device to a few numbers."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.engine.runs import map_runs
from jaxfilter.moments import linalg

# A state that a filter claims to know exactly may be off by this share of its largest size.
_EXACT = 1e-3
# Divergence is judged on this last share of the times.
_TAIL = 0.1


class Filtered(NamedTuple):
    """What is needed of an estimate."""

    mean: Float[Array, "runs T n"]
    cov: Float[Array, "runs T n n"]
    standardised_innovation: Float[Array, "runs T m"]
    status: Int[Array, " runs"]


class Scores(NamedTuple):
    counted: Bool[Array, " runs"]
    """Both the simulation and the filter succeeded."""
    by_run: dict[str, Float[Array, "runs ..."]]
    """Means over time."""
    by_time: dict[str, Float[Array, "T ..."]]
    """Sums over the counted runs."""
    final_nees: Float[Array, " runs"]
    """Near the end of the record, for each degree of freedom."""
    scatter: Float[Array, " T"]
    """The squared error's sum of squared deviations, over its squared mean."""


@eqx.filter_jit
def score(
    filtered: Filtered,
    states: Float[Array, "runs T all"],
    wanted: Bool[Any, " runs"],
    columns: tuple[int, ...],
    angles: tuple[int, ...],
    deviations: float,
) -> Scores:
    """Score the `wanted` runs. `columns` are the true states that the filter estimates."""
    n = len(columns)
    truth = states if columns == tuple(range(states.shape[-1])) else states[..., list(columns)]
    series, by_run = map_runs(
        lambda args, _: _compare(*args, angles, deviations),
        (truth, *filtered[:3]),
        floats_per_run=n * n,
    )
    counted = wanted & (filtered.status == 0)

    def summed(array: Array) -> Array:
        return jnp.where(counted.reshape(-1, *[1] * (array.ndim - 1)), array, 0).sum(axis=0)

    squares = series["error"] ** 2
    by_time = {name: summed(array) for name, array in (series | {"square": squares}).items()}
    typical = by_time["square"].mean(axis=-1) / jnp.maximum(counted.sum(), 1)
    # Relative, since a fourth power would leave the range of float32 in large or small units.
    scatter = summed(linalg.safe_divide(squares.mean(axis=-1) - typical[None], typical[None]) ** 2)
    return Scores(counted, by_run, by_time, by_run.pop("final_nees"), scatter)


def _compare(
    truth: Float[Array, "T n lanes"],
    mean: Float[Array, "T n lanes"],
    cov: Float[Array, "T n n lanes"],
    standardised: Float[Array, "T m lanes"],
    angles: tuple[int, ...],
    deviations: float,
) -> tuple[dict[str, Array], dict[str, Array]]:
    slack = _EXACT * jnp.abs(truth).max(axis=0)

    def at_one_time(each: tuple[Array, ...]) -> dict[str, Array]:
        truth, mean, cov, standardised = each
        error = linalg.wrap_angles(mean - truth, angles)
        rounding = (16 * linalg.epsilon(mean) * mean) ** 2
        factors = linalg.factorise(cov)
        residual = factors.solve_lower(error[:, None])[:, 0]
        # A direction without variance has no degree of freedom, unless it proves wrong.
        spread = factors.pivots > rounding
        free = spread | (jnp.abs(residual) > slack)
        ratios = linalg.safe_divide(residual**2, jnp.where(spread, factors.pivots, slack**2))
        variance = jnp.maximum(linalg.diagonal(cov), 0)
        judged = (variance > rounding) | (jnp.abs(error) > slack)
        seen = ~jnp.isnan(standardised)
        found = {
            "error": error,
            "variance": variance,
            "nees": linalg.total(jnp.where(free, ratios, 0)),
            "nees_dof": linalg.total(free.astype(mean.dtype)),
            "nis": linalg.total(jnp.where(seen, standardised, 0) ** 2),
            "nis_dof": linalg.total(seen.astype(mean.dtype)),
            "missed": error**2 > deviations**2 * variance,
            "judged": judged,
        }
        return found | {"missed": found["missed"] & judged}

    series = lax.map(at_one_time, (truth, mean, cov, standardised))

    def over_time(name: str, first: int = 0) -> Array:
        return series[name][first:].sum(axis=0, dtype=mean.dtype)

    tail = len(truth) - math.ceil(_TAIL * len(truth))
    by_run = {
        "bias": series["error"].mean(axis=0),
        "square": (series["error"] ** 2).mean(axis=0),
        "nees": series["nees"].mean(axis=0),
        "nis": over_time("nis") / (series["nis_dof"] > 0).sum(axis=0, dtype=mean.dtype),
        "coverage": 1 - over_time("missed").sum(axis=0) / over_time("judged").sum(axis=0),
        "final_nees": linalg.safe_divide(over_time("nees", tail), over_time("nees_dof", tail)),
    }
    return series, by_run
