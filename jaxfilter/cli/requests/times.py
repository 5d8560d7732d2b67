"""Times and spans as users type them: in the terms of their time column, not the model's."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxfilter.files.data.clock import Clock, duration_seconds
from jaxfilter.files.errors import show
from jaxfilter.spec.messages import Message

MOST_TIMES = 10_000_000
DEFAULT_INTERVALS = 100

Times = Float[np.ndarray, " T"]

_SPAN = re.compile(r"([0-9.]+)\s*(ms|s|min|h|d|w)")
_SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800}


def moment(clock: Clock, text: object, option: str) -> float:
    """The model time of a number in the column's units, or of a date."""
    try:
        return float(clock.to_model(text)[0])
    except ValueError as error:
        raise ValueError(Message("{}: {}", option, error)) from None


def moments(clock: Clock, texts: Sequence[str], option: str) -> Times:
    return np.unique([moment(clock, text, option) for text in texts])


def span(clock: Clock, text: str, option: str) -> float:
    """A length of model time, from the column's units or, for dates and durations, "15min"."""
    length = math.nan
    with suppress(ValueError):
        if clock.kind == "number":
            length = float(text)
        elif match := _SPAN.fullmatch(text.strip()):
            length = float(match[1]) * _SECONDS[match[2]]
        else:
            length = duration_seconds(text) or float(text)
    if not 0 < length < math.inf:
        wanted = f"a positive number in the units of {show(clock.column)}"
        if clock.kind != "number":
            wanted = "a span such as 90s, 15min, 2h, 1.5d or 1w"
        raise ValueError(f"{option} needs {wanted}, not {show(text)}.")
    return length / clock.scale


def even_times(clock: Clock, first: float, last: float, step: float) -> Times:
    """Times `step` apart, from `first` to at most `last`."""
    count = (last - first) / step
    if count > MOST_TIMES:
        raise ValueError(
            f"That makes {count:,.0f} times, and the limit is {MOST_TIMES:,}. Raise --every."
        )
    # Rounding must neither lose the last time nor carry it past the end.
    slack = 1e-9 + 4 * np.spacing(max(abs(first), abs(last))) / step
    ts = first + step * np.arange(math.floor(count + min(slack, 0.5)) + 1)
    if clock.kind == "date" and max(abs(first), abs(last)) * clock.scale > 9e9:
        raise ValueError("Dates may lie at most 285 years from the first.")
    return np.clip(clock.to_model(clock.to_user(ts)), first, last)


def user_time(clock: Clock, t: float) -> str:
    return _text(clock.to_user(t)[0])


def period(times: pd.Index) -> str:
    return f"{_text(times[0])} to {_text(times[-1])}" if len(times) > 1 else _text(times[0])


def _text(time: object) -> str:
    return f"{time:.15g}" if isinstance(time, float) else str(time)
