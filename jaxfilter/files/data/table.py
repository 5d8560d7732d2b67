"""The cells of the wanted columns, before they are taken for numbers or times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxfilter.files.errors import FileError, show
from jaxfilter.files.options import remedy
from jaxfilter.spec.messages import Diagnosis, Message

Cells = Shaped[np.ndarray, " rows"]  # str objects; or a frame's own numbers, dates or durations
Mask = Bool[np.ndarray, " rows"]
Values = Float[np.ndarray, " rows"]
Name = str | int  # of a column: what the model calls it, or else its position
Where = int | np.integer | np.ndarray  # the index of a row, or a mask of rows


class Number(str):
    """A cell stored as a number, so its point is a decimal point whatever the text cells use."""


@dataclass
class Log:
    """What the reader did. Warnings are the part that may have changed a result."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Table:
    """Columns by the name asked for, with what a message needs to point at a cell."""

    source: str
    columns: dict[Name, Cells]
    rows: Int[np.ndarray, " rows"]  # as a spreadsheet numbers them
    log: Log
    headers: dict[Name, str] = field(default_factory=dict)  # as the file spells them
    time_columns: tuple[int, ...] = ()

    # What the format knows.
    separator: str | None = None
    length_sign: Int[np.ndarray, " rows"] | None = None  # the sign of cells minus names
    zones: dict[Name, Any] = field(default_factory=dict)  # of date-times that are held in UTC
    code_page_doubt: str = ""  # what to say if text that is not ASCII matters

    # What the layout knows.
    time_unit: float | None = None  # in seconds, once the times are multiplied by `time_factor`
    time_factor: float = 1.0
    has_unread_dates: bool = False
    is_long: bool = False
    is_unordered: bool = False

    def select(self, positions: Mapping[str, int], time: Sequence[int]) -> "Table":
        """From columns that are named by position, a table of the named ones and their time."""
        old = {**{position: position for position in time}, **positions}
        return replace(
            self,
            columns={name: self.columns[key] for name, key in old.items()},
            headers={name: self.headers[key] for name, key in old.items()},
            zones={name: self.zones.get(key) for name, key in old.items()},
            time_columns=tuple(time),
        )

    def at_rows(self, rows: np.ndarray) -> "Table":
        """The rows with these numbers."""
        return self.take(np.searchsorted(self.rows, rows))

    def take(self, index: np.ndarray | slice) -> "Table":
        columns = {name: cells[index] for name, cells in self.columns.items()}
        length_sign = None if self.length_sign is None else self.length_sign[index]
        return replace(self, columns=columns, rows=self.rows[index], length_sign=length_sign)

    def about(self, name: Name, where: Where, problem: str, advice: str = "") -> str:
        """A message on one cell, or the first of a mask. `problem` follows the cell's value."""
        count = int(where.sum()) if isinstance(where, np.ndarray) else 1
        index = int(where.argmax()) if isinstance(where, np.ndarray) else int(where)
        names = self.time_columns if name in self.time_columns else (name,)
        cell = " ".join(str(self.columns[name][index]).strip() for name in names).strip()
        more = f" (and {count - 1:,} more)" if count > 1 else ""
        cause = (
            f"{self.source}, row {self.rows[index]}, column {show(self.headers[name])}: "
            f"{show(cell) if cell else 'an empty cell'}{more} {problem}"
        )
        return Diagnosis(cause, advice) if advice else cause

    def skipping(self, where: Where, template: str = "To leave the row out, set {}.") -> Message:
        """The advice to skip one row, or the first of a mask."""
        index = where.argmax() if isinstance(where, np.ndarray) else where
        return remedy(template, "skip_rows", f"[{self.rows[index]}]")

    def error(self, name: Name, where: Where, problem: str, advice: str = "") -> FileError:
        return FileError(self.about(name, where, problem, advice))

    def warn(self, name: Name, where: Where, problem: str, advice: str = "") -> None:
        self.log.warnings.append(self.about(name, where, problem, advice))


def row_list(rows: "np.ndarray | list[int]") -> str:
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"
