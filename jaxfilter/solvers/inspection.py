"""What can be told of a diffrax solver without running it."""

import inspect
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np

from jaxfilter.solvers.static import with_arrays

ANY_ODE = diffrax.ODETerm(lambda t, y, args: y)
"""diffrax asks for an equation before it tells a solver's order."""

# diffrax's tableaus have two stages or more. The second has no weight, and is never evaluated.
EULER = diffrax.ButcherTableau(np.ones(1), np.array([1.0, 0.0]), np.zeros(2), (np.ones(1),))
_DEFAULT_ROOT_FINDER: Any = diffrax.Kvaerno5().root_finder


def tableau_of(solver: Any) -> diffrax.ButcherTableau | None:
    """The solver's Butcher tableau, if that says all that its steps do and ours can take them."""
    if _steps_as(solver, diffrax.Euler):
        return EULER
    tableau = getattr(solver, "tableau", None)
    if not isinstance(tableau, diffrax.ButcherTableau) or tableau.c1 or not tableau.c.all():
        return None
    if tableau.a_diagonal is None:
        return tableau if _steps_as(solver, diffrax.AbstractERK) else None
    if not _steps_as(solver, diffrax.AbstractESDIRK):
        return None
    given, default = (
        jax.tree.map(lambda leaf: None if is_unset(leaf) else leaf, finder)
        for finder in (solver.root_finder, _DEFAULT_ROOT_FINDER)
    )
    return tableau if given == default else None


def _steps_as(solver: Any, base: type) -> bool:
    # isinstance would look through a wrapper such as HalfSolver.
    return issubclass(type(solver), base) and all(
        inspect.getattr_static(solver, name) is inspect.getattr_static(base, name)
        for name in ("init", "step", "func")
    )


def is_unset(tolerance: Any) -> bool:
    """Whether a root finder leaves this to the step-size controller, as diffrax's do by default."""
    return type(tolerance) is type(_DEFAULT_ROOT_FINDER.rtol)


def map_solvers(change: Callable[[Any], Any], solver: Any) -> Any:
    """Apply `change` to every solver that this one wraps, and then to this one."""

    def is_inner(node: Any) -> bool:
        return node is not solver and isinstance(node, diffrax.AbstractSolver)

    def visit(node: Any) -> Any:
        return map_solvers(change, node) if is_inner(node) else node

    return change(jax.tree.map(visit, solver, is_leaf=is_inner))


def solvers_in(solver: Any) -> list[Any]:
    """Every solver that this one wraps, and itself."""
    solvers = []
    map_solvers(lambda each: solvers.append(each) or each, solver)
    return solvers


def root_finders_in(solver: Any) -> list[Any]:
    return [each.root_finder for each in solvers_in(solver) if "root_finder" in vars(each)]


def takes_one_term(solver: Any) -> bool:
    """Whether it solves dy/dt = f(t, y) as given, with no separate noise or second part."""
    structure = solver.term_structure
    return isinstance(structure, type) and issubclass(diffrax.ODETerm, structure)


def is_for_noise(solver: Any) -> bool:
    return isinstance(solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver)


def has_error_estimate(solver: Any) -> bool:
    tableau = tableau_of(solver)
    is_adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return is_adaptive and (tableau is None or bool(tableau.b_error.any()))


def has_memory(solver: Any) -> bool:
    """Whether it carries more from step to step than the rate that a Runge-Kutta method saves."""

    def state_size(kind: Any, solver: Any) -> int:
        def init(t: Any, y: Any) -> Any:
            return kind.init(with_arrays(solver), ANY_ODE, t, t + 1, y, None)

        return len(jax.tree.leaves(eqx.filter_eval_shape(init, np.zeros(()), np.ones(1))))

    kind = diffrax.AbstractRungeKutta
    saved = sum(state_size(kind, s) for s in solvers_in(solver) if issubclass(type(s), kind))
    return state_size(type(solver), solver) > saved
