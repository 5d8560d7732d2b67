"""What one pulse does to a belief, and how strong it must be.

A pulse of intensity κ has the *effort* κ². It is a sample with noise R / κ², or, over a width w,
a signal with the density R w / κ². Both go through the filter's own steps.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import Lanes
from jaxfilter.filters.gaussian import AbstractGaussianFilter
from jaxfilter.impulse import roots
from jaxfilter.inference.driver import Task
from jaxfilter.inference.gaussian.belief import GaussianBelief
from jaxfilter.inference.recursion import Constants, Prediction, Update
from jaxfilter.inference.timeline import Node, Segment, SignalPiece
from jaxfilter.spec.status import Status, first_failure, status_if
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.equations import Equations

WEIGHTS, TARGET, WIDTH, MAX_EFFORT = (f"impulse.{n}" for n in ("weights", "target", "width", "cap"))
_NOISE_SCALE = "impulse.noise_scale"

# What a nonlinear sensor's linear fit misses limits one pulse, but shrinks with the variance. So
# a target that is not clear of that floor is approached in stages, while they still gain enough.
_CLEAR_OF_FLOOR, _LEFT_BY_STAGE, _LEAST_GAIN = 1.25, 0.25, 0.05
_MISSED_BY = 1e-3


class Choice(NamedTuple):
    effort: Lanes
    suffices: Bool[Array, " lanes"]
    """This pulse reaches the target."""
    status: Int[Array, " lanes"]
    """Why no pulse will do."""
    floor: Float[Array, "n n lanes"]
    """The covariance that an infinite intensity would leave."""


class Pulses:
    """A filter's steps, with the sensor's noise scaled. `segment` is a segment that starts now."""

    def __init__(
        self, method: AbstractGaussianFilter, equations: Equations, task: Task, *, wide: bool
    ) -> None:
        noise_scale = graph.items(graph.symbol(_NOISE_SCALE, (1,)))
        scaled = dataclasses.replace(equations, noise_cov=equations.noise_cov * noise_scale)
        task = dataclasses.replace(task, signal=wide)
        self.n, self.m, self.wide = equations.n, equations.m, wide
        self.is_nonlinear = graph.max_degree(equations.observe) > 1
        self.filter: Any = method._recursion(scaled, task)
        self.nominal_filter = self.filter
        if wide:
            # A signal that always equals its own prediction.
            expected = dataclasses.replace(scaled, signal=self.filter.sensor.mean)
            self.nominal_filter = method._recursion(expected, task)

    def variance(self, belief: GaussianBelief, constants: Constants) -> Lanes:
        weighted = constants[WEIGHTS] * self.filter.moments(belief, constants)[1]
        return linalg.total(linalg.total(weighted))

    def predict(
        self,
        belief: GaussianBelief,
        constants: Constants,
        segment: Segment,
        alive: Array,
        reverse: bool,
        signal: tuple[Lanes, Float[Array, "m lanes"]] | None = None,
        nominal: bool = False,
    ) -> Prediction:
        """Cross `segment`, during a pulse if `signal` gives its effort and its rate.

        If `nominal`, the rate counts from the predicted observation.
        """
        if self.wide:
            effort, rate = signal or (constants[WIDTH], self._filled(jnp.nan, segment))
            constants = constants | {_NOISE_SCALE: (constants[WIDTH] / effort)[None]}
            width = jnp.where(segment.span > 0, segment.span, 1)
            segment = segment._replace(signal=SignalPiece(rate, None, width, rate))
        steps = self.nominal_filter if nominal else self.filter
        return steps.predict(belief, constants, segment, alive, reverse)

    def jump(
        self,
        belief: GaussianBelief,
        constants: Constants,
        segment: Segment,
        y: Array,
        noise_scale: Lanes,
    ) -> Update:
        """The update with the noise `noise_scale` times R."""
        node = Node(segment, segment.start, segment.inputs, y)
        return self.filter.update(belief, constants | {_NOISE_SCALE: noise_scale[None]}, node, True)

    def skip_reading(
        self, belief: GaussianBelief, constants: Constants, segment: Segment
    ) -> Update:
        """The prediction of a reading at unit intensity, without taking one."""
        return self.jump(
            belief,
            constants,
            segment,
            self._filled(jnp.nan, segment),
            jnp.ones(1, segment.start.dtype),
        )

    def choose(
        self,
        belief: GaussianBelief,
        constants: Constants,
        segment: Segment,
        active: Array,
        reverse: bool,
        *,
        in_stages: bool,
    ) -> Choice:
        """The effort that brings the variance to the target, or else the most that is allowed."""
        target, cap = constants[TARGET], constants[MAX_EFFORT]
        exact = self.jump(
            belief, constants, segment, self._filled(0, segment), jnp.zeros_like(target)
        )
        floor, aim = self.variance(exact.belief, constants), target
        possible = floor < target
        if in_stages and self.is_nonlinear:
            before = self.variance(belief, constants)
            stage = jnp.maximum(target, floor + _LEFT_BY_STAGE * (before - floor))
            aim = jnp.where(target > _CLEAR_OF_FLOOR * floor, target, stage)
            possible |= before - floor > _LEAST_GAIN * (before - target)
        resolved = self._rounding(belief, constants) < target
        active &= possible & resolved
        fixed = lax.stop_gradient((belief, constants, segment))
        ceiling, base, gap = lax.stop_gradient((cap, floor, aim - floor))

        def shortfall(effort: Lanes) -> Lanes:
            """Linear in the effort for one channel, and concave for several."""
            left = self._after_jump(*fixed, effort) - base
            return jnp.where(left > 0, gap / left, jnp.inf) - 1

        root = roots.rising_root(shortfall, jnp.ones_like(floor), ceiling, active)
        if self.wide:
            gap = lax.stop_gradient(aim)
            root = roots.rising_root(
                lambda effort: gap / self._after(*fixed, effort, active, False) - 1,
                root.point,
                ceiling,
                active,
            )
        at_cap = root.point >= ceiling
        capped = at_cap & (root.value < -max(1e-5, roots.tolerance(gap)))
        possible &= ~active | at_cap | (root.value > -_MISSED_BY)
        free = active & possible & ~at_cap
        effort = roots.with_derivatives(
            lambda effort: self._after(belief, constants, segment, effort, free, reverse) - aim,
            root.point,
            -root.derivative * gap,
            free,
        )
        effort = jnp.where(at_cap, cap, effort)
        floor_cov = lax.stop_gradient(self.filter.moments(exact.belief, constants)[1])
        status = first_failure(
            status_if(~resolved, Status.ILL_CONDITIONED),
            status_if(~possible, Status.TARGET_UNREACHABLE),
        )
        return Choice(effort, possible & ~capped & (aim <= target), status, floor_cov)

    def _rounding(self, belief: GaussianBelief, constants: Constants) -> Lanes:
        """The watched variance of the mean's own rounding, which no estimate can go below."""
        mean = self.filter.moments(belief, constants)[0]
        scale, mean = lax.stop_gradient((linalg.diagonal(constants[WEIGHTS]), mean))
        return linalg.total((linalg.safe_sqrt(scale) * linalg.epsilon(mean) * mean) ** 2)

    def _after_jump(
        self, belief: GaussianBelief, constants: Constants, segment: Segment, effort: Lanes
    ) -> Any:
        after = self.jump(belief, constants, segment, self._filled(0, segment), 1 / effort)
        return self.variance(after.belief, constants)

    def _after(
        self,
        belief: GaussianBelief,
        constants: Constants,
        segment: Segment,
        effort: Lanes,
        alive: Array,
        reverse: bool,
    ) -> Lanes:
        """The variance at the end of a pulse; NaN if the solver cannot get there."""
        if not self.wide:
            return self._after_jump(belief, constants, segment, effort)
        during, signal = segment._replace(span=constants[WIDTH]), (effort, self._filled(0, segment))
        end = self.predict(belief, constants, during, alive, reverse, signal, nominal=True)
        return jnp.where(end.status == 0, self.variance(end.belief, constants), jnp.nan)

    def _filled(self, value: float, segment: Segment) -> Float[Array, "m 1"]:
        return jnp.full((self.m, 1), value, segment.start.dtype)
