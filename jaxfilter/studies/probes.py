"""What models and users' filters compute on test cases, by which they are recognised."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.spec.checks import float_dtype
from jaxfilter.spec.model import Model, Parameters, functions_of
from jaxfilter.spec.nans import compiled
from jaxfilter.studies.design import Design
from jaxfilter.studies.entrants import AbstractEntrant
from jaxfilter.studies.simulation import Simulation

_FEWEST = 64
# Points lie between 10^-2 and 10^1 times a state's magnitude away from a path.
_NEAREST, _FURTHEST = -2, 1


class Probes(NamedTuple):
    t: Float[np.ndarray, " points"]
    x: Float[np.ndarray, "points n"]
    u: Float[np.ndarray, "points inputs"]
    """It has no columns if the study has no inputs."""


def probes_of(design: Design, truth: Simulation) -> Probes:
    """For each time, a point on a simulated path, and two that are earlier and off the path."""
    numbers, random, record = np.arange(len(truth.status)), np.random.default_rng(0), truth.data
    ts = np.asarray(record.ts, np.float64)
    rows = np.tile(np.arange(max(len(ts), _FEWEST)) % len(ts), 3)
    runs, is_moved = random.choice(numbers, len(rows)), np.arange(len(rows)) >= len(rows) // 3
    t = ts[rows] - is_moved * random.random(len(rows)) * np.diff(ts, prepend=record.t0)[rows]
    x = np.asarray(truth.states, np.float64)[runs, rows]
    x = np.where(np.isfinite(x), x, np.asarray(design.truth.initial().mean))
    size = np.abs(x) + np.median(np.abs(x), axis=0)
    distance = is_moved * 10 ** random.uniform(_NEAREST, _FURTHEST, len(rows))
    x += np.where(size > 0, size, 1) * distance[:, None] * random.normal(size=x.shape)
    u = np.zeros((len(rows), 0))
    if record.inputs is not None:
        us = np.asarray(record.inputs.us, np.float64)
        held = np.maximum(np.searchsorted(np.asarray(record.inputs.ts), t, side="right") - 1, 0)
        u = us[runs, held] if us.ndim == 3 else us[held]
    return Probes(t, x, u)


def results_on(
    design: Design, entrant: AbstractEntrant, ys: Float[np.ndarray, "runs T m"], runs: np.ndarray
) -> Float[np.ndarray, "rows 2*n"]:
    """A filter's means and variances on these observations of the runs with these numbers."""
    observed = jnp.asarray(ys, float_dtype())
    data = eqx.tree_at(lambda record: record.ys, design.record_of(runs), observed)
    filtered, _ = entrant.filter_block(data, runs, np.ones(len(runs), bool))
    variances = np.diagonal(filtered.cov, axis1=-2, axis2=-1)
    return np.concatenate([filtered.mean, variances], axis=-1).reshape(-1, 2 * design.scored.n)


def weights(count: int) -> Float[np.ndarray, " count"]:
    """Weights of a checksum over an axis that is too long to store. Format 1 fixes them."""
    return np.sqrt(2.0 + np.arange(count))


@compiled
def values_at(model: Model, probes: Probes) -> dict[str, Float[Array, "points rows"]]:
    """Each function's values, with a matrix's columns summed under `weights`."""

    def at(point: tuple[Array, ...]) -> dict[str, Array]:
        (t, x, u), values = point, {}
        u = u if len(u) or model.default_inputs is None else model.default_inputs
        for name, given in functions_of(model).of_state.items():
            function: Any = given or (lambda t, x, u, p: jnp.zeros_like(x))
            value = jnp.asarray(function(t, x, u, Parameters(model.params))).astype(x.dtype)
            columns = value if value.ndim == 2 else value.reshape(-1, 1)
            values[name] = (columns * weights(columns.shape[1]).astype(x.dtype)[None]).sum(axis=1)
        return values

    with model._version.context():
        return lax.map(at, tuple(jnp.asarray(part, float_dtype()) for part in probes))
