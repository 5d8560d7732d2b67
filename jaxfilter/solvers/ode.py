"""Solving a differential equation across one interval, for many runs at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxfilter.backend import linalg
from jaxfilter.backend.fusion import computed_once
from jaxfilter.backend.lanes import Lanes
from jaxfilter.backend.loops import attempt_until
from jaxfilter.solvers import implicit, step_size, steps
from jaxfilter.solvers.integrator import Integrator, tableau_of
from jaxfilter.solvers.steps import Equation, State
from jaxfilter.spec.status import Status, first_failure, status_if

_SAFETY, _MAX_FACTOR = 0.9, 10.0


class Solution(NamedTuple):
    state: State
    step: Lanes
    """The step size with which to begin the next interval."""
    status: Int[Array, " lanes"]
    reached: Lanes
    """The part of the interval that was solved."""


class AfterStep(NamedTuple):
    """Rewrites the state after each controlled step: `state, memory = apply(state, memory)`."""

    apply: Callable[[State, Array], tuple[State, Array]]
    memory: Array


class _Control(NamedTuple):
    reached: Lanes
    step: Lanes
    status: Int[Array, " lanes"]
    memory: Any
    """The after_step's, if there is one."""


def solve(
    integrator: Integrator,
    equation: Equation,
    state: State,
    span: Lanes,
    step: Lanes,
    args: Any,
    reverse: bool,
    after_step: AfterStep | None = None,
) -> Solution:
    """Solve from time 0 to `span`, beginning with steps of size `step`; 0 skips a run."""
    if integrator.substeps is not None:
        return _fixed(integrator, equation, state, span, step, args, reverse)
    rtol = _rtol(integrator, state)
    order = float(integrator.solver.error_order(diffrax.ODETerm(lambda t, y, args: y)) or 1)

    def attempt(state: State, control: _Control, packed: Any) -> tuple[State, Array, _Control]:
        span, args = packed
        left, length = 1 - control.reached, lax.stop_gradient(span)
        # Equal pieces, so that no interval ends with a sliver.
        pieces = jnp.maximum(jnp.ceil(0.95 * left * length / control.step), 1)
        part = computed_once(left / pieces)
        new, error = _step(
            integrator, equation, span * control.reached, span * part, state, args, reverse
        )
        assert error is not None
        judged = old, found, _ = lax.stop_gradient((state, new, error))
        allowed = computed_once(equation.tolerance(old, found, rtol))
        allowed += integrator.atol + jnp.finfo(old.dtype).tiny / rtol
        excess = step_size.excess(*judged, allowed, part)
        active = _pending(control)
        keep = active & (excess <= 1)
        proposal = part * length * step_size.factor(excess, order, safety=_SAFETY, most=_MAX_FACTOR)
        # A step that was cut short says nothing against the longer one.
        stands = keep & (proposal > part * length) & (pieces == 1)
        proposal = jnp.where(stands, jnp.maximum(proposal, control.step), proposal)
        stuck = active & ~keep & step_size.is_too_small(part, control.reached)
        advanced = jnp.where(pieces == 1, 1, control.reached + part)
        memory = control.memory
        if after_step is not None:
            new, moved = after_step.apply(new, memory)
            memory = jnp.where(keep, moved, memory)
        return (
            new,
            keep,
            _Control(
                reached=jnp.where(keep, advanced, control.reached),
                step=jnp.where(active, proposal, control.step),
                status=jnp.where(stuck, step_size.cause_of_stall(excess), control.status),
                memory=memory,
            ),
        )

    lanes = state.shape[-1]
    done = linalg.widen(jnp.where((span > 0) & (step > 0), 0, 1).astype(state.dtype), lanes)
    start = _Control(done, step, jnp.zeros(lanes, jnp.int32), after_step and after_step.memory)
    state, end = attempt_until(
        _pending, attempt, state, start, (span, args), limit=integrator.max_steps, reverse=reverse
    )
    status = first_failure(end.status, status_if(end.reached < 1, Status.TOO_MANY_STEPS))
    return Solution(state, end.step, status, end.reached)


def _fixed(
    integrator: Integrator,
    equation: Equation,
    state: State,
    span: Lanes,
    step: Lanes,
    args: Any,
    reverse: bool,
) -> Solution:
    assert integrator.substeps is not None
    size = span / integrator.substeps

    def substep(state: State, index: Array) -> tuple[State, None]:
        new, error = _step(integrator, equation, index * size, size, state, args, reverse)
        # An implicit stage that did not converge reports an infinite error.
        return new if error is None else jnp.where(jnp.isinf(error), jnp.nan, new), None

    indices: Any = np.arange(integrator.substeps, dtype=state.dtype)
    state, _ = lax.scan(substep, state, indices, unroll=integrator.substeps == 1)
    return Solution(state, step, jnp.zeros(1, jnp.int32), jnp.ones(1, state.dtype))


def _step(
    integrator: Integrator,
    equation: Equation,
    time: Lanes,
    size: Lanes,
    state: State,
    args: Any,
    reverse: bool,
) -> tuple[State, State | None]:
    rtol = _rtol(integrator, state)
    return take_step(
        integrator,
        (equation, time, size, state, args),
        tolerance=lambda old, new: equation.tolerance(old, new, rtol),
        floor=jnp.full((1, 1), integrator.atol, state.dtype),
        reverse=reverse,
    )


def take_step(
    integrator: Integrator,
    where: tuple[Any, Lanes, Lanes, State, Any],
    *,
    tolerance: Callable[[State, State], State],
    floor: State,
    reverse: bool,
) -> tuple[State, State | None]:
    """One step and its error, where = (equation, time, size, state, args).

    An implicit solver finds its stages to within `floor + tolerance(old, new)`.
    """
    solver, adaptive = integrator.solver, integrator.substeps is None
    if (tableau := tableau_of(solver, diffrax.AbstractERK)) is not None:
        return steps.explicit_step(tableau, *where, with_error=adaptive, reverse=reverse)
    if (tableau := tableau_of(solver, diffrax.AbstractESDIRK)) is not None:
        return implicit.implicit_step(tableau, *where, tolerance=tolerance, floor=floor)
    old = lax.stop_gradient(where[3])
    allowed = floor + tolerance(old, old)
    return steps.solver_step(solver, *where, tolerance=allowed, rtol=_rtol(integrator, old))


def _pending(control: _Control) -> Bool[Array, " lanes"]:
    return (control.reached < 1) & (control.status == Status.OK)


def _rtol(integrator: Integrator, state: State) -> float:
    default = 1e-6 if state.dtype == jnp.float64 else 1e-4
    return max(integrator.rtol or default, 4 * linalg.epsilon(state))
