"""What a study is asked to compare, after its arguments have been checked."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray

from jaxfilter.filters.base import AbstractFilter
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.spec.model import Model
from jaxfilter.studies import arguments
from jaxfilter.symbolic.equations import Equations


class Entrant(NamedTuple):
    """A filter in a study."""

    name: str
    method: AbstractFilter
    model: Model
    columns: tuple[int, ...]
    """The true states that it estimates."""


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """All that decides a study's statistics."""

    truth: Model
    entrants: tuple[Entrant, ...]
    record: Any
    """The times and the inputs, without observations."""
    key: PRNGKeyArray
    runs: int
    integrator: Integrator
    scored: Equations
    """The model whose states are scored."""
    level: float
    divergence: float


def entrants_of(
    methods: Any, model: Model, truth: Model, record: Any
) -> tuple[tuple[Entrant, ...], Equations]:
    """The filters with their models, and the equations whose states are scored."""
    if not isinstance(methods, Mapping):
        raise TypeError(
            'Expected the filters by name, such as {"EKF": jaxfilter.EKF()}, got '
            f"{type(methods).__name__}."
        )
    if not methods:
        raise ValueError("A study needs at least one filter, got none.")
    simulated, scored = arguments.equations_of(truth, record), arguments.equations_of(model, record)
    entrants = []
    for name, entry in methods.items():
        method, own = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, model)
        if not isinstance(name, str):
            raise TypeError(f"The filters' names must be strings, got {name!r}.")
        if not isinstance(method, AbstractFilter):
            hint = f" Call it: {method.__name__}()." if isinstance(method, type) else ""
            raise TypeError(
                f"{name!r} must be a filter, or a pair of a filter and its own model, got "
                f"{method!r}.{hint}"
            )
        arguments.check_model(own, f"model of {name!r}")
        assumed = scored if own is model else arguments.equations_of(own, record)
        if assumed.n != scored.n or _reordered(assumed.state_names, scored.state_names):
            raise ValueError(
                f"The model of {name!r} must have the study's states, {scored.state_names}, in "
                f"that order, got {assumed.state_names}."
            )
        if assumed.m != simulated.m or _reordered(assumed.channel_names, simulated.channel_names):
            raise ValueError(
                f"The truth has the channels {simulated.channel_names}, but the model of {name!r} "
                f"has {assumed.channel_names}. They must be the same, in the same order."
            )
        entrants.append(Entrant(name, method, own, _columns(model, scored, simulated)))
    return tuple(entrants), scored


def _reordered(names: tuple[str, ...], others: tuple[str, ...]) -> bool:
    return names != others and set(names) == set(others)


def _columns(model: Model, scored: Equations, simulated: Equations) -> tuple[int, ...]:
    """Match states by name if the truth has them all, or else by position."""
    if model.state_names is not None and set(scored.state_names) <= set(simulated.state_names):
        return tuple(map(simulated.state_names.index, scored.state_names))
    if scored.n != simulated.n:
        raise ValueError(
            f"The model has the states {scored.state_names} and the truth has "
            f"{simulated.state_names}. They must be as many, or have state_names such that each of "
            "the model's is one of the truth's."
        )
    return tuple(range(simulated.n))
