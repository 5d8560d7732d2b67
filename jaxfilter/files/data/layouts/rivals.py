"""Whether the cells of a second time column bear out that it holds the times of some values."""

from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto

import numpy as np
import pandas as pd

from jaxfilter.files.data.cells import is_number
from jaxfilter.files.data.clock import Kind
from jaxfilter.files.data.layouts.header import Header, Time
from jaxfilter.files.data.layouts.names import SECONDS
from jaxfilter.files.data.table import Cells, Log, Mask, Table, Values
from jaxfilter.files.data.times import read_times
from jaxfilter.files.errors import FileError

_ROWS_PARSED = 1000
_UNIT_RATIOS = {a / b for a in SECONDS.values() for b in SECONDS.values()} - {1}


class Evidence(Enum):
    NONE = auto()  # it holds no times, or the table's own in another unit
    AGAINST = auto()  # it has gaps beside values, does not advance, or covers another period
    EQUAL = auto()  # it repeats the table's times
    POSSIBLE = auto()  # it advances in every row, as a running total also does
    LIKELY = auto()  # it holds dates, or is filled only where there are values
    SURE = auto()  # it is filled from the top and has another length than the table


def evidence(header: Header, body: Table, value: int, rival: Time, usual: Time) -> Evidence:
    """How far `rival`, and not the table's time `usual`, seems to serve the column `value`."""
    filled, timed = (_have_digits(body.columns[time[0]]) for time in (rival, usual))
    values, rows = body.columns[value], np.flatnonzero(filled)
    if not len(rows) or not any(map(is_number, values)):
        return Evidence.NONE
    if any(map(is_number, values[~filled])):
        return Evidence.AGAINST
    if any(map(is_number, values[~timed])):
        return Evidence.SURE
    (own, kind), (other, other_kind) = (_parsed(header, body, rows, t) for t in (rival, usual))
    if kind and kind == other_kind:
        if (own == other).all():
            return Evidence.EQUAL
        if any(np.abs(own * r - other).max() <= 1e-3 * np.ptp(other) for r in _UNIT_RATIOS):
            return Evidence.NONE
    # A few steps may stand still or go back: at a jump, at midnight, or when the clocks change.
    steps = np.diff(own)
    steps = steps[np.abs(steps) < 43200] if kind == "duration" else steps
    if not kind or max((steps > 0).sum(), (steps < 0).sum()) < 0.9 * len(steps):
        return Evidence.AGAINST
    gaps = np.flatnonzero(timed & ~filled)
    if len(gaps) and len(rows) > 1 and gaps[0] > rows[-1]:
        return Evidence.SURE
    units = {header.seconds_in_unit(time) for time in (rival, usual)} - {None}
    if kind != other_kind or (len(rows) > 1 and len(units) < 2 and _are_apart(own, other)):
        return Evidence.AGAINST
    return Evidence.LIKELY if len(gaps) or kind == "date" else Evidence.POSSIBLE


def _have_digits(cells: Cells) -> Mask:
    """Blank cells, rows of units and footers have none."""
    if cells.dtype != object:
        return ~pd.isna(cells)
    return pd.Series(cells, dtype=object).str.contains(r"\d").to_numpy(dtype=bool)


def _are_apart(a: Values, b: Values) -> bool:
    return a.min() > b.max() or b.min() > a.max()


def _parsed(
    header: Header, body: Table, rows: np.ndarray, time: Time
) -> tuple[Values, Kind | None]:
    """The first times as numbers, in whichever way they can be read; only their order matters."""
    table = replace(body.select({}, time).take(rows[:_ROWS_PARSED]), log=Log())
    for mark, day_first in ((".", None), (",", True), (",", False)):
        with suppress(FileError):
            times, kind = read_times(table, mark, header.options.updated(day_first=day_first))
            if isinstance(times, pd.DatetimeIndex):
                return times.to_numpy(dtype="datetime64[us]").astype(float), kind
            return times.to_numpy(dtype=float), kind
    return np.zeros(0), None
