"""Solving an ordinary differential equation across one interval, for many runs at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxfilter.backend import linalg, norms
from jaxfilter.backend.lanes import Lanes
from jaxfilter.backend.loops import attempt_until, repeat
from jaxfilter.solvers import step_size
from jaxfilter.solvers.integrator import ANY_ODE, Integrator, relative_tolerance
from jaxfilter.solvers.stepper import take_step
from jaxfilter.solvers.steps import Equation, State
from jaxfilter.spec.status import Status, first_failure, status_if


class Solution(NamedTuple):
    state: State
    step: Lanes
    """The step size with which to begin the next interval."""
    status: Int[Array, " lanes"]
    reached: Lanes
    """The fraction of the interval that was solved."""


class AfterStep(NamedTuple):
    """Rewrites the state after each controlled step: `state, memory = apply(state, memory)`."""

    apply: Callable[[State, Array], tuple[State, Array]]
    memory: Array


class _Progress(NamedTuple):
    reached: Lanes
    step: Lanes
    status: Int[Array, " lanes"]
    memory: Any

    def pending(self) -> Bool[Array, " lanes"]:
        return (self.reached < 1) & (self.status == Status.OK)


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
    rtol, lanes, dtype = relative_tolerance(integrator, state), state.shape[-1], state.dtype

    def advance(t: Lanes, h: Lanes, y: State, args: Any) -> tuple[State, State | None]:
        return take_step(
            integrator,
            (equation, t, h, y, args),
            tolerance=lambda old, new: equation.tolerance(old, new, rtol),
            atol=jnp.full((1, 1), integrator.atol, dtype),
            reverse=reverse,
        )

    if integrator.substeps is not None:
        h = span / integrator.substeps

        def substep(index: Array, y: State) -> State:
            new, error = advance(index * h, h, y, args)
            # An implicit stage that did not converge reports an infinite error.
            return new if error is None else jnp.where(jnp.isinf(error), jnp.nan, new)

        state = repeat(substep, state, integrator.substeps)
        return Solution(state, step, jnp.zeros(1, jnp.int32), jnp.ones(1, dtype))

    controller = step_size.Controller(float(integrator.solver.error_order(ANY_ODE) or 1))

    def attempt(y: State, now: _Progress, given: Any) -> tuple[State, Array, _Progress]:
        span, args = given
        left, length = 1 - now.reached, lax.stop_gradient(span)
        # Steps may be a twentieth longer than planned, if that saves one.
        fraction, is_last = step_size.equal_steps(left, 0.95 * left * length / now.step)
        new, error = advance(span * now.reached, span * fraction, y, args)
        assert error is not None
        old, end, error = lax.stop_gradient((y, new, error))
        atol = integrator.atol + jnp.finfo(dtype).tiny / rtol
        allowed = norms.error_scale(equation.tolerance(old, end, rtol), atol)
        ratio, active = step_size.error_ratio(old, end, error, allowed, fraction), now.pending()
        accepted = active & (ratio <= 1)
        step = controller.next_step(fraction * length, ratio, now.step, accepted & is_last)
        stalled = active & ~accepted & step_size.is_too_small(fraction, now.reached)
        further, memory = jnp.where(is_last, 1, now.reached + fraction), now.memory
        if after_step is not None:
            new, memory = after_step.apply(new, memory)
            memory = jnp.where(accepted, memory, now.memory)
        after = _Progress(
            reached=jnp.where(accepted, further, now.reached),
            step=jnp.where(active, step, now.step),
            status=jnp.where(stalled, step_size.cause_of_stall(ratio), now.status),
            memory=memory,
        )
        return new, accepted, after

    skipped = linalg.widen(jnp.where((span > 0) & (step > 0), 0, 1).astype(dtype), lanes)
    start = _Progress(skipped, step, jnp.zeros(lanes, jnp.int32), after_step and after_step.memory)
    limit = integrator.max_steps
    state, end = attempt_until(
        _Progress.pending, attempt, state, start, (span, args), limit=limit, reverse=reverse
    )
    status = first_failure(end.status, status_if(end.reached < 1, Status.TOO_MANY_STEPS))
    return Solution(state, end.step, status, end.reached)
