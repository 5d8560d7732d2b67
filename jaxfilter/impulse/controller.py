"""Impulse control as steps of the engine's loop: each prediction fires whatever falls in it."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import Lanes
from jaxfilter.backend.loops import attempt_until
from jaxfilter.impulse import roots
from jaxfilter.impulse.crossing import Crossing, first_crossing
from jaxfilter.impulse.firing import PULSING, READINGS, THRESHOLD, WATCHING, Trigger, chosen
from jaxfilter.impulse.pulses import WIDTH, later
from jaxfilter.inference.recursion import AbstractRecursion, Belief, Constants, Prediction, Update
from jaxfilter.inference.timeline import Node, Segment
from jaxfilter.spec.status import Status, first_failure, status_if

# A simulated sensor gives this many increments over the width of a pulse.
_SLICES = 16
# A variance this far over the threshold did not just cross it, so its firing time is fixed.
_OVERDUE = 1e-3
_FILTER_PARTS = ("mean", "cov", "root", "step")


@dataclasses.dataclass(eq=False)
class Controller(AbstractRecursion):
    """Its belief is the filter's, the trigger's, any plant's, and the time since the start."""

    trigger: Trigger
    max_steps: int

    def __post_init__(self) -> None:
        self.pulses, self.plant = self.trigger.pulses, self.trigger.plant
        self.filter = self.pulses.filter
        columns = 4 + self.pulses.m + self.filter.equations.n
        self.floats_per_run = self.filter.floats_per_run + self.trigger.max_firings * columns

    def start(self, mean: Array, cov: Array, constants: Constants) -> Belief:
        belief = self.filter.start(mean, cov, constants) | self.trigger.start(len(mean), constants)
        belief["clock"] = jnp.zeros(1, mean.dtype)
        return belief if self.plant is None else belief | self.plant.start(constants)

    def moments(self, belief: Belief, constants: Constants) -> tuple[Array, Array]:
        return self.filter.moments(belief, constants)

    def update(self, belief: Belief, constants: Constants, node: Node, report: bool) -> Update:
        here = node.segment._replace(start=node.time, inputs=node.inputs)
        found: Any = self.pulses.look(belief, constants, here)
        histories = {"variance": self.pulses.watched(belief, constants)}
        if self.plant is not None:
            angles = self.plant.equations.state_angles
            histories["truth"] = linalg.wrap_angles(belief["truth"], angles)
        return found._replace(observed=found.observed._replace(diagnostics=histories))

    def predict(
        self, belief: Belief, constants: Constants, segment: Segment, alive: Array, reverse: bool
    ) -> Prediction:
        zero = jnp.zeros_like(belief["clock"])
        passing = {
            "rest": zero + segment.span,
            "gained": zero,
            "going": alive,
            "status": jnp.zeros(zero.shape, jnp.int32),
        }

        def attempt(
            state: Belief, control: Belief, args: Any, reverse: bool = reverse
        ) -> tuple[Belief, Array, Belief]:
            state, after = _split(self._next_event(state | control, args[0], args[1], reverse))
            return state, _pending(control), chosen(_pending(control), after, control)

        limit = (_SLICES + 3) * (self.trigger.max_firings + 1)
        state, control = attempt_until(
            _pending,
            attempt,
            *_split(belief | passing),
            (constants, segment),
            limit=limit,
            reverse=reverse,
            forwards=functools.partial(attempt, reverse=False),
        )
        end = state | control
        status = first_failure(end["status"], status_if(end["going"], Status.TOO_MANY_STEPS))
        reached = 1 - linalg.safe_divide(end["rest"], segment.span)
        belief = {name: end[name] for name in belief} | {"clock": end["clock"] + segment.span}
        return Prediction(belief, status, reached, end["gained"])

    def _next_event(
        self, now: Belief, constants: Constants, segment: Segment, reverse: bool
    ) -> Belief:
        """Move on to the next thing that happens, or to the segment's end, and act on it."""
        active, rest, wait = _pending(now), now["rest"], now["wait"]
        watching, pulsing = now["phase"] == WATCHING, now["phase"] == PULSING
        here, time = later(segment, segment.span - rest, rest), now["clock"] + (segment.span - rest)
        # A step of no length would lose the derivative of that length.
        hair = lax.stop_gradient(linalg.epsilon(rest) * segment.span)
        searching = active & watching & ((segment.span > 0) | (time == 0))
        crossing, until = self._crossing(now, constants, here, hair, time, searching, reverse)

        piece = wait
        if self.pulses.wide and self.plant is not None:
            size = constants[WIDTH] / _SLICES
            piece = jnp.where(pulsing & (wait > 1.5 * size), size, wait)
        stops = jnp.where(watching, crossing.found | (crossing.status != 0), piece <= rest)
        span = jnp.where(stops, jnp.where(watching, until, piece), rest)
        timed_out = active & stops & ~watching & (piece == wait)
        now = self._move(now, constants, here._replace(span=span), hair, pulsing, reverse)
        now |= {
            "rest": now["rest"] - span,
            "wait": jnp.where(watching, wait, wait - span),
            "going": stops,
            "status": first_failure(now["status"], crossing.status),
        }

        sound = now["status"] == Status.OK
        if self.pulses.wide:
            now = self.trigger.finish(now, constants, sound & timed_out & pulsing)
        due = sound & (crossing.found | (timed_out & ~pulsing))
        there = later(here, span, rest - span)
        return lax.cond(
            due.any(),
            lambda: self.trigger.fire(now, constants, there, time + span, due, reverse),
            lambda: now,
        )

    def _crossing(
        self,
        now: Belief,
        constants: Constants,
        here: Segment,
        hair: Lanes,
        time: Lanes,
        active: Array,
        reverse: bool,
    ) -> tuple[Crossing, Lanes]:
        """The search's result, and the time until the crossing with its derivatives."""

        def excess(belief: Belief, constants: Constants, part: Segment, *how: Any) -> Any:
            end = self.pulses.predict(belief, constants, part, *how)
            share = self.pulses.watched(end.belief, constants) / constants[THRESHOLD]
            return share - 1, (end.belief, end.status)

        own = _filter_part(now)
        belief, fixed, start = lax.stop_gradient((own, constants, here))
        crossing = first_crossing(
            lambda belief, since, span, on: excess(
                belief, fixed, later(start, since, span), on, False
            ),
            belief,
            start.span,
            hair,
            active,
            max_probes=4 * self.max_steps + 200,
        )
        overdue = (crossing.time == 0) & ((time == 0) | (crossing.excess > _OVERDUE))
        moves = crossing.found & ~overdue & (crossing.slope > 0)

        def at(span: Lanes) -> Lanes:
            part = here._replace(span=_at_least(span, hair))
            return excess(own, constants, part, moves, reverse)[0]

        return crossing, lax.cond(
            moves.any(),
            lambda: roots.follow(at, crossing.time, crossing.slope, moves),
            lambda: crossing.time,
        )

    def _move(
        self,
        now: Belief,
        constants: Constants,
        here: Segment,
        hair: Lanes,
        pulsing: Array,
        reverse: bool,
    ) -> Belief:
        active, span = _pending(now), here.span
        is_plan = self.plant is None and READINGS not in constants
        rate = jnp.zeros_like(now["reading"]) if is_plan else now["reading"]
        if self.plant is not None:
            part = here._replace(span=jnp.where(active, span, 0))
            moved, average = self.plant.advance(now, constants, part, reverse)
            now = _stopped(moved.belief, moved, span)
            if self.pulses.wide:
                pulsing &= span > 0
                share = jnp.where(pulsing, span, 0) / constants[WIDTH]
                blur = linalg.safe_divide(1, now["power"] * share)
                rate = self.plant.read(now, constants, here, blur, average)
                reading = now["reading"] + share[None] * rate
                now = chosen(pulsing, {"reads": now["reads"] + 1, "reading": reading}, now)
        signal = (now["power"], jnp.where(pulsing[None], rate, jnp.nan))
        part = here._replace(span=_at_least(span, hair))
        end = self.pulses.predict(now, constants, part, active, reverse, signal, rehearsed=is_plan)
        # Only the derivatives of a hair's step are kept: it could correlate a singular covariance.
        still = {
            name: lax.stop_gradient(now[name]) + (new - lax.stop_gradient(new))
            for name, new in end.belief.items()
            if name != "step"
        }
        now = chosen(span <= 0, still | {"step": now["step"]}, now | end.belief)
        if end.log_likelihood is not None:
            now["gained"] = now["gained"] + end.log_likelihood
        return _stopped(now, end, span)


def _stopped(now: Belief, end: Prediction, span: Lanes) -> Belief:
    """Note a first failure, and give back to `rest` the part of `span` that it cut off."""
    failed = (now["status"] == Status.OK) & (end.status != Status.OK)
    cut = lax.stop_gradient(jnp.where(failed, (1 - end.reached) * span, 0))
    return now | {"status": first_failure(now["status"], end.status), "rest": now["rest"] + cut}


def _at_least(span: Lanes, hair: Lanes) -> Lanes:
    return span + lax.stop_gradient(jnp.where(span > 0, 0, hair - span))


def _pending(control: Belief) -> Array:
    return control["going"] & (control["status"] == Status.OK)


def _filter_part(belief: Belief) -> Belief:
    return {name: belief[name] for name in _FILTER_PARTS if name in belief}


def _split(belief: Belief) -> tuple[Belief, Belief]:
    """The parts that carry derivatives, and the counts and flags that do not."""
    floats = {k: v for k, v in belief.items() if jnp.issubdtype(v.dtype, jnp.floating)}
    return floats, {k: v for k, v in belief.items() if k not in floats}
