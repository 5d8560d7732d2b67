"""Which rows below the column names are data."""

import re

import numpy as np

from jaxfilter.files.data.cells import is_blank, is_number
from jaxfilter.files.data.table import Table, row_list
from jaxfilter.files.errors import FileError
from jaxfilter.files.options import ReadOptions
from jaxfilter.spec.messages import Diagnosis

_MOST_TEXT_ROWS = 10


def data_rows(table: Table, options: ReadOptions) -> Table:
    """Leave out empty rows, `skip_rows`, and rows of words at either end; refuse broken rows."""
    empty = np.flatnonzero(is_blank(table.columns[table.time_columns[0]]))
    for cells in table.columns.values():
        empty = empty[is_blank(cells[empty])]
    keep = np.ones(len(table.rows), dtype=bool)
    keep[empty] = False
    if table.length_sign is not None:
        keep |= table.length_sign > 0
    _skip_on_request(table, keep, options)
    _skip_words(table, keep)
    table = table.take(np.flatnonzero(keep))
    if not len(table.rows):
        raise FileError(f"{table.source}: there are column names, but no rows of data.")
    if table.length_sign is not None:
        _check_lengths(table, table.length_sign)
    return table


def _skip_on_request(table: Table, keep: np.ndarray, options: ReadOptions) -> None:
    filled = table.rows[keep]
    last = table.rows[-1] if len(table.rows) else 0
    for row in options.skip_rows:
        if row > last or -row > len(filled):
            raise FileError(f"{table.source}: skip_rows has {row}, but there is no such row.")
    skipped = np.isin(table.rows, [row if row > 0 else filled[row] for row in options.skip_rows])
    if skipped.any():
        keep &= ~skipped
        table.log.notes.append(f"Skipped {row_list(table.rows[skipped])}, as skip_rows asks.")


def _skip_words(table: Table, keep: np.ndarray) -> None:
    """Units and footers hold neither a time nor a number; nor does a repeat of the names."""
    time = table.time_columns[0]
    if table.columns[time].dtype != object:
        return

    def is_words(index: int) -> bool:
        cell = table.columns[time][index].strip()
        is_time = re.search(r"\d", cell) and not cell.startswith("# ")
        return not is_time and not any(is_number(c[index]) for c in table.columns.values())

    words = table.columns[time] == table.headers[time]
    for name, cells in table.columns.items():
        words[words] = [str(cell).strip() == table.headers[name] for cell in cells[words]]
    indices = np.flatnonzero(keep)
    for end in (indices[:_MOST_TEXT_ROWS], indices[::-1][:_MOST_TEXT_ROWS]):
        for index in end:
            if not is_words(index):
                break
            words[index] = True
    if (words := words & keep).any():
        keep &= ~words
        table.log.notes.append(f"Skipped {row_list(table.rows[words])}: words, such as units.")


def _check_lengths(table: Table, length_sign: np.ndarray) -> None:
    if len(long := table.rows[length_sign > 0]):
        cause = (
            f"{table.source}, {row_list(long)}: more cells than column names, so the cells "
            f"cannot be told apart. A cell that holds the separator {table.separator!r}, such as "
            "a number with a decimal comma, needs quotation marks."
        )
        advice = table.skipping(length_sign > 0, "To leave a row out, set {}.")
        raise FileError(Diagnosis(cause, advice))
    if len(short := table.rows[length_sign < 0]):
        message = f"{table.source}, {row_list(short)}: fewer cells than column names."
        if table.separator == " ":
            raise FileError(f"{message} Between spaces, write a missing value as NA.")
        table.log.warnings.append(f"{message} The last cells count as empty.")
