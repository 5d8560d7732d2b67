"""Tidy tables, read as numbers and times and split into experiments."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfilter.files import limits
from jaxfilter.files.data.cells import decimal_mark, read_numbers
from jaxfilter.files.data.censoring import with_parts, without_signs
from jaxfilter.files.data.clock import Kind, whole_if_possible
from jaxfilter.files.data.columns import Wanted
from jaxfilter.files.data.layouts import dosing
from jaxfilter.files.data.table import Name, Table, Values
from jaxfilter.files.data.times import holds_numbers, read_times
from jaxfilter.files.data.words import look_like_codes
from jaxfilter.files.errors import FileError, show
from jaxfilter.files.options import ReadOptions, remedy

_DAY_AND_MONTH = re.compile(r"(?m)^\s*(\d\d?)[./-](\d\d?)[./-](\d\d)(\d\d)?\b")


@dataclass(frozen=True)
class Track:
    """Some of the wanted columns, on one time column. This is the form that every layout takes.

    Attributes:
        table: The cells, for messages.
        times, kind: The time of each row, and what sort of time it is.
        values: The numbers of each column, with NaN for what is missing.
        options: Those of its file.
    """

    table: Table
    times: pd.Index
    kind: Kind
    values: dict[str, Values]
    options: ReadOptions

    def take(self, index: np.ndarray) -> "Track":
        values = {name: column[index] for name, column in self.values.items()}
        return replace(self, table=self.table.take(index), times=self.times[index], values=values)

    @property
    def time(self) -> int:
        """The name of the time column in `table`."""
        return self.table.time_columns[0]


def read_tracks(tables: list[Table], wanted: Wanted) -> list[Track]:
    """The tables of one sheet, which share a decimal mark and an order of day and month."""
    tables, options = [without_signs(table, wanted) for table in _with_rows(tables)], wanted.options
    numeric: list[tuple[Table, Name]]
    numbers = [*wanted.values, *map(dosing.column, dosing.NUMERIC)]
    numeric = [(t, name) for t in tables for name in numbers if name in t.columns]
    numeric += [(t, t.time_columns[0]) for t in tables if holds_numbers(t, options)]
    mark = decimal_mark(numeric, options)
    if len(tables) > 1 and options.day_first is None:
        options = replace(options, day_first=_day_first(tables))
    tracks = []
    for table in tables:
        times, kind = read_times(table, mark, options)
        if kind == "number" and table.time_factor != 1:
            times = scaled(times, table.time_factor)
            column = show(table.headers[table.time_columns[0]])
            table.log.notes.append(f"Multiplied {column} by {table.time_factor:g}, for its unit.")
        names = [name for name in wanted.values if name in table.columns]
        values = {name: read_numbers(table, name, mark, options) for name in names}
        for name, column in values.items():
            _look_for_codes(table, name, column)
        table = with_parts(table, values, mark, wanted)
        roles = [role for role in dosing.NUMERIC if dosing.column(role) in table.columns]
        doses = {parsed(r): read_numbers(table, dosing.column(r), mark, options) for r in roles}
        table = replace(table, columns=table.columns | doses)
        tracks.append(Track(table, times, kind, values, options))
    return tracks


def parsed(role: str) -> str:
    """What a track's table calls the numbers of a dosing record's column."""
    return dosing.column(f"{role} value")


def _with_rows(tables: list[Table]) -> list[Table]:
    """The tables that have rows. The columns of the others become blank columns of the first."""
    if not (filled := [table for table in tables if len(table.rows)]):
        raise FileError(f"{tables[0].source}: there are column names, but no rows of data.")
    for table in (table for table in tables if not len(table.rows)):
        blanks = dict.fromkeys(table.columns, np.full(len(filled[0].rows), "", dtype=object))
        columns, headers = blanks | filled[0].columns, table.headers | filled[0].headers
        filled[0] = replace(filled[0], columns=columns, headers=headers)
    return filled


def scaled(times: pd.Index, factor: float) -> pd.Index:
    """Times in another unit, rounded so that 0.1 hours coincide with 360 seconds."""
    return whole_if_possible(np.array([float(f"{time * factor:.14g}") for time in times]))


def _day_first(tables: list[Table]) -> bool | None:
    """The order of day and month, if the dates of any table show it."""
    for table in tables:
        cells = table.columns[table.time_columns[0]]
        text = "\n".join(cells) if cells.dtype == object else ""
        for first, second, _, has_century in _DAY_AND_MONTH.findall(text):
            # With a two-digit year, a large first number could be the year.
            if (int(first) > 12 and has_century) or int(first) <= 12 < int(second):
                order = "day" if int(first) > 12 else "month"
                table.log.notes.append(f"Dates have the {order} first, as {first}/{second} shows.")
                return order == "day"
    return None


def _look_for_codes(table: Table, name: str, values: Values) -> None:
    if (codes := look_like_codes(values)).any():
        distinct = np.unique(values[codes]).tolist()
        listed = ", ".join(repr(code).removesuffix(".0") for code in distinct[:5])
        problem = 'looks like a code for "no value", but was read as a number.'
        table.warn(name, codes, problem, remedy("If it is one, set {}.", "missing", f"[{listed}]"))


def by_experiment(tracks: list[Track], column: str | None) -> dict[str, list[Track]]:
    """The tracks of each experiment, in the order in which the experiments first appear."""
    if column is None:
        return {"": tracks}
    experiments: dict[str, list[Track]] = {}
    places: dict[str, tuple[int, int]] = {}
    sources = [track.table.source for track in tracks]
    for track in tracks:
        for label, rows in _groups(track.table, column).items():
            experiments.setdefault(label, []).append(track.take(rows))
            place = (sources.index(track.table.source), int(track.table.rows[rows[0]]))
            places[label] = min(place, places.get(label, place))
    experiments = {label: experiments[label] for label in sorted(places, key=places.__getitem__)}
    seen: dict[str, str] = {}
    for label, (track, *_) in experiments.items():
        key = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".,;:")
        if (twin := seen.setdefault(key, label)) != label:
            problem = f"is spelt nearly like {show(twin)}, but counts as another experiment."
            track.table.warn(column, 0, problem)
    return experiments


def _groups(table: Table, column: str) -> dict[Any, Any]:
    cells = table.columns[column]
    labels = pd.Series([unicodedata.normalize("NFC", cell).strip() for cell in cells], dtype=object)
    if (blank := (labels == "").to_numpy()).any():
        problem = "leaves the row in no experiment. Fill the label down to every row."
        raise table.error(column, blank, problem)
    if table.code_page_doubt and not "".join(labels).isascii():
        message = f"{table.source}: the experiments' names may be garbled."
        table.log.warnings.append(message + table.code_page_doubt)
    groups = labels.groupby(labels, sort=False).indices
    if len(groups) > limits.EXPERIMENTS:
        problem = f"{len(groups):,} experiments, and the limit is {limits.EXPERIMENTS:,}."
        raise FileError(f"{table.source}: {problem} Is {show(column)} the right column?")
    return groups
