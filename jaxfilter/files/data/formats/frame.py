"""A pandas frame as a sheet."""

import datetime
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxfilter.files.data.formats.sheet import ROWS_BELOW, Candidate, Sheet, Uses
from jaxfilter.files.data.table import Cells, Number, Table


class Frame(Sheet):
    """Each level of the column names is a row of the header. A named or timed index is a column."""

    def __init__(self, frame: pd.DataFrame, source: str, time_name: str = "time") -> None:
        super().__init__(source)
        self.length = len(frame)
        self.series = [frame.iloc[:, i] for i in range(frame.shape[1])]
        levels = map(frame.columns.get_level_values, range(frame.columns.nlevels))
        self.header = [[_name(name) for name in level] for level in levels]
        is_timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
        for level, name in enumerate(frame.index.names):
            name = time_name if name is None and is_timed else name
            if name is not None and str(name) not in self.header[-1]:
                # In front, since a time column serves the columns that follow it.
                self.series.insert(0, pd.Series(frame.index.get_level_values(level)))
                self.header = [[str(name), *row] for row in self.header]

    def candidates(self) -> Iterator[Candidate]:
        top = [_cells(column.iloc[:ROWS_BELOW]) for column in self.series]
        rows = dict(enumerate([*self.header, *zip(*top, strict=True)]))
        for level in reversed(range(len(self.header))):
            yield Candidate(0, lambda k, level=level: rows.get(level + k, []))

    def read(self, candidate: Candidate, uses: Uses) -> Table:
        columns, zones = {}, {}
        for i, use in uses.items():
            column = self.series[i]
            if isinstance(column.dtype, pd.PeriodDtype):
                column = column.dt.to_timestamp()
            if use == "time" and column.dtype.kind in "Mm":
                if getattr(column.dt, "tz", None):
                    zones[i], column = column.dt.tz, column.dt.tz_convert(None)
                columns[i] = column.to_numpy()
            elif use != "text" and column.dtype.kind in "fiub":
                columns[i] = column.to_numpy(dtype=float, na_value=np.nan)
            else:
                columns[i] = _cells(column)
        return Table(self.source, columns, np.arange(self.length) + 1, self.log, zones=zones)


def _name(name: Any) -> str:
    """pandas calls a column that had no name "Unnamed: 3"."""
    return "" if str(name).startswith("Unnamed: ") and "_level_" in str(name) else str(name)


def _cells(column: pd.Series) -> Cells:
    return as_text(column.astype(object).where(column.notna(), ""))


def as_text(column: Collection[Any]) -> Cells:
    """Typed cells as text. NaN stands for a spreadsheet's error value."""
    return np.fromiter(map(_text, column), dtype=object, count=len(column))


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float | np.floating):
        return "#ERROR!" if np.isnan(cell) else Number(repr(float(cell)).removesuffix(".0"))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        sign = "-" * (cell.total_seconds() < 0)
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)
