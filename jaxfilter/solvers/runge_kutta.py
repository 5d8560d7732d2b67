"""One step from the tableau of an `Integrator`'s solver, with its own size for each run."""

import functools
from collections.abc import Callable
from typing import Any

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import Lanes
from jaxfilter.backend.stages import joined
from jaxfilter.solvers.explicit import explicit_step
from jaxfilter.solvers.implicit import implicit_step
from jaxfilter.solvers.inspection import tableau_of
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.solvers.rosenbrock import Rodas5P, dense_rosenbrock_step
from jaxfilter.solvers.steps import Equation, State


def is_enough(integrator: Integrator) -> bool:
    """Whether these steps do all that the user asked for. If not, diffrax must take them."""
    is_plain = integrator.stepsize_controller is None and integrator.adjoint is None
    solver = integrator.solver
    return is_plain and (type(solver) is Rodas5P or tableau_of(solver) is not None)


def take_step(
    integrator: Integrator,
    step: tuple[Equation, Lanes, Lanes, State, Any],
    *,
    tolerance: Callable[[State, State], State],
    atol: State,
    reverse: bool,
) -> tuple[State, State | None]:
    """The new state and its error, for step = (equation, t, h, y, args).

    An implicit solver finds its stages to within `atol + tolerance(old, new)`. An equation
    with a method `attempt` takes the step, and measures its error, by itself.
    """
    solver: Any = integrator.solver
    if (attempt := getattr(step[0], "attempt", None)) is not None:
        return attempt(integrator, *step[1:], reverse)
    if isinstance(solver, Rodas5P):
        rate = functools.partial(whole_rate, step[0])
        return dense_rosenbrock_step(rate, step[1:], reverse=reverse)[:2]
    tableau = tableau_of(solver)
    assert tableau is not None
    if tableau.a_diagonal is None:
        adaptive = integrator.substeps is None
        return explicit_step(tableau, *step, with_error=adaptive, reverse=reverse)
    iterations = solver.root_find_max_steps
    return implicit_step(tableau, *step, tolerance=tolerance, atol=atol, iterations=iterations)


def whole_rate(equation: Equation, t: Lanes, y: State, args: Any) -> State:
    parts = equation.rate(t, y, args)
    return joined(parts, linalg.lane_count(parts, y))
