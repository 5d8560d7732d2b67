"""A filter that a user wrote for one run, as steps of the loop over many."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import over_lanes, select
from jaxfilter.backend.runs import on_this_device
from jaxfilter.inference.recursion import (
    RUN,
    AbstractBelief,
    AbstractRecursion,
    Constants,
    Prediction,
    Update,
)
from jaxfilter.inference.timeline import Node, Segment
from jaxfilter.spec.status import Status, first_failure, status_if

# The share of an interval's length that the rounding of its two ends may cost.
_TIME_ERROR = 0.01


class StepBelief(AbstractBelief):
    arrays: tuple[Array, ...]
    """The leaves of the user's own belief."""


@dataclasses.dataclass(eq=False)
class StepRecursion(AbstractRecursion[StepBelief]):
    """The user's steps never see an empty segment, an empty sample or a belief that has failed."""

    steps: dict[str, Callable]
    """By the name of the user's method: a function of the constants, and then of plain arrays."""
    reporter: AbstractRecursion
    """A Gaussian filter, which predicts the observations from the user's estimate."""
    floats_per_run: int
    is_random = True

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
        t0, t1, span = segment.start, segment.start + segment.span, segment.span
        arguments = (belief.arrays, t0, t1, segment.inputs, segment.input_slope)
        new, _, status = self._step("predict", belief, constants, span > 0, *arguments)
        unresolved = jnp.abs((t1 - t0) - span) > _TIME_ERROR * span
        status = first_failure(status_if(unresolved, Status.TIMES_UNRESOLVED), status)
        return Prediction(new, status, jnp.ones_like(span))

    def update(
        self, belief: StepBelief, constants: Constants, node: Node, report: bool
    ) -> Update[StepBelief]:
        assert node.y is not None
        arguments = (belief.arrays, node.time, node.y, node.inputs)
        sampled = linalg.any_of(~jnp.isnan(node.y))
        new, log_density, status = self._step("update", belief, constants, sampled, *arguments)
        innovations = None
        if report:
            prior = self.reporter.start(*self.moments(belief, constants), constants)
            innovations = self.reporter.update(prior, constants, node, True).innovations
        return Update(new, status, log_density, innovations)

    def _step(
        self, name: str, old: StepBelief, constants: Constants, due: Array, *arguments: Any
    ) -> tuple[StepBelief, Float[Array, " lanes"], Array]:
        """The belief, the log density and the status, after a step by the runs that are `due`."""
        lanes = linalg.lane_count(old, constants, arguments)

        def widened(tree: Any) -> Any:
            return jax.tree.map(lambda array: linalg.widen(array, lanes), tree)

        def take() -> Any:
            arrays, log_density = self._call(name, constants, *arguments)
            finite = self._is_finite(StepBelief(arrays), constants)
            new = select(due & finite, StepBelief(arrays), old)
            return widened((new, jnp.where(due, log_density, 0), due & ~finite))

        def skip() -> Any:
            return widened((old, jnp.zeros(1, arguments[1].dtype), jnp.zeros(1, bool)))

        new, log_density, failed = jax.lax.cond(due.any(), take, skip)
        return new, log_density, status_if(failed, Status.NOT_FINITE)

    def _is_finite(self, belief: StepBelief, constants: Constants) -> Bool[Array, " lanes"]:
        mean, cov = self.moments(*jax.lax.stop_gradient((belief, constants)))
        return jnp.isfinite(mean).all(axis=0) & jnp.isfinite(cov).all(axis=(0, 1))

    def _call(self, name: str, constants: Constants, *arguments: Any) -> Any:
        # Without the run's number, which differs in every lane, a shared belief stays shared.
        constants = {symbol: value for symbol, value in constants.items() if symbol != RUN}
        with on_this_device():
            return over_lanes(self.steps[name], constants, *arguments)
