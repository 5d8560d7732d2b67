"""What one pulse does to a belief, and how strong it must be.

A pulse of intensity κ has the *power* κ². It is a sample with noise R / κ², or, over a width w,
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
from jaxfilter.inference.recursion import Belief, Constants, Prediction, Update
from jaxfilter.inference.timeline import Node, Segment, SignalPiece
from jaxfilter.spec.status import Status, first_failure, status_if
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.equations import Equations

WEIGHTS, TARGET, WIDTH, MAX_POWER = (f"impulse.{n}" for n in ("weights", "target", "width", "cap"))
_BLUR = "impulse.blur"

# What a nonlinear sensor's linear fit misses limits one pulse, but shrinks with the variance. So
# a target that is not clear of that floor is approached in stages, while they still gain enough.
_CLEAR_OF_FLOOR, _LEFT_BY_STAGE, _LEAST_GAIN = 1.25, 0.25, 0.05
_MISSED_BY = 1e-3


class Choice(NamedTuple):
    power: Lanes
    suffices: Bool[Array, " lanes"]
    """This pulse reaches the target."""
    status: Int[Array, " lanes"]
    """Why no pulse will do."""
    floor: Float[Array, "n n lanes"]
    """The covariance that an infinite intensity would leave."""


class Pulses:
    """A filter's steps, with the sensor's noise scaled. `here` is a segment that starts now."""

    def __init__(
        self, method: AbstractGaussianFilter, equations: Equations, task: Task, *, wide: bool
    ) -> None:
        blur = graph.items(graph.symbol(_BLUR, (1,)))
        scaled = dataclasses.replace(equations, noise_cov=equations.noise_cov * blur)
        task = dataclasses.replace(task, signal=wide)
        self.m, self.wide = equations.m, wide
        self.is_nonlinear = graph.max_degree(equations.observe) > 1
        self.filter: Any = method._recursion(scaled, task)
        self.rehearsal = self.filter
        if wide:
            # A signal that always equals its own prediction.
            expected = dataclasses.replace(scaled, signal=self.filter.sensor.value)
            self.rehearsal = method._recursion(expected, task)

    def watched(self, belief: Belief, constants: Constants) -> Lanes:
        weighted = constants[WEIGHTS] * self.filter.moments(belief, constants)[1]
        return linalg.total(linalg.total(weighted))

    def predict(
        self,
        belief: Belief,
        constants: Constants,
        here: Segment,
        alive: Array,
        reverse: bool,
        signal: tuple[Lanes, Float[Array, "m lanes"]] | None = None,
        rehearsed: bool = False,
    ) -> Prediction:
        """Cross `here`, during a pulse if `signal` gives its power and its rate.

        If `rehearsed`, the rate counts from the predicted observation.
        """
        if self.wide:
            power, rate = signal or (constants[WIDTH], self._filled(jnp.nan, here))
            constants = constants | {_BLUR: (constants[WIDTH] / power)[None]}
            width = jnp.where(here.span > 0, here.span, 1)
            here = here._replace(signal=SignalPiece(rate, None, width, rate))
        steps = self.rehearsal if rehearsed else self.filter
        return steps.predict(belief, constants, here, alive, reverse)

    def jump(
        self, belief: Belief, constants: Constants, here: Segment, y: Array, blur: Lanes
    ) -> Update:
        """The update with the noise `blur` times R."""
        node = Node(here, here.start, here.inputs, y)
        return self.filter.update(belief, constants | {_BLUR: blur[None]}, node, True)

    def look(self, belief: Belief, constants: Constants, here: Segment) -> Update:
        """The prediction of a reading at unit intensity, without taking one."""
        return self.jump(
            belief, constants, here, self._filled(jnp.nan, here), jnp.ones(1, here.start.dtype)
        )

    def choose(
        self,
        belief: Belief,
        constants: Constants,
        here: Segment,
        active: Array,
        reverse: bool,
        *,
        in_stages: bool,
    ) -> Choice:
        """The power that brings the variance to the target, or else the most that is allowed."""
        target, cap = constants[TARGET], constants[MAX_POWER]
        exact = self.jump(belief, constants, here, self._filled(0, here), jnp.zeros_like(target))
        floor, aim = self.watched(exact.belief, constants), target
        possible = floor < target
        if in_stages and self.is_nonlinear:
            before = self.watched(belief, constants)
            stage = jnp.maximum(target, floor + _LEFT_BY_STAGE * (before - floor))
            aim = jnp.where(target > _CLEAR_OF_FLOOR * floor, target, stage)
            possible |= before - floor > _LEAST_GAIN * (before - target)
        resolved = self._rounding(belief, constants) < target
        active &= possible & resolved
        fixed = lax.stop_gradient((belief, constants, here))
        ceiling, base, gap = lax.stop_gradient((cap, floor, aim - floor))

        def shortfall(power: Lanes) -> Lanes:
            """Linear in the power for one channel, and concave for several."""
            left = self._after_jump(*fixed, power) - base
            return jnp.where(left > 0, gap / left, jnp.inf) - 1

        root = roots.rising_root(shortfall, jnp.ones_like(floor), ceiling, active)
        if self.wide:
            gap = lax.stop_gradient(aim)
            root = roots.rising_root(
                lambda power: gap / self._after(*fixed, power, active, False) - 1,
                root.point,
                ceiling,
                active,
            )
        at_cap = root.point >= ceiling
        capped = at_cap & (root.value < -max(1e-5, roots.tolerance(gap)))
        possible &= ~active | at_cap | (root.value > -_MISSED_BY)
        free = active & possible & ~at_cap
        power = roots.follow(
            lambda power: self._after(belief, constants, here, power, free, reverse) - aim,
            root.point,
            -root.slope * gap,
            free,
        )
        power = jnp.where(at_cap, cap, power)
        floor_cov = lax.stop_gradient(self.filter.moments(exact.belief, constants)[1])
        status = first_failure(
            status_if(~resolved, Status.ILL_CONDITIONED),
            status_if(~possible, Status.TARGET_UNREACHABLE),
        )
        return Choice(power, possible & ~capped & (aim <= target), status, floor_cov)

    def _rounding(self, belief: Belief, constants: Constants) -> Lanes:
        """The watched variance of the mean's own rounding, which no estimate can go below."""
        mean = self.filter.moments(belief, constants)[0]
        scale, mean = lax.stop_gradient((linalg.diagonal(constants[WEIGHTS]), mean))
        return linalg.total((linalg.safe_sqrt(scale) * linalg.epsilon(mean) * mean) ** 2)

    def _after_jump(self, belief: Belief, constants: Constants, here: Segment, power: Lanes) -> Any:
        after = self.jump(belief, constants, here, self._filled(0, here), 1 / power)
        return self.watched(after.belief, constants)

    def _after(
        self,
        belief: Belief,
        constants: Constants,
        here: Segment,
        power: Lanes,
        alive: Array,
        reverse: bool,
    ) -> Lanes:
        """The variance at the end of a pulse; NaN if the solver cannot get there."""
        if not self.wide:
            return self._after_jump(belief, constants, here, power)
        during, signal = here._replace(span=constants[WIDTH]), (power, self._filled(0, here))
        end = self.predict(belief, constants, during, alive, reverse, signal, rehearsed=True)
        return jnp.where(end.status == 0, self.watched(end.belief, constants), jnp.nan)

    def _filled(self, value: float, here: Segment) -> Float[Array, "m 1"]:
        return jnp.full((self.m, 1), value, here.start.dtype)


def later(segment: Segment, elapsed: Lanes, span: Lanes) -> Segment:
    """The part of a segment that begins `elapsed` into it and lasts for `span`."""
    inputs = segment.inputs
    if segment.input_slope is not None:
        inputs = inputs + segment.input_slope * elapsed[None]
    return segment._replace(start=segment.start + elapsed, span=span, inputs=inputs)
