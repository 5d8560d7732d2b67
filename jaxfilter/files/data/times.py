"""The time column: whether it holds numbers, durations or dates, and their values."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfilter.files.data.cells import is_blank, is_number, read_numbers
from jaxfilter.files.data.clock import Kind, duration_seconds, whole_if_possible
from jaxfilter.files.data.dates import read_dates
from jaxfilter.files.data.table import Table
from jaxfilter.files.options import ReadOptions, remedy
from jaxfilter.spec.messages import Message

# For each way to count time: its origin, and its unit in seconds.
_COUNTS = {"excel": ("1899-12-30", 86400), "unix": ("1970", 1), "unix_ms": ("1970", 1e-3)}
_MATLAB_DAYS_BEFORE_EXCEL = 693960


def holds_numbers(table: Table, options: ReadOptions) -> bool:
    cells = table.columns[table.time_columns[0]]
    has_pattern = "%" in (options.date_format or "")
    if len(table.time_columns) > 1 or cells.dtype.kind in "Mm" or has_pattern:
        return False
    return 2 * sum(map(is_number, cells[:9])) >= len(cells[:9])


def read_times(table: Table, mark: str, options: ReadOptions) -> tuple[pd.Index, Kind]:
    """Every row's time: numbers, seconds, or date-times that may yet lack their zone."""
    name = table.time_columns[0]
    for part in table.time_columns:
        _refuse_blank(table, part, is_blank(table.columns[part]))
    cells = table.columns[name]
    if holds_numbers(table, options):
        values = read_numbers(table, name, mark, replace(options, missing=()))
        _refuse_blank(table, name, np.isnan(values))
        if options.date_format == "matlab":
            return _count_to_dates(table, values - _MATLAB_DAYS_BEFORE_EXCEL, "excel"), "date"
        if options.date_format in _COUNTS:
            return _count_to_dates(table, values, options.date_format), "date"
        if options.date_format is None:
            _look_for_dates(table, values)
        return whole_if_possible(values), "number"
    if cells.dtype.kind == "m":
        return whole_if_possible(cells / np.timedelta64(1, "s")), "duration"
    if cells.dtype.kind == "M":
        stamps, zone = pd.DatetimeIndex(cells), table.zones.get(name)
        return (stamps.tz_localize("UTC").tz_convert(zone) if zone else stamps), "date"
    if len(table.time_columns) == 2:
        pairs = zip(cells, table.columns[table.time_columns[1]], strict=True)
        texts = [f"{str(day).removesuffix(' 00:00:00')} {clock}" for day, clock in pairs]
    else:
        texts = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]
    if options.date_format is None and duration_seconds(texts[0]) is not None:
        return _read_durations(table, texts), "duration"
    if options.date_format and "%" not in options.date_format:
        problem = f"is not a number, as date_format = {options.date_format!r} says."
        raise table.error(name, 0, problem)
    return read_dates(table, texts, options), "date"


def _refuse_blank(table: Table, name: int, blank: np.ndarray) -> None:
    if blank.any():
        problem = "leaves the row's values without a time."
        raise table.error(name, blank, problem, table.skipping(blank))


def _read_durations(table: Table, texts: list[str]) -> pd.Index:
    name = table.time_columns[0]
    seconds = np.array([duration_seconds(text) for text in texts], dtype=float)
    if (wrong := ~np.isfinite(seconds)).any():
        raise table.error(name, wrong, "is not like h:mm:ss.", table.skipping(wrong))
    if all(text.count(":") == 1 and "m" not in text.lower() for text in texts):
        advice = remedy("To be sure, set {}.", "date_format", '"%H:%M"', '"%M:%S"')
        table.warn(name, len(texts) - 1, "was read as hours and minutes.", advice)
    return whole_if_possible(seconds)


def _count_to_dates(table: Table, values: np.ndarray, count: str) -> pd.DatetimeIndex:
    origin, unit = _COUNTS[count]
    if (wild := np.abs(values * unit) > 9e9).any():
        problem = f"is centuries away with date_format = {count!r}."
        raise table.error(table.time_columns[0], wild, problem)
    # A spreadsheet keeps times to the millisecond; further digits are rounding.
    tick, name = (1e3, "ms") if count == "excel" else (1e6, "us")
    steps = np.round(values * (unit * tick)).astype(np.int64).astype(f"timedelta64[{name}]")
    stamps = pd.DatetimeIndex(np.datetime64(origin, "s") + steps)
    return stamps if count == "excel" else stamps.tz_localize("UTC")


def _look_for_dates(table: Table, values: np.ndarray) -> None:
    """Notice numbers that encode dates, since their differences are not in the model's units."""
    name, low, high = table.time_columns[0], values.min(), values.max()

    def question(what: str, answer: str) -> tuple[int, int, str, Message]:
        template = 'If it is, set {}; if not, set it to "number".'
        return name, 0, f"looks like {what}.", remedy(template, "date_format", f'"{answer}"')

    for pattern, digits in (("%Y%m%d", 8), ("%Y%m%d%H%M", 12), ("%Y%m%d%H%M%S", 14)):
        if 19 * 10 ** (digits - 2) < low and high < 21 * 10 ** (digits - 2):
            texts = [f"{value:.15g}" for value in values[:1000]]
            if not pd.to_datetime(texts, format=pattern, errors="coerce").hasnans:
                raise table.error(*question("a date", pattern))
    if low > 1e12 and high < 2.5e12:
        table.warn(*question("milliseconds since 1970, but was read as it is", "unix_ms"))
    if low > 726834 and high < 748749 and (values % 1).any():  # 1990 to 2050
        table.warn(*question("MATLAB's count of days, but was read as it is", "matlab"))
    if low > 32874 and high < 54789:  # 1990 to 2050
        if re.search("dat[eu]|stamp", table.headers[name], re.IGNORECASE):
            raise table.error(*question("a spreadsheet's count of days", "excel"))
        table.warn(*question("a spreadsheet's count of days, but was read as it is", "excel"))
