"""Where a free parameter may lie."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfilter.spec.messages import Diagnosis, Message, Option

WITH_PARAMS = Option("Model", "with_params", text="model.with_params")


@dataclasses.dataclass(frozen=True, eq=False)
class Real:
    """A free parameter that may take any value.

    Args:
        where: For an array, which entries are free; the others keep their values.
    """

    where: Any = dataclasses.field(default=None, kw_only=True)
    low = -np.inf
    high = np.inf


@dataclasses.dataclass(frozen=True, eq=False)
class Positive:
    """A free parameter above zero. It is searched on a logarithmic scale.

    Args:
        where: For an array, which entries are free; the others keep their values.
    """

    where: Any = dataclasses.field(default=None, kw_only=True)
    low = 0.0
    high = np.inf


@dataclasses.dataclass(frozen=True, eq=False)
class Bounded:
    """A free parameter between two limits, of which one may be infinite.

    Args:
        low: The lower limit: a number, or an array with one for each entry.
        high: The upper limit.
        where: For an array, which entries are free; the others keep their values.
        log: Search its logarithm if True, or the value itself if False. Either may then land
            exactly on a limit. By default its logit is searched, which only comes near them.
    """

    low: Any
    high: Any
    where: Any = dataclasses.field(default=None, kw_only=True)
    log: bool | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not np.all(np.asarray(self.low, float) < np.asarray(self.high, float)):
            raise ValueError(f"Bounded needs low < high, got {self.low} and {self.high}.")
        if self.log and np.any(np.asarray(self.low, float) < 0):
            raise ValueError(f"Bounded with log=True needs low >= 0, got {self.low}.")


Constraint = Real | Positive | Bounded
Free = Mapping[str, Constraint | str | tuple[float, float]]


def as_constraint(name: str, given: Any) -> Constraint:
    """A constraint, also from the words and pairs that model files use."""
    if isinstance(given, Constraint):
        return given
    if isinstance(given, str) and given in ("positive", "real"):
        return Positive() if given == "positive" else Real()
    if isinstance(given, tuple | list) and len(given) == 2:
        return Bounded(*given)
    hint = ""
    if isinstance(given, type):
        hint = f"Write {given.__name__}(), with brackets."
    elif isinstance(given, int | float):
        hint = Message("The starting value is the model's: set it with {}.", WITH_PARAMS)
    cause = f"free[{name!r}] must be Positive(), Real() or Bounded(low, high), got {given!r}."
    raise TypeError(Diagnosis(cause, hint))
