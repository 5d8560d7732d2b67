"""A model's events as entries."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxfilter.spec.events import Event, Kind, part_name
from jaxfilter.symbolic.graph import Entries


@dataclasses.dataclass(frozen=True, eq=False)
class EventEquations:
    """An event's functions, in the symbols of `Equations`."""

    kind: Kind
    effect: Entries
    """The state after the jump, shape (n,)."""
    cov: Entries | None = None
    """The covariance of the jump's noise, shape (n, n)."""
    when: Entries | None = None
    """What crosses zero, shape (1,)."""
    direction: int = 0
    at: Entries | None = None
    """The times that depend on parameters, shape (K,)."""
    chained: bool = True


def assemble_events(
    events: Sequence[Event], entries: Mapping[str, Entries], n: int
) -> tuple[EventEquations, ...]:
    """The events among a model's entries, with their shapes checked."""

    def shaped(index: int, part: str, shape: tuple[int, ...], meaning: str) -> Entries | None:
        name = part_name(index, part)
        if (given := entries.get(name)) is None:
            return None
        if given.shape != shape and not (given.size == 1 and set(shape) == {1}):
            raise ValueError(f"The model's {name} must {meaning}, got shape {given.shape}.")
        return given.reshape(shape)

    def assembled(index: int, event: Event) -> EventEquations:
        effect = shaped(index, "effect", (n,), f"return the whole new state, shape ({n},)")
        count = np.size(entries.get(part_name(index, "at"), ()))
        assert effect is not None
        return EventEquations(
            event.kind,
            effect,
            cov=shaped(index, "cov", (n, n), f"have shape {(n, n)}, like the state's covariance"),
            when=shaped(index, "when", (1,), "return one number"),
            direction=event.direction,
            chained=event.chained,
            at=shaped(index, "at", (count,), "return a time or a vector of times"),
        )

    return tuple(assembled(index, event) for index, event in enumerate(events))
