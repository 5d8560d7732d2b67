"""The data reader's options, which a model file and `read_data`'s arguments share."""

import datetime
import math
import numbers
import zoneinfo
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxfilter.files.errors import FileError, show, suggest

Moment = float | str | datetime.date | datetime.time


@dataclass(frozen=True)
class ReadOptions:
    """How to read a data file. docs/formats.md describes each option."""

    time_column: str | Sequence[str] | None = None
    time_scale: float = 1.0
    start: Moment | None = None
    first: Moment | None = None
    last: Moment | None = None
    date_format: str | None = None
    day_first: bool | None = None
    zone: str | None = None
    repeated_hour: str | None = None
    sort: bool = False

    experiment: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    skip_rows: Sequence[int] = ()
    missing: Sequence[str | float] = ()
    blank_inputs: str | float | Mapping[str, str | float] | None = None

    def updated(self, **changes: Any) -> "ReadOptions":
        """A copy with the changes checked and applied. None leaves an option as it is."""
        for name, value in changes.items():
            if name not in _RULES:
                hint = suggest(name, _RULES, "The options are")
                raise FileError(f"unknown option {show(name)}.{hint}")
            holds, wanted = _RULES[name]
            if value is not None and not holds(value):
                raise FileError(f"{name} must be {wanted}, but is {show(value)}.")
        return replace(self, **{name: v for name, v in changes.items() if v is not None})


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _is_real(value: Any) -> bool:
    is_real = issubclass(type(value), numbers.Real) and not isinstance(value, bool)
    return is_real and (abs(value) < 10**300 if isinstance(value, int) else math.isfinite(value))


def _is_row(value: Any) -> bool:
    return _is_real(value) and isinstance(value, numbers.Integral) and 0 < math.fabs(value) < 1e18


def _is_moment(value: Any) -> bool:
    return _is_real(value) or _is_text(value) or isinstance(value, datetime.date | datetime.time)


def _is_zone(value: Any) -> bool:
    try:
        zoneinfo.ZoneInfo(value)
    except (KeyError, OSError, TypeError, ValueError):
        return False
    return True


def _is_fill(value: Any) -> bool:
    return value == "hold" or _is_real(value)


def _is_list(value: Any, holds: Callable[[Any], bool]) -> bool:
    return isinstance(value, list | tuple | range) and all(map(holds, value))


_FLAG = (lambda v: isinstance(v, bool), "true or false")
_MOMENT = (_is_moment, "a number or a date, like the time column")
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "time_column": (
        lambda v: _is_text(v) or (_is_list(v, _is_text) and len(v) == 2),
        'a column name, or two such as ["Date", "Time"]',
    ),
    "time_scale": (lambda v: _is_real(v) and 1e-30 < v < 1e30, "a positive number"),
    "start": _MOMENT,
    "first": _MOMENT,
    "last": _MOMENT,
    "date_format": (
        lambda v: _is_text(v) and ("%" in v or v in ("number", "excel", "unix", "unix_ms")),
        'a pattern such as "%d/%m/%Y %H:%M", or "number", "excel", "unix" or "unix_ms"',
    ),
    "day_first": _FLAG,
    "zone": (_is_zone, 'a time zone such as "Europe/Berlin" or "UTC"'),
    "repeated_hour": (lambda v: v in ("first", "second"), '"first" or "second"'),
    "sort": _FLAG,
    "experiment": (_is_text, "a column name"),
    "sheet": (_is_text, "the name of a sheet"),
    "encoding": (_is_text, 'an encoding such as "cp1252"'),
    "separator": (
        lambda v: isinstance(v, str) and len(v) == 1 and v.isascii() and v not in '"\r\n\0',
        'one character, such as ";" or "\\t"',
    ),
    "decimal": (lambda v: v in (".", ","), '"." or ","'),
    "header_row": (lambda v: _is_row(v) and v > 0, "a row number, counting from 1"),
    "skip_rows": (lambda v: _is_list(v, _is_row), "a list of row numbers, such as [2, -1]"),
    "missing": (
        lambda v: _is_list(v, lambda item: _is_text(item) or _is_real(item)),
        'a list such as ["Bad", -9999]',
    ),
    "blank_inputs": (
        lambda v: all(map(_is_fill, v.values())) if isinstance(v, Mapping) else _is_fill(v),
        '"hold", a number, or a table of those by input',
    ),
}

# A model file's table -> its key -> the option.
_TIME = ("start", "first", "last", "date_format", "day_first", "zone", "repeated_hour", "sort")
_TIME_KEYS = {"column": "time_column", "scale": "time_scale", **{name: name for name in _TIME}}
FILE_KEYS = {
    "time": _TIME_KEYS,
    "data": {name: name for name in _RULES if name not in _TIME_KEYS.values()},
}


def setting(option: str, *values: str) -> str:
    """How a message names the option that settles a question."""
    table, key = next(
        (table, key) for table, keys in FILE_KEYS.items() for key in keys if keys[key] == option
    )
    argument = "as an argument" if key == option else f"the argument {option}"
    return f"{key} = {' or '.join(values)} (under [{table}] in the model file, or {argument})"
