"""One run's equation and the user's solver, as diffrax is given them."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import linalg
from jaxfilter.solvers import inspection
from jaxfilter.solvers.integrator import Integrator, controls_error, relative_tolerance
from jaxfilter.solvers.static import with_arrays
from jaxfilter.solvers.steps import Equation, Vector, rate_of_one_run

Scalar = Float[Array, ""]
Tolerance = Callable[[Vector, Vector], Vector]

# The fraction of a step's tolerance that a root finder may use.
_ROOT_SHARE = 0.1
# A fixed step cannot shrink to help a root finder, so diffrax's default limit is raised.
_DEFAULT_ITERATIONS, _FIXED_STEP_ITERATIONS = 10, 100


class Problem(NamedTuple):
    """Solve from `y` over `span`, starting at `begin` in the equation's own time."""

    y: Any
    begin: Scalar
    span: Scalar
    args: Any
    t0: Scalar
    """The same start on the clock that the solver and the controller see."""
    length: Scalar
    """The value of `span`, as a constant."""
    atol: Vector
    step: Scalar
    running: Bool[Array, ""]

    @property
    def t1(self) -> Scalar:
        """The end on the solver's clock. A solve that is not `running` takes no step."""
        end = jnp.maximum(self.t0 + self.length, jnp.nextafter(self.t0, jnp.inf))
        return jnp.where(self.running, end, self.t0)


def term_of(equation: Equation, *, guarded: bool, varied: Any = None) -> diffrax.ODETerm:
    """The equation on the solver's clock, with a `Problem` for its arguments.

    The solver's times are constants. Derivatives in the span come from stretching the equation's
    time, and the same factor makes up for any rounding of t1.

    Args:
        equation: The equation.
        guarded: Give a rate that is not finite the derivative zero. A rejected step or a failed
            run would otherwise put NaN in a gradient, or make a root finder's derivative raise.
        varied: If given, only the arguments that it marks have derivatives.
    """

    def rate(t: Any, y: Vector, p: Problem) -> Vector:
        elapsed = jnp.where(p.running, t - p.t0, 0) * (p.span / p.length)
        stretch = p.span / jnp.where(p.running, p.t1 - p.t0, 1)
        value = stretch * rate_of_one_run(equation, p.begin + elapsed, y, p.args)
        return jnp.where(p.running, value, 0)

    def field(t: Any, y: Any, p: Any) -> Vector:
        if varied is not None:
            p = jax.tree.map(lambda a, v: a if v else lax.stop_gradient(a), p, varied)
        if not guarded:
            return rate(t, y, p)
        constant = lax.stop_gradient((t, y, p))
        value = rate(*constant)
        is_sound = p.running & jnp.isfinite(value).all()
        point = jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), (t, y, p), constant)
        return jnp.where(is_sound, rate(*point), value)

    return diffrax.ODETerm(field)


def solver_of(integrator: Integrator, tolerance: Tolerance, *, reverse: bool) -> Any:
    """The user's solver, with whatever it leaves unset filled in."""

    def with_loop(solver: Any) -> Any:
        # diffrax's default loop over the stages has no forward-mode derivative.
        if vars(solver).get("scan_kind", "") is not None:
            return solver
        kind = "bounded" if reverse else "lax"
        return eqx.tree_at(lambda s: s.scan_kind, solver, kind, is_leaf=lambda leaf: leaf is None)

    solver = inspection.map_solvers(with_loop, with_arrays(integrator.solver))
    if not inspection.root_finders_in(solver):
        return solver
    return _RootFinding(solver, integrator, tolerance)


class _RootFinding(diffrax.AbstractAdaptiveSolver):
    """An implicit solver, whose root finders get their missing tolerances at each step.

    They come from the user's controller, as in diffrax, or else from the equation.
    """

    solver: Any
    integrator: Integrator
    tolerance: Tolerance
    term_structure: ClassVar[Any] = diffrax.AbstractTerm

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        start = (terms, t0, t1, y0, args)
        return self._completed(*start).init(*start)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        start = (terms, t0, t1, y0, args)
        return self._completed(*start).step(*start, solver_state, made_jump)

    def _completed(self, terms: Any, t0: Scalar, t1: Scalar, y: Any, problem: Problem) -> Any:
        controller, adaptive = self.integrator.stepsize_controller, controls_error(self.integrator)

        def complete(solver: Any) -> Any:
            finder = vars(solver).get("root_finder")
            names = [
                n for n in ("rtol", "atol", "norm") if inspection.is_unset(getattr(finder, n, 0))
            ]
            if not names:
                return solver
            if controller is not None and adaptive:
                values = {name: with_arrays(getattr(controller, name)) for name in names}
            else:
                rtol = relative_tolerance(self.integrator, y)
                atol = self._atol(solver, terms, *lax.stop_gradient((t0, t1, y, problem)))
                values = {"rtol": _ROOT_SHARE * rtol, "atol": atol, "norm": _max_norm}
            if not adaptive and solver.root_find_max_steps == _DEFAULT_ITERATIONS:
                solver = eqx.tree_at(
                    lambda s: s.root_find_max_steps, solver, _FIXED_STEP_ITERATIONS
                )
            return eqx.tree_at(
                lambda s: [getattr(s.root_finder, name) for name in names],
                solver,
                [values[name] for name in names],
            )

        return inspection.map_solvers(complete, self.solver)

    def _atol(
        self, solver: Any, terms: Any, t0: Scalar, t1: Scalar, y: Vector, p: Problem
    ) -> Vector:
        h = jnp.where(t1 > t0, t1 - t0, 1)
        rounding = 1000 * linalg.epsilon(y) * h * jnp.abs(terms.vf(t0, y, p))
        allowed = _ROOT_SHARE * (p.atol + self.tolerance(y, y)) + rounding
        # diffrax solves for a change in y, but for a rate in methods that reuse their last stage.
        if getattr(getattr(solver, "tableau", None), "fsal", False):
            allowed /= h
        # An entry that rests at zero has no scale, and converges along with those that drive it.
        return jnp.where(allowed > 0, allowed, jnp.inf)


def _max_norm(vector: Vector) -> Scalar:
    return jnp.max(jnp.abs(vector))
