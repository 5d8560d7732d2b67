"""The cells of the wanted columns, before they are taken for numbers or times."""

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
    columns: dict[str, Cells]
    headers: dict[str, str]  # as the file spells them
    time_columns: tuple[str, ...]
    rows: Int[np.ndarray, " rows"]  # as a spreadsheet numbers them
    log: Log
    separator: str | None = None
    length_sign: Int[np.ndarray, " rows"] | None = None  # the sign of cells minus names
    zone: Any = None  # of a frame's date-times, which `columns` holds in UTC

    def take(self, index: np.ndarray | slice) -> "Table":
        columns = {name: cells[index] for name, cells in self.columns.items()}
        length_sign = None if self.length_sign is None else self.length_sign[index]
        return replace(self, columns=columns, rows=self.rows[index], length_sign=length_sign)

    def about(self, name: str, where: Where, problem: str, advice: str = "") -> str:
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

    def error(self, name: str, where: Where, problem: str, advice: str = "") -> FileError:
        return FileError(self.about(name, where, problem, advice))

    def warn(self, name: str, where: Where, problem: str, advice: str = "") -> None:
        self.log.warnings.append(self.about(name, where, problem, advice))


def row_list(rows: "np.ndarray | list[int]") -> str:
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"
