"""One step of a diffrax solver, with its own size for each run."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.backend.fusion import bundled, computed_once
from jaxfilter.backend.lanes import Lanes, over_lanes
from jaxfilter.symbolic import graph

State = Float[Array, "size lanes"]
Vector = Float[Array, " size"]

# The share of a step's tolerance that an implicit stage may use.
_NEWTON_SHARE = 0.1
# Operations that stand for much code.
_BULKY = ("call", "deferred", "sin", "cos")


class Equation(Protocol):
    """A differential equation in the time since the interval began."""

    is_tiny: bool
    """Whether its rate is so little code that each stage of a step may have its own copy."""

    def rate(self, time: Lanes, state: State, args: Any) -> Sequence[Float[Array, "rows lanes"]]:
        """The state's rate of change, in consecutive parts."""
        ...

    def tolerance(self, old: State, new: State, rtol: float) -> State:
        """The error allowed in each entry, over a step from `old` to `new`."""
        ...


def joined(parts: Sequence[Float[Array, "rows _"]], lanes: int) -> State:
    return lax.concatenate([linalg.widen(part, lanes) for part in parts], 0)


def is_tiny(rate: Iterable[graph.Entry], most_operations: int) -> bool:
    nodes = list(graph.walk(rate))
    return len(nodes) <= most_operations and not any(node.op in _BULKY for node in nodes)


def scaled_gain(
    equation: Equation, time: Array, size: Array, state: Vector, args: Any, unit: Vector
) -> Callable[[Any, Vector], Vector]:
    """One run's equation for its change during a step, in `unit`s, with the step as unit time."""

    def gain(fraction: Any, change: Vector) -> Vector:
        point = (time + fraction * size, state + unit * change, args)
        rate = equation.rate(*jax.tree.map(lambda array: array[..., None], point))
        return size * joined(rate, 1)[:, 0] / unit

    return gain


def explicit_step(
    tableau: diffrax.ButcherTableau,
    equation: Equation,
    time: Lanes,
    size: Lanes,
    state: State,
    args: Any,
    *,
    with_error: bool,
    reverse: bool,
) -> tuple[State, State | None]:
    """An explicit Runge-Kutta step from the solver's tableau.

    This gives what `solver.step` gives, but in half the time: it has no matrix product, and
    leaves out a last stage that only the error estimate needs.
    """
    weights = np.asarray(tableau.b_sol)
    count = len(weights) if with_error else int(np.flatnonzero(weights)[-1]) + 1
    # Row i makes the point of stage i + 1, and the last row makes the solution.
    mixes = np.zeros((count, count))
    for i, row in enumerate(tableau.a_lower[: count - 1]):
        mixes[i, : i + 1] = row
    mixes[-1] = weights[:count]
    offsets = np.concatenate([[0.0], tableau.c])[:count]

    def mixed(mix: Any, rates: Any, used: Any) -> State:
        terms = [mix[j] * rates[j] for j in np.flatnonzero(used)]
        return size * sum(terms[1:], terms[0])

    def whole(time: Lanes, point: State, args: Any) -> State:
        return joined(equation.rate(time, point, args), point.shape[-1])

    def next_point(rates: Array, index: Array, mix: Array) -> State:
        def from_all(rates: Array) -> State:
            return state + mixed(mix, rates, mixes.any(axis=0))

        if reverse or state.shape[-1] == 1:
            return from_all(rates)
        # A block's rates outgrow a CPU's first cache, so each stage reads only those it needs.
        own = [lambda rates, row=row: state + mixed(row, rates, row) for row in mixes]
        return lax.platform_dependent(
            rates, cpu=lambda rates: lax.switch(index, own, rates), default=from_all
        )

    def stage(carry: tuple[State, Array], each: tuple[Array, ...]) -> tuple[Any, None]:
        point, rates = carry
        index, offset, mix = each
        where = (time + offset * size, point, args)
        # Writing each part straight to its place saves two copies, but differentiates badly.
        parts = (
            [jax.checkpoint(whole, prevent_cse=False)(*where)] if reverse else equation.rate(*where)
        )
        row = 0
        for part in bundled(parts) if state.shape[-1] == 1 else parts:
            part = lax.broadcast_in_dim(part, (1, len(part), state.shape[-1]), (1, 2))
            rates = lax.dynamic_update_slice(
                rates, part, (index, row, 0), allow_negative_indices=False
            )
            row += part.shape[1]
        return (next_point(rates, index, mix), rates), None

    offsets, mixes = offsets.astype(state.dtype), mixes.astype(state.dtype)
    if equation.is_tiny and not reverse:
        new, rates = state, []
        for offset, mix in zip(offsets, mixes, strict=True):
            rates.append(computed_once(whole(time + offset * size, new, args)))
            new = computed_once(state + mixed(mix, rates, mix))
    else:
        start = (state, jnp.zeros((count, *state.shape), state.dtype))
        stages: Any = (np.arange(count), offsets, mixes)
        (new, rates), _ = lax.scan(stage, start, stages)
    if not with_error:
        return new, None
    return new, mixed(tableau.b_error.astype(state.dtype), rates, tableau.b_error)


def solver_step(
    solver: diffrax.AbstractSolver,
    equation: Equation,
    time: Lanes,
    size: Lanes,
    state: State,
    args: Any,
    *,
    tolerance: State,
    rtol: float,
) -> tuple[State, State]:
    """A step of any other solver, run by run, so that an implicit one never couples the runs."""

    def one_run(time: Array, size: Array, state: Array, args: Any, tolerance: Array) -> Any:
        # The unknown is the change over the step, in units of its tolerance where that is known.
        # Newton's iteration is then well scaled whatever the model's units.
        unit = lax.stop_gradient(jnp.where(tolerance > 0, tolerance, 1))
        gain, own = scaled_gain(equation, time, size, state, args, unit), solver
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            atol = jnp.where(tolerance > 0, _NEWTON_SHARE, jnp.inf).astype(state.dtype)
            finder = diffrax.VeryChord(rtol=rtol, atol=atol)  # pyright: ignore[reportArgumentType]
            own = eqx.tree_at(lambda s: s.root_finder, solver, finder)
        term, zero = diffrax.ODETerm(lambda t, y, _: gain(t, y)), jnp.zeros_like(state)
        span = (jnp.zeros((), state.dtype), jnp.ones((), state.dtype))
        start = own.init(term, *span, zero, None)
        change, error, _, _, result = own.step(term, *span, zero, None, start, False)
        error = zero if error is None else error
        return state + unit * change, jnp.where(diffrax.is_okay(result), unit * error, jnp.inf)

    return over_lanes(one_run, time, size, state, args, tolerance)
