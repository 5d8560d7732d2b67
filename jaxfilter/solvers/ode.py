"""Solving an ordinary differential equation across one interval, for many runs at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxfilter.backend import linalg, norms
from jaxfilter.backend.lanes import Lanes
from jaxfilter.backend.loops import attempt_until, repeat
from jaxfilter.solvers import delegated, runge_kutta, step_size
from jaxfilter.solvers.inspection import ANY_ODE
from jaxfilter.solvers.integrator import Integrator, relative_tolerance
from jaxfilter.solvers.steps import Equation, Solution, State
from jaxfilter.spec.status import Status, first_failure, status_if


class AfterStep(NamedTuple):
    """Rewrites the state after each controlled step: `state, memory = apply(state, memory)`.

    It must only improve the conditioning, since steps that diffrax takes go without it.
    """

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
    *,
    t0: Lanes,
) -> Solution:
    """Solve from time 0 to `span`, beginning with steps of size `step`; 0 skips a run.

    `t0` is the model's time at the start, which a user's own solver or controller is shown.
    """
    if not runge_kutta.is_enough(integrator):
        return delegated.solve_interval(
            integrator, equation, state, span, step, args, reverse, t0=t0
        )
    rtol, lanes, dtype = relative_tolerance(integrator, state), state.shape[-1], state.dtype

    def advance(t: Lanes, h: Lanes, y: State, args: Any) -> tuple[State, State | None]:
        return runge_kutta.take_step(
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
            return new if error is None else jnp.where(jnp.isinf(error), jnp.inf, new)

        state = repeat(substep, state, integrator.substeps)
        return Solution(state, step, jnp.zeros(1, jnp.int32), jnp.ones(1, dtype))

    controller = step_size.Controller(float(integrator.solver.error_order(ANY_ODE) or 1))

    def attempt(y: State, now: _Progress, given: Any) -> tuple[State, Array, _Progress]:
        span, args = given
        left, length = 1 - now.reached, lax.stop_gradient(span)
        # Steps may be a twentieth longer than planned, if that saves one.
        needed = 0.95 * left * length / jnp.where(now.step > 0, now.step, 1)
        fraction, is_last = step_size.equal_steps(left, needed)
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
