"""Which rows below the column names are data."""

import re
from collections.abc import Iterable

import numpy as np

from jaxfilter.files.data.cells import is_blank, is_number
from jaxfilter.files.data.table import Mask, Name, Table, row_list
from jaxfilter.files.data.words import is_censored
from jaxfilter.files.errors import FileError
from jaxfilter.files.options import ReadOptions
from jaxfilter.spec.messages import Diagnosis

_MOST_TEXT_ROWS = 10


def without_skipped(body: Table, positions: Iterable[int], options: ReadOptions) -> Table:
    """Apply `skip_rows`. It counts from the end among the rows that fill one of `positions`."""
    if not options.skip_rows:
        return body
    filled = body.rows[_filled(body, positions)]
    last = body.rows[-1] if len(body.rows) else 0
    for row in options.skip_rows:
        if row > last or -row > len(filled):
            raise FileError(f"{body.source}: skip_rows has {row}, but there is no such row.")
    skipped = np.isin(body.rows, [row if row > 0 else filled[row] for row in options.skip_rows])
    if skipped.any():
        body.log.notes.append(f"Skipped {row_list(body.rows[skipped])}, as skip_rows asks.")
    return body.take(np.flatnonzero(~skipped))


def data_rows(table: Table) -> Table:
    """Leave out empty rows and the rows of words at either end; refuse broken rows."""
    keep = _filled(table, table.columns)
    _skip_words(table, keep)
    table = table.take(np.flatnonzero(keep))
    if table.length_sign is not None:
        _check_lengths(table, table.length_sign)
    return table


def _filled(table: Table, names: Iterable[Name]) -> Mask:
    empty = np.arange(len(table.rows))
    for name in names:
        empty = empty[is_blank(table.columns[name][empty])]
    filled = np.ones(len(table.rows), dtype=bool)
    filled[empty] = False
    return filled if table.length_sign is None else filled | (table.length_sign > 0)


def _skip_words(table: Table, keep: np.ndarray) -> None:
    """Units and footers hold neither a time nor a number; nor does a repeat of the names."""
    time = table.time_columns[0]
    if table.columns[time].dtype != object:
        return

    def is_words(index: int) -> bool:
        cell = table.columns[time][index].strip()
        is_time = re.search(r"\d", cell) and not cell.startswith("# ")
        cells = [column[index] for column in table.columns.values()]
        is_sample = any(is_number(c) or (not cell and is_censored(str(c))) for c in cells)
        return not is_time and not is_sample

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
