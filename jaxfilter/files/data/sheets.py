"""Tables whose cells already have types: xlsx workbooks and pandas frames."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from openpyxl.utils import column_index_from_string

from jaxfilter.files import limits
from jaxfilter.files.data.columns import Wanted
from jaxfilter.files.data.header import Candidate, Header, HeaderNotFound, find_header
from jaxfilter.files.data.table import Cells, Log, Number, Table
from jaxfilter.files.errors import FileError, listing, show, suggest
from jaxfilter.files.options import ReadOptions, remedy
from jaxfilter.spec.messages import Diagnosis

_UNCALCULATED = re.compile(rb"</f>\s*(?:<v\s*/>|<v></v>)?\s*</c>")
_EMPTY_TEXT = re.compile(rb't="str"[^>]*>\s*<f[^>]*>[^<]*</f>\s*(?:<v\s*/>|<v></v>)')
_NOT_AVAILABLE = re.compile(rb' t="e"[^>]*>\s*(?:<f[^>]*>(?:[^<]*</f>)?\s*)?<v>#N/A</v>')
_EXTENT = re.compile(rb'<dimension ref="(?:[A-Z]+[0-9]+:)?([A-Z]{1,3})([0-9]{1,9})"')


def read_frame(frame: pd.DataFrame, wanted: Wanted) -> Table:
    source, log = "the data frame", Log()
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis(frame.columns.get_level_values(-1), axis="columns")
    is_timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
    series = [frame.iloc[:, i] for i in range(frame.shape[1])]
    names = [str(name) for name in frame.columns]
    for level, name in enumerate(frame.index.names):
        if name is None and is_timed:
            name = wanted.time[0] if len(wanted.time) == 1 else "time"
        if name is not None and str(name) not in names:
            names.append(str(name))
            series.append(pd.Series(frame.index.get_level_values(level)))
    header = find_header([Candidate(source, 0, names)], wanted, source, log)
    columns, zone = {}, None
    for name, position in header.positions.items():
        column = series[position]
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        if header.time_columns == (name,) and column.dtype.kind in "Mm":
            if isinstance(column.dtype, pd.DatetimeTZDtype):
                zone, column = column.dt.tz, column.dt.tz_convert(None)
            columns[name] = column.to_numpy()
        elif column.dtype.kind in "fiub" and name != wanted.experiment:
            columns[name] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            columns[name] = _as_text(column.astype(object).where(column.notna(), ""))
    return header.table(columns, np.arange(len(frame)) + 1, log, zone=zone)


def read_workbook(raw: bytes, source: str, wanted: Wanted, options: ReadOptions) -> Table:
    with _blame_workbook(source):
        doubts, only_gaps = _inspect(raw, source)
        book = pd.ExcelFile(io.BytesIO(raw), engine="openpyxl")
    with book:
        sheet, header, log = _find_sheet(book, source, wanted, options)
        with _blame_workbook(source):
            frame = _sheet(book, sheet).iloc[header.candidate.row :]
    log.warnings.extend(doubts)
    if only_gaps:  # pandas does not say which error a cell holds
        frame = frame.where(frame.notna(), "#N/A")
    if len(book.sheet_names) > 1 or header.candidate.row > 1:
        log.notes.append(f"Read the sheet {show(sheet)} from row {header.candidate.row}.")
    columns = {name: _as_text(frame.iloc[:, i]) for name, i in header.positions.items()}
    return header.table(columns, np.arange(len(frame)) + header.candidate.row + 1, log)


@contextmanager
def _blame_workbook(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(style|extension)", module="openpyxl")
            yield
    except (FileError, MemoryError):
        raise
    except Exception as error:  # openpyxl raises whatever its zip and XML readers do
        raise FileError(
            f"{source}: this is not a sound xlsx workbook ({show(str(error), 100)}). "
            "Save it again as xlsx or CSV."
        ) from None


def _inspect(raw: bytes, source: str) -> tuple[list[str], bool]:
    """Apply the limits before pandas unpacks anything.

    Returns any warnings, and whether there are error cells and all of them are #N/A.
    """
    uncalculated = errors = gaps = 0
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.DATA_FILE_BYTES:
            limit = f"{limits.DATA_FILE_BYTES / 2**20:g} MiB"
            raise FileError(f"{source}: unpacked, it is larger than the limit of {limit}.")
        for entry in archive.infolist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", entry.filename):
                continue
            sheet = archive.read(entry)
            if extent := _EXTENT.search(sheet[:10_000]):
                column, row = extent[1].decode(), int(extent[2])
                if column_index_from_string(column) * row > limits.CELLS:
                    raise FileError(
                        f"{source}: a sheet reaches cell {column}{row}, and the limit is "
                        f"{limits.CELLS:,} cells. Delete the stray rows and columns."
                    )
            uncalculated += len(_UNCALCULATED.findall(sheet)) - len(_EMPTY_TEXT.findall(sheet))
            errors += sheet.count(b' t="e"')
            gaps += len(_NOT_AVAILABLE.findall(sheet))
    message = (
        f"{source}: {uncalculated:,} formula(s) have no stored result, and count as empty cells. "
        "Open the workbook in a spreadsheet program and save it."
    )
    return [message] if uncalculated > 0 else [], 0 < errors == gaps


def _sheet(book: pd.ExcelFile, name: str, rows: int | None = None) -> pd.DataFrame:
    # Without the NA filter an empty cell is "", and NaN is left to mean an error value.
    return pd.read_excel(book, name, header=None, dtype=object, na_filter=False, nrows=rows)


def _find_sheet(
    book: pd.ExcelFile, source: str, wanted: Wanted, options: ReadOptions
) -> tuple[str, Header, Log]:
    names = [str(name) for name in book.sheet_names]
    if options.sheet is not None:
        if options.sheet not in names:
            hint = suggest(options.sheet, names, "The sheets are")
            raise FileError(f"{source}: there is no sheet {show(options.sheet)}.{hint}")
        names = [options.sheet]
    matches, everything = [], []
    for name in names:
        with _blame_workbook(source):
            top = _sheet(book, name, options.header_row or limits.HEADER_SEARCH_ROWS)
        candidates = [
            Candidate(f"{source}, sheet {show(name)}", row, [_text(cell) for cell in cells])
            for row, cells in enumerate(top.to_numpy(), 1)
            if options.header_row in (None, row)
        ]
        everything += candidates
        try:
            matches.append((name, find_header(candidates, wanted, source, log := Log()), log))
        except HeaderNotFound:
            continue
    if not matches:
        find_header(
            everything, wanted, source, Log()
        )  # raises, naming the closest row of any sheet
    if len(matches) > 1:
        cause = (
            f"{source}: the sheets {listing(name for name, *_ in matches)} all have the columns."
        )
        raise FileError(Diagnosis(cause, remedy("Set {}.", "sheet", show(matches[0][0]))))
    return matches[0]


def _as_text(column: pd.Series) -> Cells:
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
