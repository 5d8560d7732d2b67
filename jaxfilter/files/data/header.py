"""Finding the row of column names, and the wanted columns in it."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfilter.files import limits
from jaxfilter.files.data.columns import Wanted
from jaxfilter.files.data.table import Cells, Log, Table
from jaxfilter.files.errors import FileError, listing, show, suggest
from jaxfilter.files.options import remedy, setting
from jaxfilter.spec.messages import Diagnosis, Message

_TIME_NAMES = ("time", "t", "timestamp", "datetime", "date", "year", "day")
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")


@dataclass(frozen=True)
class Candidate:
    """A row that may be the header, split with one separator or taken from one sheet."""

    where: str
    row: int
    cells: Sequence[str]
    separator: str = ""

    @property
    def place(self) -> str:
        return f"{self.where}, row {self.row}" if self.row else self.where


@dataclass(frozen=True)
class Header:
    candidate: Candidate
    positions: dict[str, int]
    time_columns: tuple[str, ...]

    def table(self, columns: dict[str, Cells], rows: np.ndarray, log: Log, **more: Any) -> Table:
        headers = {name: self.candidate.cells[i].strip() for name, i in self.positions.items()}
        return Table(self.candidate.where, columns, headers, self.time_columns, rows, log, **more)


class HeaderNotFound(FileError):
    """No row has all the required columns."""


def find_header(candidates: Iterable[Candidate], wanted: Wanted, source: str, log: Log) -> Header:
    """The first candidate that has every required column."""
    required = list(dict.fromkeys([*wanted.time, *wanted.required]))
    best: tuple[Candidate, list[str]] | None = None
    best_score = (-1, False)
    for candidate in candidates:
        if len(candidate.cells) > limits.COLUMNS:
            problem = f"{len(candidate.cells):,} columns, and the limit is {limits.COLUMNS:,}."
            raise FileError(f"{candidate.place}: {problem}")
        matched = _match(candidate.cells, wanted.names)
        absent = [name for name in required if name not in matched]
        filled = sum(bool(cell.strip()) for cell in candidate.cells)
        if not absent and (filled > 1 or (filled and _is_only_time(candidate, wanted))):
            return _header(candidate, matched, wanted, log)
        if filled and (score := (len(required) - len(absent), filled > 1)) > best_score:
            best, best_score = (candidate, absent), score
    if best is None:
        raise HeaderNotFound(f"{source}: found no table. Expected the columns {listing(required)}.")
    candidate, absent = best
    cells = [cell.strip() for cell in candidate.cells if cell.strip()]
    if not absent:
        raise HeaderNotFound(f"{candidate.place}: there is no time column beside {listing(cells)}.")
    others = [cell for cell in cells if cell not in required]
    name_it = 'column = "..." in its entry in the model file'
    if absent[0] in (*wanted.time, wanted.experiment):
        name_it = setting("time_column" if absent[0] in wanted.time else "experiment", '"..."')
    cause = f"{candidate.place}: no column {listing(absent)} among {listing(cells, 30)}."
    template = "If the file calls it something else, set {}."
    if candidate.separator and len(absent) == len(required):
        template += (
            f" The names must be in the first {limits.HEADER_SEARCH_ROWS} rows, or else set "
            "header_row; for an unusual separator or encoding, set those options."
        )
    raise HeaderNotFound(Diagnosis(cause + suggest(absent[0], others), Message(template, name_it)))


def _is_only_time(candidate: Candidate, wanted: Wanted) -> bool:
    """A table of times alone will do where nothing else is required."""
    is_named = bool(wanted.time) or _loose(_bare("".join(candidate.cells))) in _TIME_NAMES
    return is_named and not wanted.required


def _loose(name: str) -> str:
    return re.sub(r"[\s_#'\u200b\ufeff-]+", "", unicodedata.normalize("NFKC", name)).casefold()


def _bare(name: str) -> str:
    return _UNIT.sub("", unicodedata.normalize("NFKC", name[:200]).strip())


def _match(cells: Sequence[str], names: list[str]) -> dict[str, list[int]]:
    """Exact names claim their columns first, so that `T` never takes the column of `t`."""
    steps: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
        (str.strip, str.strip),
        (_bare, str.strip),
        (_loose, _loose),
        (lambda cell: _loose(_bare(cell)), _loose),
    ]
    matched: dict[str, list[int]] = {}
    for of_cell, of_name in steps:
        claimed = {i for positions in matched.values() for i in positions}
        free: dict[str, list[int]] = {}
        for i, cell in enumerate(cells):
            if i not in claimed and (key := of_cell(cell)):
                free.setdefault(key, []).append(i)
        matched |= {n: free[of_name(n)] for n in names if n not in matched and of_name(n) in free}
    return matched


def _header(
    candidate: Candidate, matched: dict[str, list[int]], wanted: Wanted, log: Log
) -> Header:
    cells = [cell.strip() for cell in candidate.cells]
    positions: dict[str, int] = {}
    owners: dict[int, str] = {}
    for name, matches in matched.items():
        if len(matches) > 1:
            which = " and ".join(f"{i + 1} ({show(cells[i])})" for i in matches[:4])
            raise FileError(
                f"{candidate.place}: columns {which} could each be {show(name)}. Rename one."
            )
        index = positions[name] = matches[0]
        if (owner := owners.setdefault(index, name)) != name:
            problem = f"the column {show(cells[index])} could be {show(owner)} or {show(name)}."
            raise FileError(f"{candidate.place}: {problem} Spell the names as the model does.")
        if cells[index] != name:
            log.notes.append(f"Read the column {show(cells[index])} as {show(name)}.")
    if wanted.time:
        return Header(candidate, positions, wanted.time)
    likely = [i for i, c in enumerate(cells) if i not in owners and _loose(_bare(c)) in _TIME_NAMES]
    if len(likely) != 1:
        choices = listing([cells[i] for i in likely] or filter(None, cells))
        advice = remedy("Set {}.", "time_column", '"..."', '["Date", "Time"]')
        raise FileError(Diagnosis(f"{candidate.place}: which of {choices} is the time?", advice))
    name = cells[likely[0]]
    log.notes.append(f"Took the column {show(name)} as the time.")
    return Header(candidate, positions | {name: likely[0]}, (name,))
