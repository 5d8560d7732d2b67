"""The expectations over simulated runs from which the Cramér-Rao bound is built."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxfilter.backend import linalg
from jaxfilter.inference.timeline import build_timeline
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.spec.model import Model
from jaxfilter.spec.status import Status
from jaxfilter.studies import arguments, failures
from jaxfilter.studies.simulation import simulate_runs
from jaxfilter.symbolic import algebra, graph
from jaxfilter.symbolic.derivatives import jacobian
from jaxfilter.symbolic.equations import Equations, read_model
from jaxfilter.symbolic.evaluate import Evaluator

_BLOCK_FLOATS, _FEWEST_RUNS = 8_000_000, 32


class Terms(NamedTuple):
    """Of the drift or the sensor: at each interval's midpoints, and last at its end."""

    slope: Float[Any, "edges points k n"]
    """The mean Jacobian."""
    noise: Float[Any, "edges points k k"]
    scatter: Float[Any, "edges points n n"]
    """E[Δᵀ noise⁻¹ Δ], where Δ is the Jacobian less its mean."""


class Expectations(NamedTuple):
    drift: Terms
    sensor: Terms
    scale: Float[np.ndarray, " n"]
    """How widely each state varies."""
    state_names: tuple[str, ...]


def expectations(
    model: Model,
    record: Any,
    edges: Float[np.ndarray, " edges"],
    cuts: int,
    seed: UInt32[Array, "2"],
    runs: int,
    integrator: Integrator,
) -> Expectations:
    """With the interval before each edge cut into `cuts`; that before the first has no length."""
    equations = arguments.equations_of(model, record)
    for name in ("diffusion", "noise_cov"):
        if graph.max_degree(equations.functions()[name]) > 0:
            raise ValueError(
                f"The Cramér-Rao bound needs noise that does not depend on the state, but the "
                f"model's {name} does. Use a ParticleFilter as the yardstick."
            )
    shares = np.append(1 - (np.arange(cuts) + 0.5) / cuts, 0)
    grid = edges[:, None] - np.diff(edges, prepend=edges[0])[:, None] * shares
    fine = arguments.empty_record(grid.ravel(), record.inputs, edges[0], runs, signal=False)
    most = max(_BLOCK_FLOATS // (grid.size * equations.n), _FEWEST_RUNS)
    blocks, totals = math.ceil(runs / most), None
    size = math.ceil(runs / blocks)
    for block in range(blocks):
        numbers = np.arange(block * size, (block + 1) * size, dtype=np.uint32)
        truth = simulate_runs(model, fine, seed, numbers, integrator, True)
        if (status := np.asarray(truth.status)).any():
            raise ValueError(
                "The Cramér-Rao bound averages over all paths, but some could not be simulated: "
                f"{failures.explanation(Status(status[status != 0][0]))}"
            )
        found = _averages(model, fine, truth.states)
        found = jax.tree.map(lambda array: np.asarray(array, np.float64) / blocks, found)
        totals = found if totals is None else jax.tree.map(np.add, totals, found)
    assert totals is not None
    (drift, unexplained), (sensor, unmeasured), variances = totals
    _check(equations, (drift, sensor), unexplained.any(axis=0), unmeasured.any(axis=0))
    drift, sensor = jax.tree.map(lambda a: a.reshape(*grid.shape, *a.shape[1:]), (drift, sensor))
    scale = np.sqrt(variances.max(axis=0))
    return Expectations(drift, sensor, np.where(scale > 0, scale, 1), equations.state_names)


def _check(equations: Equations, terms: Any, states: np.ndarray, channels: np.ndarray) -> None:
    if not all(np.isfinite(part).all() for part in jax.tree.leaves(terms)):
        raise ValueError("The Cramér-Rao bound needs finite derivatives along every path.")
    for flags, names in ((states, equations.state_names), (channels, equations.channel_names)):
        if flags.any():
            raise ValueError(
                "The Cramér-Rao bound needs noise of its own on each state and channel that is "
                f"nonlinear, but {names[np.argmax(flags)]!r} has none, which makes its "
                "information infinite. Give it noise, or use a ParticleFilter as the yardstick."
            )


@eqx.filter_jit
def _averages(model: Model, record: Any, states: Float[Array, "runs T n"]) -> Any:
    timeline = build_timeline(record, model.default_inputs)
    equations, constants = read_model(model, timeline.nodes.inputs.shape[-1])
    constants = {name: value[..., None] for name, value in constants.items()}
    reported = slice(None) if timeline.reported is None else timeline.reported
    when = {name: value[0][reported, ..., None] for name, value in timeline.nodes.symbols().items()}
    density = algebra.matmul(equations.diffusion, equations.diffusion.T)
    parts = ((equations.drift, density), (equations.observe, equations.noise_cov))

    def at_one_time(each: tuple[dict, Array]) -> Any:
        symbols, state = each
        evaluate = Evaluator(constants | symbols | {graph.STATE: state})
        found = [_terms(evaluate(jacobian(f, equations.n)), evaluate(cov)) for f, cov in parts]
        return *found, (state - state[:, :1]).var(axis=-1)

    return lax.map(at_one_time, (when, jnp.moveaxis(states, 0, -1)))


def _terms(slope: Float[Array, "k n runs"], noise: Float[Array, "k k 1"]) -> tuple[Terms, Array]:
    """The terms, and the rows whose Jacobian varies in a direction that has no noise."""
    shifted = slope - slope[..., :1]
    centre = shifted.mean(axis=-1, keepdims=True)
    factors, change = linalg.factorise(noise), shifted - centre
    own = factors.solve_lower(change)
    white = own * linalg.safe_divide(1, linalg.safe_sqrt(factors.pivots))[:, None]
    scatter = jnp.einsum("kir,kjr->ij", white, white, precision="highest")
    rounding = linalg.epsilon(slope) ** 0.5 * jnp.abs(slope).max(axis=-1)
    varies = (jnp.abs(own).max(axis=-1) > rounding).any(axis=1)
    scatter = scatter / max(slope.shape[-1] - 1, 1)
    terms = Terms((slope[..., :1] + centre)[..., 0], noise[..., 0], scatter)
    return terms, varies & (factors.pivots[:, 0] <= 0)
