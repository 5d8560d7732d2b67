"""The map between the user's time column and model time."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxfilter.files.errors import FileError, show

Kind = Literal["number", "duration", "date"]

_DURATION = re.compile(r"(-)?(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_HALF_DAY = re.compile(r"(?i)(1[0-2]|0?[1-9])(:[\d:.,]+)\s*([AP])M")
_SECOND = np.timedelta64(1, "s")


def duration_seconds(text: str) -> float | None:
    """The seconds in "h:mm" or "h:mm:ss" (with any AM or PM), or None if the text is neither."""
    if half := _HALF_DAY.fullmatch(text.strip()):
        text = f"{int(half[1]) % 12 + 12 * (half[3] in 'Pp')}{half[2]}"
    if not (match := _DURATION.fullmatch(text.strip())):
        return None
    days, hours, minutes, seconds = (float(g.replace(",", ".")) for g in match.groups("0")[1:])
    return (-1 if match[1] else 1) * (((days * 24 + hours) * 60 + minutes) * 60 + seconds)


@dataclass(frozen=True, eq=False)
class Clock:
    """Converts between model time and the times of one experiment, as its file has them.

    Attributes:
        column: The time column's name.
        kind: What the column holds: "number", "duration" or "date".
        scale: Column units (seconds, for durations and dates) in one unit of model time.
        origin: For dates, the instant at which model time is zero.
        times: The file's times, oldest first.
    """

    column: str
    kind: Kind
    scale: float
    origin: pd.Timestamp | None
    times: pd.Index = field(repr=False)

    def to_model(self, times: Any) -> Float[np.ndarray, " T"]:
        """Model times for numbers in the column's units, or for dates (ISO text will do).

        Where the column holds dates, a number counts seconds from `origin`.
        """
        if isinstance(times, pd.DatetimeIndex) and self.origin is not None:
            elapsed = _in_zone(times, self.origin.tz) - self.origin
            return np.asarray(elapsed / _SECOND) / self.scale
        values = np.atleast_1d(np.asarray(times))
        if values.dtype.kind in "fiu":
            return values.astype(float) / self.scale
        items = pd.Index(values) if values.dtype.kind in "Mm" else values.tolist()
        return np.array([self._column_units(item) for item in items]) / self.scale

    def to_user(self, ts: Any) -> pd.Index:
        """The user's times for any model times. The file's own come back exactly."""
        ts = np.atleast_1d(np.asarray(ts, dtype=float))
        known = self.to_model(self.times)
        after = np.searchsorted(known, ts).clip(max=len(known) - 1)
        before = (after - 1).clip(min=0)
        nearest = np.where(np.abs(known[after] - ts) <= np.abs(known[before] - ts), after, before)
        # In single precision, filters carry a time as two floats: about 14 digits.
        if (is_known := np.abs(known[nearest] - ts) <= 1e-14 * np.abs(ts)).all():
            return self.times[nearest]
        # Rounding takes off the noise of dividing by `scale` and multiplying back.
        if self.origin is not None:
            steps = np.round(ts * self.scale * 1e6).astype(np.int64).astype("timedelta64[us]")
            return (self.origin + pd.TimedeltaIndex(steps)).where(~is_known, self.times[nearest])
        values = self.times.to_numpy(dtype=float)[nearest]
        values[~is_known] = [float(f"{t:.15g}") for t in ts[~is_known] * self.scale]
        return whole_if_possible(values)

    def _column_units(self, moment: Any) -> float:
        with suppress(TypeError, ValueError):
            if np.isfinite(number := float(moment)):
                return number
        if isinstance(moment, datetime.timedelta) and self.kind != "number":
            return moment.total_seconds()
        if self.kind == "duration" and (seconds := duration_seconds(str(moment))) is not None:
            return seconds
        if self.origin is None:
            problem = f"The column {show(self.column)} holds {self.kind}s"
            raise FileError(f"{problem}, and {show(str(moment))} is not one.")
        return (instant(moment, self.origin.tz) - self.origin) / _SECOND


def instant(moment: Any, zone: Any) -> pd.Timestamp:
    """A date that the user gave, in the zone of the column."""
    is_iso = isinstance(moment, str) and re.match(r"\s*\d{4}-\d\d", moment)
    try:
        if not (is_iso or isinstance(moment, datetime.date)):
            raise ValueError
        stamps = pd.DatetimeIndex([pd.Timestamp(moment)])
    except ValueError:
        raise FileError(f"Expected a date like 2024-01-31 08:00, not {show(moment)}.") from None
    return _in_zone(stamps, zone)[0]  # pyright: ignore[reportReturnType]


def _in_zone(stamps: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    if stamps.tz is not None:
        if zone is None:
            raise FileError(f"{stamps[0]} has a time zone, but the data have none. Set `zone`.")
        return stamps.tz_convert(zone)
    local = stamps.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if local.hasnans:
        stamp = stamps[local.isna()][0]
        raise FileError(f"{stamp} falls in a clock change. Add its offset, such as +01:00.")
    return local


def whole_if_possible(values: Float[np.ndarray, " T"]) -> pd.Index:
    """So that the year 1871 is not written back as 1871.0."""
    is_whole = (values == np.round(values)).all() and (np.abs(values) < 2**53).all()
    return pd.Index(values.astype(np.int64) if is_whole else values)
