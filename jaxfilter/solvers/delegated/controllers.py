"""The step-size controller for one interval of a record. diffrax calls

    init(terms, t0, t1, y0, dt0, args, func, error_order)
    adapt_step_size(t0, t1, y0, y1, args, error, error_order, state)

and here `args` is the `Problem`.
"""

# pyright: reportIncompatibleMethodOverride=false

from typing import Any

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import linalg
from jaxfilter.solvers import step_size
from jaxfilter.solvers.delegated.problem import Problem, Scalar, Tolerance
from jaxfilter.solvers.integrator import Integrator, relative_tolerance
from jaxfilter.solvers.static import with_arrays

_RESULTS: Any = diffrax.RESULTS


def controller_of(integrator: Integrator, p: Problem, tolerance: Tolerance) -> tuple[Any, Any]:
    """The controller, and the `dt0` that goes with it."""
    controller, dt0 = with_arrays(integrator.stepsize_controller), None
    length = jnp.where(p.running, p.t1 - p.t0, 1)
    if integrator.substeps is not None:
        # Rounded up, so that the interval never takes one step more.
        dt0 = length * ((1 + 2 * linalg.epsilon(length)) / integrator.substeps)
        return diffrax.ConstantStepSize() if controller is None else controller, dt0
    if controller is None:
        own = _ToTolerance(tolerance, relative_tolerance(integrator, p.y))
        return own, jnp.where(p.running, jnp.minimum(p.step, length), 1)
    if isinstance(controller, diffrax.StepTo):
        return _StepToWithin(controller.ts.astype(length.dtype)), None
    return controller, None


class _ToTolerance(diffrax.AbstractStepSizeController):
    """The error control of `step_size`. Its state is the size planned for the next step."""

    tolerance: Tolerance
    rtol: float

    def wrap(self, direction: Any) -> Any:
        return self

    def init(self, *call: Any) -> Any:
        _, t0, _, _, dt0, p, *_ = call
        return t0 + dt0, jnp.where(jnp.isfinite(p.step), p.step, dt0)

    def adapt_step_size(self, *call: Any) -> Any:
        t0, t1, y0, y1, p, error, order, planned = call
        ratio = self._ratio(*lax.stop_gradient((y0, y1, error, p.atol, (t1 - t0) / p.length)))
        accepted, control = ratio <= 1, step_size.Controller(float(order or 1))
        step = control.next_step(t1 - t0, ratio, planned, accepted)
        start = jnp.where(accepted, t1, t0)
        return accepted, start, start + step, False, step, _RESULTS.successful

    def _ratio(self, old: Any, new: Any, error: Any, atol: Array, fraction: Scalar) -> Scalar:
        tiny = jnp.finfo(fraction.dtype).tiny / self.rtol
        if isinstance(old, tuple):
            # BacksolveAdjoint solves for (y, its adjoint, gradients). The gradients are plain
            # integrals, and need no control (Kidger, Chen and Lyons, 2021).
            size = jnp.maximum(jnp.abs(old[1]), jnp.abs(new[1])).max()
            of_adjoint = jnp.abs(error[1]).max() / (self.rtol * size + tiny)
            return jnp.maximum(self._ratio(old[0], new[0], error[0], atol, fraction), of_adjoint)
        allowed = self.tolerance(old, new) + atol + tiny
        columns = (array[..., None] for array in (old, new, error, allowed, fraction))
        return step_size.error_ratio(*columns)[0]


class _StepToWithin(diffrax.AbstractStepSizeController):
    """`StepTo` for an interval that begins and ends anywhere within its times."""

    ts: Float[Array, " times"]

    def wrap(self, direction: Any) -> Any:
        return _StepToWithin(jnp.sort(self.ts * direction))

    def init(self, *call: Any) -> Any:
        _, t0, t1, *_ = call
        index = jnp.searchsorted(self.ts, t0 + _rounding(t0, t1), side="right")
        return self._time(index, t1), (index + 1, t1)

    def adapt_step_size(self, *call: Any) -> Any:
        _, t1, *_, (index, end) = call
        return True, t1, self._time(index, end), False, (index + 1, end), _RESULTS.successful

    def _time(self, index: Array, end: Any) -> Scalar:
        return jnp.where(index < len(self.ts), self.ts[jnp.minimum(index, len(self.ts) - 1)], end)


def is_outside_step_times(integrator: Integrator, p: Problem) -> Bool[Array, ""]:
    controller = with_arrays(integrator.stepsize_controller)
    if not isinstance(controller, diffrax.StepTo):
        return jnp.array(False)
    slack = _rounding(p.t0, p.t1)
    return p.running & ((p.t0 < controller.ts[0] - slack) | (p.t1 > controller.ts[-1] + slack))


def _rounding(t0: Scalar, t1: Scalar) -> Scalar:
    """Times that differ by no more than this count as one, so that no step is a sliver."""
    return 8 * linalg.epsilon(t0) * jnp.maximum(jnp.abs(t0), jnp.abs(t1))


class UntilStalled(diffrax.AbstractStepSizeController):
    """Ends a solve whose step has shrunk to nothing, and tells why.

    diffrax would go on to `max_steps`, which holds up a batch and makes a blow-up look stiff.
    """

    controller: Any

    def wrap(self, direction: Any) -> Any:
        return UntilStalled(self.controller.wrap(direction))

    def init(self, *call: Any) -> Any:
        return self.controller.init(*call)

    def adapt_step_size(self, *call: Any) -> Any:
        t0, t1, _, y1, p, error, *_ = call
        accepted, start, end, jumped, state, result = self.controller.adapt_step_size(*call)
        is_tiny = step_size.is_too_small((t1 - t0) / p.length, jnp.abs(t0) / p.length)
        stalled = jnp.logical_not(accepted) & (is_tiny | (end <= start))
        is_finite = jnp.isfinite(y1).all() & (error is None or jnp.isfinite(error).all())
        cause = _RESULTS.where(is_finite, _RESULTS.dt_min_reached, _RESULTS.nonfinite)
        return accepted, start, end, jumped, state, _RESULTS.where(stalled, cause, result)


def next_step(controller: Any, solution: Any, p: Problem) -> Scalar:
    """The step that suits the next interval, though a user's controller starts each afresh."""
    if isinstance(controller, _ToTolerance):
        return jnp.where(p.running, solution.controller_state, p.step)
    count = solution.stats["num_accepted_steps"].astype(p.length.dtype)
    typical = jnp.where(count > 1, p.length / jnp.maximum(count, 1), 2 * p.length)
    return jnp.where(p.running, typical, p.step)
