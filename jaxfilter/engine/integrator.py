"""Solving a differential equation across one interval, for many runs at once."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxfilter.engine import implicit, steps
from jaxfilter.engine.loops import attempt_until
from jaxfilter.engine.status import Status, first_failure, status_if
from jaxfilter.engine.steps import Equation, Lanes, State
from jaxfilter.moments import linalg
from jaxfilter.symbolic.fusion import computed_once

_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.1, 10.0
# What is exactly zero has no scale to be accurate to. It may leave zero unchecked, but only in
# a step this small a part of the interval.
_FIRST_MOVE = 1e-4
_SMALLEST_STEP = 1e-30


class Solution(NamedTuple):
    state: State
    step: Lanes
    """The step size with which to begin the next interval."""
    status: Int[Array, " lanes"]
    reached: Lanes
    """The part of the interval that was solved."""


class Upkeep(NamedTuple):
    """Rewrites the state after each controlled step: `state, mark = apply(state, mark)`."""

    apply: Callable[[State, Array], tuple[State, Array]]
    mark: Array


class _Control(NamedTuple):
    reached: Lanes
    step: Lanes
    status: Int[Array, " lanes"]
    mark: Array | None


class Integrator(eqx.Module):
    """How a filter solves its moment equations between observations.

    Args:
        solver: A diffrax ODE solver; by default `Tsit5()`. For stiff models use an implicit
            one such as `Kvaerno5()`.
        rtol: The error allowed in one step, relative to the standard deviations (and to a
            hundredth of the mean), so that no choice of units changes the result. By default
            1e-6 in float64 and 1e-4 in float32.
        atol: An absolute error that is also allowed, in the units of the states.
        substeps: Take this many equal steps in each interval, with no control of the error.
        max_steps: The most steps to try in one interval.
    """

    solver: diffrax.AbstractSolver = eqx.field(static=True, default_factory=diffrax.Tsit5)
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float = eqx.field(static=True, default=0.0)
    substeps: int | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=16_000)

    def __check_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractSolver):
            raise TypeError(f"solver must be like diffrax.Tsit5(), got {self.solver!r}.")
        is_split = self.is_implicit and isinstance(self.solver, diffrax.AbstractRungeKutta)
        if is_split and implicit.implicit_tableau(self.solver) is None:
            raise ValueError(
                f"{type(self.solver).__name__} needs an equation split into two parts. For a stiff "
                "model use diffrax.Kvaerno3(), Kvaerno4() or Kvaerno5()."
            )
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, got {self.rtol}.")
        if not self.atol >= 0:
            raise ValueError(f"atol must not be negative, got {self.atol}.")
        for name in ("substeps", "max_steps"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= 1):
                raise ValueError(f"{name} must be a positive integer, got {value!r}.")
        if self.substeps is None and not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(
                f"{type(self.solver).__name__} has no error estimate, so it needs `substeps`."
            )
        if self.substeps is not None and (self.rtol is not None or self.atol):
            raise ValueError("Give either `substeps`, for fixed steps, or tolerances, not both.")

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    def solve(
        self,
        equation: Equation,
        state: State,
        span: Lanes,
        step: Lanes,
        args: Any,
        reverse: bool,
        upkeep: Upkeep | None = None,
    ) -> Solution:
        """Solve from time 0 to `span`, beginning with steps of size `step`; 0 skips a run."""
        if self.substeps is not None:
            return self._fixed(equation, state, span, step, args, reverse)
        rtol = self._rtol(state)
        order = self.solver.error_order(diffrax.ODETerm(lambda t, y, args: y)) or 1

        def attempt(state: State, control: _Control, packed: Any) -> tuple[State, Array, _Control]:
            span, args = packed
            left, length = 1 - control.reached, lax.stop_gradient(span)
            # Equal pieces, so that no interval ends with a sliver.
            pieces = jnp.maximum(jnp.ceil(0.95 * left * length / control.step), 1)
            part = computed_once(left / pieces)
            new, error = self._step(
                equation, span * control.reached, span * part, state, args, reverse
            )
            assert error is not None
            excess = self._excess(equation, *lax.stop_gradient((state, new, error)), part, rtol)
            active = _pending(control)
            keep = active & (excess <= 1)
            proposal = part * length * _step_factor(excess, order)
            # A step that was cut short says nothing against the longer one.
            stands = keep & (proposal > part * length) & (pieces == 1)
            proposal = jnp.where(stands, jnp.maximum(proposal, control.step), proposal)
            stuck = active & ~keep
            stuck &= part <= 4 * linalg.epsilon(part) * control.reached + _SMALLEST_STEP
            cause = jnp.where(jnp.isfinite(excess), Status.BLOW_UP, Status.NOT_FINITE)
            advanced = jnp.where(pieces == 1, 1, control.reached + part)
            mark = control.mark
            if upkeep is not None and mark is not None:
                new, moved = upkeep.apply(new, mark)
                mark = jnp.where(keep, moved, mark)
            return (
                new,
                keep,
                _Control(
                    reached=jnp.where(keep, advanced, control.reached),
                    step=jnp.where(active, proposal, control.step),
                    status=jnp.where(stuck, cause.astype(jnp.int32), control.status),
                    mark=mark,
                ),
            )

        lanes = state.shape[-1]
        done = linalg.widen(jnp.where((span > 0) & (step > 0), 0, 1).astype(state.dtype), lanes)
        start = _Control(done, step, jnp.zeros(lanes, jnp.int32), upkeep and upkeep.mark)
        state, end = attempt_until(
            _pending, attempt, state, start, (span, args), limit=self.max_steps, reverse=reverse
        )
        status = first_failure(end.status, status_if(end.reached < 1, Status.TOO_MANY_STEPS))
        return Solution(state, end.step, status, end.reached)

    def _fixed(
        self, equation: Equation, state: State, span: Lanes, step: Lanes, args: Any, reverse: bool
    ) -> Solution:
        assert self.substeps is not None
        size = span / self.substeps

        def substep(state: State, index: Array) -> tuple[State, None]:
            new, error = self._step(equation, index * size, size, state, args, reverse)
            # An implicit stage that did not converge reports an infinite error.
            return new if error is None else jnp.where(jnp.isinf(error), jnp.nan, new), None

        indices: Any = np.arange(self.substeps, dtype=state.dtype)
        state, _ = lax.scan(substep, state, indices, unroll=self.substeps == 1)
        return Solution(state, step, jnp.zeros(1, jnp.int32), jnp.ones(1, state.dtype))

    def _step(
        self, equation: Equation, time: Lanes, size: Lanes, state: State, args: Any, reverse: bool
    ) -> tuple[State, State | None]:
        rtol = self._rtol(state)
        return take_step(
            self,
            (equation, time, size, state, args),
            tolerance=lambda old, new: equation.tolerance(old, new, rtol),
            floor=jnp.full((1, 1), self.atol, state.dtype),
            reverse=reverse,
        )

    def _excess(
        self, equation: Equation, old: State, new: State, error: State, part: Lanes, rtol: float
    ) -> Lanes:
        """The largest ratio of an error to its tolerance; not finite if the step was not."""
        allowed = computed_once(equation.tolerance(old, new, rtol))
        allowed += self.atol + jnp.finfo(old.dtype).tiny / rtol
        excused = (old == 0) & (part <= _FIRST_MOVE)
        # Multiplying by zero keeps a NaN, and makes one of an infinity.
        counted = jnp.where(excused, 0 * error, jnp.abs(error)) + 0 * new
        return computed_once(linalg.fold(lax.max, computed_once(counted / allowed)))

    def _rtol(self, state: State) -> float:
        default = 1e-6 if state.dtype == jnp.float64 else 1e-4
        return max(self.rtol or default, 4 * linalg.epsilon(state))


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
    if (tableau := steps.explicit_tableau(solver)) is not None:
        return steps.explicit_step(tableau, *where, with_error=adaptive, reverse=reverse)
    if (tableau := implicit.implicit_tableau(solver)) is not None:
        return implicit.implicit_step(tableau, *where, tolerance=tolerance, floor=floor)
    old = lax.stop_gradient(where[3])
    allowed = floor + tolerance(old, old)
    return steps.solver_step(solver, *where, tolerance=allowed, rtol=integrator._rtol(old))


def _pending(control: _Control) -> Bool[Array, " lanes"]:
    return (control.reached < 1) & (control.status == Status.OK)


def _step_factor(excess: Lanes, order: Any) -> Lanes:
    # Single precision is ample here, and its logarithm is vectorised.
    rough = jnp.where(jnp.isfinite(excess), excess, jnp.inf).astype(jnp.float32)
    factor = _SAFETY * jnp.exp(jnp.log(rough) * np.float32(-1 / order))
    return jnp.clip(factor, _MIN_FACTOR, _MAX_FACTOR).astype(excess.dtype)
