"""SBML's events as a model's events.

Where one of the triggers' comparisons changes, the triggers are compared with what they were just
before. Those that have turned true then happen by priority, along with any that they set off.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.files.sbml.comparisons import Comparisons
from jaxfilter.files.sbml.formula import TIME, Formula, Scope, names_in
from jaxfilter.files.sbml.network import Trigger, assigned
from jaxfilter.spec import Event
from jaxfilter.spec.checks import float_dtype

State = Float[Array, " n"]
Truths = Bool[Array, " triggers"]

_TINY = 1e-30
# Events that set each other off may each happen this often, on average, in one instant.
_REPEATS = 4


def margin(time: Any) -> Any:
    """A span that rounding cannot hide, and that no model notices.

    In SBML a sample sees the events of its own instant, so those come earlier by this much.
    """
    return 16 * np.finfo(float_dtype()).eps * abs(time) + _TINY


def scope_at(states: Sequence[str], t: Any, x: Any, p: Mapping[str, Any], **more: Any) -> Scope:
    places = {name: index for index, name in enumerate(states)}

    def lookup(name: str) -> Array:
        if name in places:
            return x[places[name]]
        return jnp.asarray(t if name == TIME else more[name] if name in more else p[name])

    return Scope(lookup, jnp)


def vector(scope: Scope, formulas: Any) -> Float[Array, " size"]:
    return jnp.stack([jnp.asarray(scope(formula), float_dtype()) for formula in formulas])


class Triggers:
    """The events of a network, whose formulas are in states, parameters and time alone."""

    def __init__(self, triggers: Sequence[Trigger], drifts: Mapping[str, Formula]) -> None:
        self._triggers, self._states = triggers, tuple(drifts)
        self._parts = parts = Comparisons(triggers, drifts)
        self._times, self._crossings = parts.times, parts.crossings
        self.initially = np.array([trigger.initially for trigger in triggers], bool)

    def events(self) -> list[Event]:
        timed = [
            Event(functools.partial(self._on_time, strict), at=functools.partial(self._at, strict))
            for strict in sorted({strict for _, strict in self._times.values()})
        ]
        return timed + [
            Event(
                functools.partial(self._on_crossing, name, direction),
                when=functools.partial(self._distance, name),
                direction=direction,
                chained=False,  # The effect itself carries out what it sets off.
            )
            for name in self._crossings
            for direction in self._parts.directions(name)
        ]

    def before(self, t: Any, x: State, p: Any) -> Truths:
        """The triggers just before the time `t`."""
        return self._truths(t - 2 * margin(t), p, self._passed(t, p, -1, -1))(x)

    def on_entry(self, t: Any, x: State, p: Any, before: Any) -> State:
        """The state after the events that a start, or a change from outside, sets off."""
        return self._cascade(t, x, p, before, self._truths(t, p, self._passed(t, p, 1, -1)))

    def _at(self, strict: bool, p: Any) -> Float[Array, " times"]:
        formulas = [time for time, own in self._times.values() if own == strict]
        times = vector(scope_at((), None, None, p), formulas)
        # The first of several equal times stands for all, and the others are put in the past.
        times = jnp.where(jnp.isfinite(times), times, -1 / _TINY)
        is_repeat = jnp.tril(abs(times[:, None] - times) <= margin(times), -1).any(axis=1)
        shifted = times + (1 if strict else -1) * margin(times)
        return jnp.where(is_repeat, -1 / _TINY, shifted)

    def _passed(self, t: Any, p: Any, closed: int, strict: int) -> dict[str, Array]:
        """Which times have passed. Those at `t` itself have if their kind's side is +1."""
        scope = scope_at((), None, None, p)
        return {
            name: jnp.asarray(scope(time) <= t + (strict if own else closed) * margin(t))
            for name, (time, own) in self._times.items()
        }

    def _on_time(self, strict: bool, t: Any, x: State, u: Any, p: Any) -> State:
        t = t + (-1 if strict else 1) * margin(t)
        old, new = ((1, -1), (1, 1)) if strict else ((-1, -1), (1, -1))
        before = self._truths(t, p, self._passed(t, p, *old))(x)
        return self._cascade(t, x, p, before, self._truths(t, p, self._passed(t, p, *new)))

    def _distance(self, name: str, t: Any, x: State, u: Any, p: Any) -> Float[Array, ""]:
        """Positive where the comparison holds, and negative where it does not."""
        difference, strict = self._crossings[name]
        value = scope_at(self._states, t + margin(t), x, p)(difference)
        return value + (-_TINY if strict else _TINY)

    def _on_crossing(self, name: str, direction: int, t: Any, x: State, u: Any, p: Any) -> State:
        passed = self._passed(t, p, 1, -1)

        def after(new: State) -> Truths:
            # Rounding cannot say on which side a crossing lies, until an event moves away from it.
            old, now = (self._distance(name, t, state, u, p) for state in (x, new))
            side = direction > 0 if new is x else jnp.where(now == old, direction > 0, now > 0)
            return self._truths(t, p, passed | {name: side})(new)

        before = self._truths(t, p, passed | {name: direction < 0})(x)
        return self._cascade(t, x, p, before, after)

    def _truths(self, t: Any, p: Any, known: dict[str, Any]) -> Callable[[State], Truths]:
        def truths(x: State) -> Truths:
            sides = {name: self._distance(name, t, x, None, p) > 0 for name in self._crossings}
            scope = scope_at(self._states, t, x, p, **sides | known)
            return jnp.stack([jnp.asarray(scope(c), bool) for c in self._parts.conditions])

        return truths

    def _cascade(self, t: Any, x: State, p: Any, before: Any, truths: Callable) -> State:
        triggers = self._triggers
        persistent = np.array([trigger.persistent for trigger in triggers])

        def values_at(x: State) -> list[dict[str, Any]]:
            scope = scope_at(self._states, t, x, p)
            return [
                {assigned(name): vector(scope, [f])[0] for name, f in trigger.values.items()}
                for trigger in triggers
            ]

        def happened(x: State, chosen: Truths, held: list[dict[str, Any]]) -> State:
            new = dict(zip(self._states, x, strict=True))
            for k, (trigger, fresh) in enumerate(zip(triggers, values_at(x), strict=True)):
                values = held[k] if trigger.values_at_trigger else fresh
                scope = scope_at(self._states, t, x, p, **values)
                for name, update in trigger.updates.items():
                    new[name] = jnp.where(chosen[k], scope(update), new[name])
            return jnp.stack(list(new.values()))

        def next_event(carry: Any, _: None) -> tuple[Any, None]:
            x, old, pending, held = carry
            priorities = vector(scope_at(self._states, t, x, p), [e.priority for e in triggers])
            first = jnp.argmax(jnp.where(pending, jnp.maximum(priorities, -1 / _TINY), -jnp.inf))
            chosen = pending & (np.arange(len(triggers)) == first)
            new = truths(x := happened(x, chosen, held))
            rising = new & ~old
            held = [
                jax.tree.map(functools.partial(jnp.where, rising[k]), fresh, held[k])
                for k, fresh in enumerate(values_at(x))
            ]
            return (x, new, (pending & ~chosen & (new | persistent)) | rising, held), None

        now = truths(x)
        pending = now & ~jnp.asarray(before)
        if len(triggers) == 1:
            return happened(x, pending, values_at(x))
        read = set().union(*(names_in(trigger.condition) for trigger in triggers))
        can_chain = any(read & trigger.updates.keys() for trigger in triggers)
        rounds = len(triggers) * (_REPEATS if can_chain else 1)
        (x, _, pending, _), _ = jax.lax.scan(
            next_event, (x, now, pending, values_at(x)), None, rounds
        )
        return jnp.where(pending.any(), jnp.nan, x)
