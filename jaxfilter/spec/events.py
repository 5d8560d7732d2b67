"""Jumps of the state that belong to a model."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
from jaxtyping import Array

from jaxfilter.spec.functions import ModelFunction, as_pytree_function, covariance_function
from jaxfilter.spec.times import Times

Kind = Literal["when", "times", "parameters", "samples"]
"""What sets an event off: a condition, given times, times that depend on `p`, or each sample."""


class Event(eqx.Module):
    """A jump of the state, from `x` to `effect(t, x, u, p) + N(0, cov)`.

    Give either `when` or `at`. A sample, and the estimate reported with it, come before an event
    at the same instant. Events at one instant act in the order of the model's list.

    Args:
        effect: A function of `(t, x, u, p)` that returns the whole new state, shape (n,).
        when: A function of `(t, x, u, p)` that returns one number. The event happens where that
            crosses zero.
        direction: With `when`: +1 for upward crossings only, -1 for downward ones, 0 for both.
        chained: With `when`: whether the event also happens if the effect of another such event
            carries `when` across zero.
        at: The times of the event; or a function of `p` that returns them; or `"samples"`, for
            just after every sample. Times before the prior's are in the past, and do nothing.
        cov: The covariance of the noise that the jump adds, shape (n, n), as a constant or as a
            function of `(t, x, u, p)` at the state before the jump.
    """

    effect: ModelFunction
    when: ModelFunction | None
    at: Times | Callable[[Any], Any] | None
    cov: ModelFunction | None
    direction: int = eqx.field(static=True)
    chained: bool = eqx.field(static=True)
    kind: Kind = eqx.field(static=True)

    def __init__(
        self,
        effect: ModelFunction,
        *,
        when: ModelFunction | None = None,
        direction: int = 0,
        chained: bool = True,
        at: Any = None,
        cov: ModelFunction | Any | None = None,
    ) -> None:
        if not callable(effect):
            raise TypeError(
                "An event's effect must be a function of (t, x, u, p) that returns the new state, "
                f"got {type(effect).__name__}. To add known amounts, use jaxfilter.Doses."
            )
        if (when is None) == (at is None):
            raise ValueError(
                "An event needs either `when`, a function that crosses zero, or `at`, its times; "
                f"got {'neither' if when is None else 'both'}."
            )
        if not (when is None or callable(when)):
            raise TypeError(
                f"when must be a function of (t, x, u, p), got {type(when).__name__}. For an event "
                "at known times, use `at`."
            )
        if isinstance(direction, bool) or direction not in (-1, 0, 1):
            raise ValueError(f"direction must be -1, 0 or 1, got {direction!r}.")
        if direction and when is None:
            raise ValueError("direction says which way `when` crosses zero, so it needs `when`.")
        self.effect = as_pytree_function(effect)
        self.when = None if when is None else as_pytree_function(when)
        self.kind, self.at = ("when", None) if at is None else _schedule(at)
        self.cov = None if cov is None else covariance_function(cov, "An event's cov", "n")
        self.direction, self.chained = int(direction), bool(chained)


def _schedule(at: Any) -> tuple[Kind, Any]:
    if isinstance(at, str):
        if at != "samples":
            raise ValueError(f'at must be times, a function of p or "samples", got {at!r}.')
        return "samples", None
    if callable(at):
        return "parameters", as_pytree_function(at)
    return "times", Times.vector(at, "An event's times")


def checked_events(events: Any) -> tuple[Event, ...]:
    listed = () if events is None else events if isinstance(events, list | tuple) else (events,)
    for event in listed:
        if not isinstance(event, Event):
            raise TypeError(
                f"events must be a list of jaxfilter.Event, got {type(event).__name__}. "
                "Doses belong to a record: Samples(ts, ys, doses=...)."
            )
    return tuple(listed)


def is_scheduled(event: Event) -> bool:
    """Whether it has times that are known before the state is."""
    return event.kind != "when" and not (isinstance(event.at, Times) and len(event.at) == 0)


def with_parts(event: Event, **parts: Any) -> Event:
    """A copy with some of the constructor's arguments replaced."""
    at = "samples" if event.kind == "samples" else event.at
    current: dict[str, Any] = {
        "effect": event.effect,
        "when": event.when,
        "at": at,
        "cov": event.cov,
    }
    return Event(**(current | {"direction": event.direction, "chained": event.chained} | parts))


def mapped(event: Event, change: Callable[[ModelFunction, str], ModelFunction]) -> Event:
    """A copy with `change(function, name)` in place of each function of (t, x, u, p)."""
    parts = {"effect": event.effect, "when": event.when, "cov": event.cov}
    return with_parts(event, **{k: change(f, k) for k, f in parts.items() if f is not None})


def part_name(index: int, part: str) -> str:
    """What traces and messages call a function of an event."""
    return f"events[{index}].{part}"


def event_functions(events: Sequence[Event]) -> dict[str, ModelFunction]:
    """Every function of the events by name, each as a function of (t, x, u, p)."""
    functions: dict[str, Any] = {}
    for index, event in enumerate(events):
        parts = {"effect": event.effect, "when": event.when, "cov": event.cov}
        if event.kind == "parameters":
            parts["at"] = jax.tree_util.Partial(_of_parameters, event.at)
        functions |= {part_name(index, name): f for name, f in parts.items() if f is not None}
    return functions


def _of_parameters(function: Callable, t: Array, x: Array, u: Array, p: Any) -> Any:
    return function(p)
