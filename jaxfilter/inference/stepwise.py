"""A filter that a user wrote for one run, as steps of the loop over many."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import linalg
from jaxfilter.backend.branches import decided
from jaxfilter.backend.lanes import over_lanes, select, widened
from jaxfilter.backend.loops import attempt_until
from jaxfilter.backend.runs import on_this_device
from jaxfilter.backend.sparse import SparseRows
from jaxfilter.inference.gaussian.belief import GaussianBelief
from jaxfilter.inference.gaussian.covariance import CovarianceMatrix
from jaxfilter.inference.gaussian.recursion import GaussianRecursion, condition
from jaxfilter.inference.gaussian.sensor import LinearisedObservation, residual
from jaxfilter.inference.recursion import (
    RUN,
    AbstractBelief,
    AbstractRecursion,
    Constants,
    Innovations,
    Prediction,
    Update,
)
from jaxfilter.inference.schedule import Jumps
from jaxfilter.inference.timeline import Node, Segment
from jaxfilter.spec.checks import float_dtype
from jaxfilter.spec.inputs import Ramp
from jaxfilter.spec.jump import Jump
from jaxfilter.spec.marks import marked_status
from jaxfilter.spec.status import Status, first_failure, status_if

# The share of an interval's length that the rounding of its two ends may cost.
_TIME_ERROR = 0.01
# The most parts into which a filter's `longest_interval` may cut a segment.
_MOST_PARTS = 16_000


class StepBelief(AbstractBelief):
    arrays: tuple[Array, ...]
    """The leaves of the user's own belief."""


@dataclasses.dataclass(eq=False)
class StepRecursion(AbstractRecursion[StepBelief]):
    """The user's steps never see an empty segment, an empty sample or a belief that has failed."""

    steps: dict[str, Callable]
    """By the name of the user's method: a function of the constants, and then of plain arrays."""
    reporter: GaussianRecursion
    """A Gaussian filter, which predicts the observations from the user's estimate."""
    floats_per_run: int
    reads_span: bool
    mode_names: tuple[str, ...] = ()
    is_random = takes_jumps = True

    def start(self, mean: Array, cov: Array, constants: Constants) -> StepBelief:
        return StepBelief(self._call("init", constants, constants[RUN]))

    def moments(self, belief: StepBelief, constants: Constants) -> tuple[Array, Array]:
        return self._call("estimate", constants, belief.arrays)

    def predict(
        self,
        belief: StepBelief,
        constants: Constants,
        segment: Segment,
        alive: Array,
        reverse: bool,
    ) -> Prediction[StepBelief]:
        ramp = Ramp(segment.start, segment.span, segment.inputs, segment.input_slope)
        jumped = None
        if (jumps := segment.jumps) is not None:
            jump = self._as_jump(jumps)
            belief, _, jumped = self._step("jump", belief, constants, jumps.any(), jump)
        if "longest_interval" in self.steps:
            new, status = self._in_parts(belief, constants, ramp, alive, reverse)
        else:
            new, status = self._move(belief, constants, ramp, ramp.span > 0)
        status = status if jumped is None else first_failure(jumped, status)
        return Prediction(new, status, jnp.ones_like(ramp.span))

    def _as_jump(self, jumps: Jumps) -> Jump:
        equations, never = self.reporter.equations, jnp.zeros(1, bool)
        flags = [jumps.fired.get(index, never) for index in range(len(equations.events))]
        fired = jnp.stack(jnp.broadcast_arrays(never, *flags))[1:]
        dose = jnp.zeros((equations.n, 1), float_dtype()) if jumps.dose is None else jumps.dose
        return Jump(jumps.time, jumps.inputs, fired, dose)

    def update(
        self, belief: StepBelief, constants: Constants, node: Node, report: bool
    ) -> Update[StepBelief]:
        assert node.y is not None
        arguments = (node.time, node.y, node.inputs, node.sample_parts())
        sampled = linalg.any_of(~jnp.isnan(node.y))
        new, log_density, status = self._step("update", belief, constants, sampled, *arguments)
        innovations = self._innovations(belief, constants, node, node.y) if report else None
        if innovations is not None and "diagnostics" in self.steps:
            diagnostics = self._call("diagnostics", constants, new.arrays)
            innovations = innovations._replace(diagnostics=diagnostics)
        return Update(new, status, log_density, innovations)

    def _move(
        self, belief: StepBelief, constants: Constants, ramp: Ramp, due: Array
    ) -> tuple[StepBelief, Array]:
        new, _, status = self._step("predict", belief, constants, due, ramp)
        if self.reads_span:
            return new, status
        error = jnp.abs((ramp.start + ramp.span - ramp.start) - ramp.span)
        unresolved = status_if(error > _TIME_ERROR * ramp.span, Status.TIMES_UNRESOLVED)
        return new, first_failure(unresolved, status)

    def _in_parts(
        self, belief: StepBelief, constants: Constants, ramp: Ramp, alive: Array, reverse: bool
    ) -> tuple[StepBelief, Array]:
        """`_move`, in equal parts that are no longer than the filter allows."""
        fixed = jax.lax.stop_gradient((constants, belief.arrays))
        needed = jax.lax.stop_gradient(ramp.span) / self._call("longest_interval", *fixed)
        count = jnp.where(alive & (ramp.span > 0), jnp.maximum(jnp.ceil(needed), 1), 0)
        status = status_if(~(count <= _MOST_PARTS), Status.TOO_MANY_STEPS)

        def pending(control: Any) -> Array:
            done, count, status, _ = control
            return (done < count) & (status == Status.OK)

        def attempt(floats: Any, control: Any, args: Any) -> tuple[Any, Array, Any]:
            (done, count, status, others), (constants, ramp), due = control, args, pending(control)
            span = ramp.span / jnp.where(due, count, 1)
            part = ramp.part(jnp.where(due, done, 0) * span, span)
            new, failure = self._move(eqx.combine(floats, others), constants, part, due)
            floats, others = eqx.partition(new, eqx.is_inexact_array)
            return floats, due, (done + 1, count, first_failure(status, failure), others)

        # Only floats have derivatives, so the rest of a belief goes with the loop's control.
        floats, others = eqx.partition(belief, eqx.is_inexact_array)
        floats, control = widened(
            (floats, (jnp.zeros_like(count), count, status, others)), constants, ramp
        )
        floats, (*_, status, others) = attempt_until(
            pending, attempt, floats, control, (constants, ramp), limit=_MOST_PARTS, reverse=reverse
        )
        return eqx.combine(floats, others), status

    def _innovations(
        self, belief: StepBelief, constants: Constants, node: Node, y: Array
    ) -> Innovations:
        rejected = jnp.zeros(y.shape, bool)
        if "rejected_channels" in self.steps:
            arguments = (belief.arrays, node.time, y, node.inputs, node.sample_parts())
            rejected = self._call("rejected_channels", constants, *arguments) & ~jnp.isnan(y)
        if "predict_observation" in self.steps:
            arguments = (belief.arrays, node.time, node.inputs)
            mean, cov = self._call("predict_observation", constants, *arguments)
            return _compared(y, mean, cov, rejected, self.reporter.sensor.angles)
        prior = self.reporter.start(*self.moments(belief, constants), constants)
        result: Any = self.reporter.update(prior, constants, node, True).innovations
        standardised = jnp.where(rejected, jnp.nan, result.standardised_innovation)
        return result._replace(standardised_innovation=standardised, rejected=rejected)

    def _step(
        self, name: str, old: StepBelief, constants: Constants, due: Array, *arguments: Any
    ) -> tuple[StepBelief, Float[Array, " lanes"], Array]:
        """The belief, the log density and the status, after a step by the runs that are `due`."""
        ok = jnp.zeros(1, jnp.int32)

        def take() -> Any:
            arrays, log_density = self._call(name, constants, old.arrays, *arguments)
            finite = self._is_finite(StepBelief(arrays), constants) & jnp.isfinite(log_density)
            finite = decided(finite)
            failed = due & ~finite
            cause = jax.lax.cond(
                failed.any(),
                lambda: widened(marked_status((arrays, log_density)), failed, arrays),
                lambda: widened(ok, failed, arrays),
            )
            new = select(due & finite, StepBelief(arrays), old)
            result = (new, jnp.where(due, log_density, 0), jnp.where(failed, cause, ok))
            return widened(result, constants, arguments)

        def skip() -> Any:
            return widened((old, jnp.zeros(1, float_dtype()), ok), constants, arguments)

        return jax.lax.cond(due.any(), take, skip)

    def _is_finite(self, belief: StepBelief, constants: Constants) -> Bool[Array, " lanes"]:
        mean, cov = self.moments(*jax.lax.stop_gradient((belief, constants)))
        return jnp.isfinite(mean).all(axis=0) & jnp.isfinite(cov).all(axis=(0, 1))

    def _call(self, name: str, constants: Constants, *arguments: Any) -> Any:
        # Without the run's number, which differs in every lane, a shared belief stays shared.
        constants = {symbol: value for symbol, value in constants.items() if symbol != RUN}
        with on_this_device():
            return over_lanes(self.steps[name], constants, *arguments)


def _compared(
    y: Array, mean: Array, cov: Array, rejected: Array, angles: tuple[int, ...]
) -> Innovations:
    """How `y` compares with N(mean, cov): as with a sensor that is all noise."""
    zero = widened(jnp.zeros((1, 1), y.dtype), y, mean, cov, rejected)
    nothing = GaussianBelief(zero, CovarianceMatrix(zero), zero[0])
    sensor = LinearisedObservation(mean, SparseRows(jnp.zeros_like(y[:, None, :1]), None), cov)
    innovation, missing = residual(y, mean, angles), jnp.isnan(y)
    standardised = condition(nothing, sensor, innovation, ~missing & ~rejected).standardised
    innovation = jnp.where(missing, jnp.nan, innovation)
    return Innovations(mean, innovation, cov, standardised, rejected, {})
