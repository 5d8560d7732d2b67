"""Error control for an equation that comes with no scale but its own solution.

A state's error is measured against its size, so that units do not matter. The size has three
floors, which take the place of an absolute tolerance:

- a small share of the state's own peak so far, for one that decays or passes through zero;
- the rounding error of its rate, for one that is zero but for rounding;
- a small share of the largest state, only while it rises from zero as a high power of the time.
  What it gathers then is lost in what it will be at the interval's end.

A sensitivity can need steps that the state does not, as when the state is at rest. Forward
sensitivities are therefore under error control too. An adjoint cannot be, so a *probe* stands in
for it: the sensitivity to all the parameters and the start at once.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfilter.backend import linalg, norms
from jaxfilter.backend.elimination import Pattern, Values
from jaxfilter.backend.lanes import Lanes
from jaxfilter.backend.stages import joined, shared_by_stages
from jaxfilter.backend.tangents import from_tangents
from jaxfilter.solvers import runge_kutta
from jaxfilter.solvers.integrator import Integrator, relative_tolerance
from jaxfilter.solvers.rosenbrock import Rodas5P, rosenbrock_step
from jaxfilter.solvers.steps import Equation, State

SPAN, LEVERAGE = "span", "leverage"
"""Symbols that the steps need: the interval's length, and the relative change of the parameters
along the direction of the derivative."""

# The share of rtol that a state may be in error by. Rodas5P's estimate is the more cautious.
_SHARE, _ROSENBROCK_SHARE = 0.01, 0.1
_OF_PEAK = _OF_LARGEST = 1e-6
_ROUNDINGS = 100
# Sensitivities are allowed this many times the states' error, so they seldom set the step.
_LOOSER = 100
# A step this small a part of its interval is not shortened for a sensitivity, which may be
# unbounded where the state is not.
_SHORTEST = 1e-7
_OLD = 1e30


class SparseEquation(Equation, Protocol):
    """Its `args` are a tuple that begins with a dictionary of symbols."""

    pattern: Pattern

    def jacobian(self, time: Lanes, state: State, args: Any) -> Values: ...

    def moved(self, args: Any, amount: Lanes) -> Any:
        """`args`, with everything that a fit may change moved along the probe's direction."""
        ...


class Scales(NamedTuple):
    """What error control remembers of each state."""

    peak: State
    age: State
    """The time since it was last zero."""
    sensitivity_peak: State
    probe: State


@dataclasses.dataclass(eq=False)
class ScaledEquation:
    """`inner`, with its `Scales` in rows below its state. Errors are in units of the tolerance."""

    inner: SparseEquation
    atol: float
    has_probe: bool

    @property
    def is_tiny(self) -> bool:
        return self.inner.is_tiny

    def packed(self, x: State, scales: Scales) -> State:
        kept = lax.stop_gradient(scales if self.has_probe else scales[:-1])
        return joined([x, *kept], linalg.lane_count(x, kept))

    def split(self, state: State) -> tuple[State, Scales]:
        x, *rows = jnp.split(state, 4 + self.has_probe)
        return x, Scales(*lax.stop_gradient([*rows, jnp.zeros_like(x)][:4]))

    def rate(self, time: Lanes, state: State, args: Any) -> Sequence[Array]:
        x, _ = self.split(state)
        return [*self.inner.rate(time, x, args), jnp.zeros_like(state[len(x) :])]

    def tolerance(self, old: State, new: State, rtol: float) -> State:
        return jnp.ones_like(old)

    def attempt(
        self, integrator: Integrator, t: Lanes, h: Lanes, state: State, args: Any, reverse: bool
    ) -> tuple[State, State]:
        """One step: the new state with its scales, and the errors of x and of its sensitivity."""
        x, scales = self.split(state)
        is_rosenbrock = isinstance(integrator.solver, Rodas5P)
        share = _ROSENBROCK_SHARE if is_rosenbrock else _SHARE
        rtol = share * relative_tolerance(integrator, x) + 4 * linalg.epsilon(x)

        def step(t: Lanes, h: Lanes, x: State, args: Any) -> tuple[tuple[State, Any], Any]:
            if is_rosenbrock:
                jacobian = shared_by_stages(self.inner.jacobian(t, x, args))
                terms = (self._rate, self.inner.pattern, jacobian)
                return rosenbrock_step(*terms, t, h, x, args, reverse=reverse), jacobian
            return runge_kutta.take_step(
                integrator,
                (self.inner, t, h, x, args),
                tolerance=lambda old, new: rtol * jnp.maximum(jnp.abs(old), jnp.abs(new)),
                atol=self.atol + rtol * _OF_PEAK * scales.peak,
                reverse=reverse,
            ), None

        (new, error), jacobian = step(t, h, x, args)
        fixed = lax.stop_gradient((t, h, x, new, error, jacobian, args))
        t, h, old, end, state_error, jacobian, args = fixed
        span, size = args[0][SPAN], jnp.maximum(jnp.abs(old), jnp.abs(end))
        peak = norms.new_peak(scales.peak, size)
        age = jnp.where((scales.age == 0) & (old != 0), _OLD, scales.age)
        rising = _rises_steeply(old, end, age, h) & (age + h <= span - t - h)
        rounding = jnp.finfo(x.dtype).tiny / rtol
        if jacobian is not None:
            own = self.inner.pattern.diagonal(jacobian)
            # An error in a state that feeds its own growth grows with it.
            rising &= own * age < 0.5
            gross = self.inner.pattern.times(jnp.abs(jacobian), jnp.abs(old))
            rounding += _ROUNDINGS * linalg.epsilon(x) * h * gross / (1 + h * jnp.abs(own))
        size += jnp.where(rising, _OF_LARGEST * norms.largest(peak), _OF_PEAK * peak)
        size = norms.error_scale(size + rounding / rtol, self.atol / rtol)
        ratio = jnp.abs(state_error) / (rtol * size)

        given = (peak, size, scales.sensitivity_peak, args[0][LEVERAGE])
        probe, unseen = scales.probe, (jnp.zeros_like(ratio), scales.sensitivity_peak)
        if self.has_probe:
            _, tangents = jax.jvp(
                lambda x, amount: step(t, h, x, self.inner.moved(args, amount))[0],
                (old, jnp.zeros_like(h)),
                (probe, jnp.ones_like(h)),
            )
            probe, seen = _finite(tangents[0]), _sensitivity_error(tangents, given)
        else:
            seen = from_tangents(_sensitivity_error, (new, error), given, unseen)
        other = jnp.where(h > _SHORTEST * span, seen[0] / (_LOOSER * rtol), 0)
        scales = Scales(peak, jnp.where(end == 0, 0, age + h), seen[1], probe)
        none = jnp.zeros_like(ratio)
        return self.packed(new, scales), self.packed(ratio, Scales(none, none, other, none))

    def _rate(self, time: Lanes, x: State, args: Any) -> State:
        return joined(self.inner.rate(time, x, args), x.shape[-1])


def relative_sensitivity(peak: State, sensitivity_peak: State, leverage: Lanes) -> Lanes:
    """The largest sensitivity relative to its state. The floor keeps out rounding error."""
    relative = jnp.where(peak > 0, sensitivity_peak / jnp.where(peak > 0, peak, 1), 0)
    return norms.largest(relative) + _OF_PEAK * leverage


def _rises_steeply(old: State, new: State, age: State, h: Lanes) -> Array:
    """Whether it grew faster than the power 5/2 of its age."""
    older = jnp.where(age > 0, age / jnp.where(age > 0, age + h, 1), 0)
    return (age > 0) & (jnp.abs(new) * older * older * jnp.sqrt(older) > jnp.abs(old))


def _sensitivity_error(tangents: tuple[State, State], given: Any) -> tuple[State, State]:
    """A sensitivity's error relative to its size, and its new peak."""
    peak, size, highest, leverage = given
    value, error = (jnp.abs(_finite(tangent)) for tangent in tangents)
    highest = norms.new_peak(highest, value)
    # A state that has never left zero lends no scale, so the other sensitivities must.
    floor = jnp.where(
        peak > 0,
        0.1 * relative_sensitivity(peak, highest, leverage) * size + _OF_PEAK * highest,
        1e-3 * norms.largest(highest),
    )
    return _finite(error / (value + floor + jnp.finfo(value.dtype).tiny)), highest


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)
