"""An interval through `diffrax.diffeqsolve`, and a single step through a solver's own `step`."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import Lanes, over_lanes
from jaxfilter.solvers import inspection
from jaxfilter.solvers.delegated import adjoints, controllers
from jaxfilter.solvers.delegated.problem import Problem, Tolerance, solver_of, term_of
from jaxfilter.solvers.integrator import Integrator, controls_error, relative_tolerance
from jaxfilter.solvers.static import with_arrays
from jaxfilter.solvers.steps import Equation, Solution, State
from jaxfilter.spec.status import Status, first_failure, status_if

_CHECKPOINTS = diffrax.RecursiveCheckpointAdjoint()


def solve_interval(
    integrator: Integrator,
    equation: Equation,
    state: State,
    span: Lanes,
    step: Lanes,
    args: Any,
    reverse: bool,
    *,
    t0: Lanes,
) -> Solution:
    """As `ode.solve`. A run that fails is left at its last accepted step."""
    rtol = relative_tolerance(integrator, state)
    tolerance = _for_one_run(lambda old, new: equation.tolerance(old, new, rtol))
    is_constant = type(integrator.stepsize_controller) in (type(None), diffrax.ConstantStepSize)

    def solve(p: Problem, adjoint: Any, varied: Any) -> Any:
        term, solver = _term_and_solver(integrator, equation, tolerance, adjoint, varied)
        outside = controllers.is_outside_step_times(integrator, p)
        p = p._replace(running=p.running & ~outside)
        controller, dt0 = controllers.controller_of(integrator, p, tolerance)
        if isinstance(adjoint, diffrax.BacksolveAdjoint):
            adjoint = adjoints.checked_backsolve(adjoint, controller)
        solution: Any = diffrax.diffeqsolve(
            term,
            solver,
            p.t0,
            p.t1,
            dt0,
            p.y,
            p._replace(y=None),
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=(
                controllers.UntilStalled(controller) if controls_error(integrator) else controller
            ),
            adjoint=adjoint,
            max_steps=int((is_constant and integrator.substeps) or integrator.max_steps),
            throw=False,
        )
        status = first_failure(
            status_if(outside, Status.OUTSIDE_STEP_TIMES), _status(solution.result)
        )
        reached = jnp.where(status == Status.OK, 1, (solution.ts[0] - p.t0) / p.length)
        step = controllers.next_step(controller, solution, p)
        return solution.ys[0], status == Status.OK, (step, status, jnp.minimum(reached, 1))

    adjoint = _CHECKPOINTS if integrator.adjoint is None else with_arrays(integrator.adjoint)
    atol = jnp.full((1, 1), integrator.atol, state.dtype)
    problem = _problem(integrator, (jnp.zeros_like(t0), span, state, args), t0, atol, step)
    end, _, others = over_lanes(
        lambda p: adjoints.differentiable(solve, p, adjoint, reverse=reverse), problem
    )
    return Solution(end, *others)


def take_step(
    integrator: Integrator,
    step: tuple[Equation, Lanes, Lanes, State, Any],
    *,
    tolerance: Callable[[State, State], State],
    atol: State,
    reverse: bool,
    t0: Lanes,
) -> tuple[State, State]:
    """As `runge_kutta.take_step`, for a solver without memory. `t0` is the model's time at t."""

    def solve(p: Problem, adjoint: Any, varied: Any) -> Any:
        term, solver = _term_and_solver(
            integrator, step[0], _for_one_run(tolerance), adjoint, varied
        )
        start = (term, p.t0, p.t1, p.y, p._replace(y=None))
        new, error, _, _, result = solver.step(*start, solver.init(*start), False)
        ok = diffrax.is_okay(result) & jnp.isfinite(new).all()
        error = jnp.where(ok, jnp.zeros_like(new) if error is None else error, jnp.inf)
        return jnp.where(p.running, new, p.y), ok, error

    problem = _problem(integrator, step[1:], t0, atol, jnp.ones_like(t0))
    new, _, error = over_lanes(
        lambda p: adjoints.differentiable(solve, p, _CHECKPOINTS, reverse=reverse), problem
    )
    return new, error


def _problem(integrator: Integrator, start: tuple, t0: Lanes, atol: State, step: Lanes) -> Problem:
    begin, span, y, args = start
    running = (span > 0) & (step > 0)
    span = jnp.where(running, span, 1)
    # diffrax's own solvers never read the clock, and times counted from zero keep more digits.
    modules = {type(solver).__module__ for solver in inspection.solvers_in(integrator.solver)}
    if integrator.stepsize_controller is None and all(m.startswith("diffrax.") for m in modules):
        t0 = jnp.zeros_like(t0)
    constants = lax.stop_gradient((t0, span, atol, step))
    y = linalg.widen(y, linalg.lane_count(start, constants))
    return Problem(y, begin, span, args, *constants, running)


def _term_and_solver(
    integrator: Integrator, equation: Equation, tolerance: Tolerance, adjoint: Any, varied: Any
) -> tuple[diffrax.ODETerm, Any]:
    reverse = not isinstance(adjoint, diffrax.ForwardMode)
    guarded = reverse or bool(inspection.root_finders_in(integrator.solver))
    term = term_of(equation, guarded=guarded, varied=varied)
    return term, solver_of(integrator, tolerance, reverse=reverse)


def _for_one_run(tolerance: Callable[[State, State], State]) -> Tolerance:
    return lambda old, new: tolerance(old[:, None], new[:, None])[:, 0]


def _status(result: Any) -> Int[Array, ""]:
    results = diffrax.RESULTS
    out_of_steps = (result == results.max_steps_reached) | (result == results.max_steps_rejected)
    return first_failure(
        status_if(out_of_steps, Status.TOO_MANY_STEPS),
        status_if(result == results.dt_min_reached, Status.BLOW_UP),
        status_if(result != results.successful, Status.NOT_FINITE),
    )
