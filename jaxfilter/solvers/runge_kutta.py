"""One step from the tableau of an `Integrator`'s solver, with its own size for each run."""

from collections.abc import Callable
from typing import Any

from jaxfilter.backend.lanes import Lanes
from jaxfilter.solvers.explicit import explicit_step
from jaxfilter.solvers.implicit import implicit_step
from jaxfilter.solvers.inspection import tableau_of
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.solvers.steps import Equation, State


def is_enough(integrator: Integrator) -> bool:
    """Whether these steps do all that the user asked for. If not, diffrax must take them."""
    is_plain = integrator.stepsize_controller is None and integrator.adjoint is None
    return is_plain and tableau_of(integrator.solver) is not None


def take_step(
    integrator: Integrator,
    step: tuple[Equation, Lanes, Lanes, State, Any],
    *,
    tolerance: Callable[[State, State], State],
    atol: State,
    reverse: bool,
) -> tuple[State, State | None]:
    """The new state and its error, for step = (equation, t, h, y, args).

    An implicit solver finds its stages to within `atol + tolerance(old, new)`.
    """
    solver: Any = integrator.solver
    tableau = tableau_of(solver)
    assert tableau is not None
    if tableau.a_diagonal is None:
        adaptive = integrator.substeps is None
        return explicit_step(tableau, *step, with_error=adaptive, reverse=reverse)
    iterations = solver.root_find_max_steps
    return implicit_step(tableau, *step, tolerance=tolerance, atol=atol, iterations=iterations)
