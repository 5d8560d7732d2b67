"""CSV and TSV files. pandas reads the cells; this finds the table and checks its shape."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from jaxfilter.files import limits
from jaxfilter.files.data.columns import Wanted
from jaxfilter.files.data.formats.sheet import ROWS_ABOVE, ROWS_BELOW, Candidate, Sheet, Uses
from jaxfilter.files.data.table import Cells, Log, Name, Table, row_list
from jaxfilter.files.errors import FileError
from jaxfilter.files.options import setting
from jaxfilter.files.text import decode, decode_code_page
from jaxfilter.spec.messages import Message

_SEPARATORS = (",", ";", "\t", "|", " ")
# A line that starts with "#N/A", "#DIV/0!", "#12" or a too narrow cell's "####," is data.
_COMMENT = re.compile(rb"\n *#(?![0-9]|#{3,}[,;\t|]|N/?[AV]\b|[A-Z/0]+[!?])[^\n]*")
_SPACED_COMMENT = re.compile(rb"\n *#+ [^\n]*")


class Delimited(Sheet):
    def __init__(self, raw: bytes, source: str, wanted: Wanted) -> None:
        super().__init__(source)
        self.options = wanted.options
        if (text := decode(raw, source, self.options.encoding)) is None:
            text, page = decode_code_page(raw, wanted.names)
            template = "The file is not UTF-8 and was read as {}; if that is wrong, set {}."
            self.log.notes.append(Message(template, page, setting("encoding", '"..."')))
            self.doubt = " " + self.log.notes[-1]
        self.content = text.encode(errors="replace").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not self.content or self.content.isspace():
            raise FileError(f"{source}: the file is empty.")

    def candidates(self) -> Iterator[Candidate]:
        first = self.options.header_row or 1
        rows = range(first, first + (1 if self.options.header_row else limits.HEADER_SEARCH_ROWS))
        start = max(first - ROWS_ABOVE, 1)
        near = islice(_lines(self.content), start - 1, rows[-1] + ROWS_BELOW)
        lines = dict(enumerate(near, start))

        @cache
        def cells(row: int, separator: str) -> list[str]:
            line = lines.get(row, "")
            if separator == " ":
                line = " ".join(line.lstrip("# ").split())
            try:
                return next(_records([line], separator), [])
            except csv.Error:  # one huge field, so not the right separator
                return []

        def nearby(row: int, separator: str, offset: int) -> list[str]:
            is_comment = offset and lines.get(row + offset, "").lstrip().startswith("# ")
            return [] if is_comment else cells(row + offset, separator)

        separators = [self.options.separator] if self.options.separator else _SEPARATORS
        # A title or a comment can hold the names too, so spaces and comments are the last resort.
        attempts = [(row, separator) for row in rows if row in lines for separator in separators]
        attempts.sort(key=lambda pair: (lines[pair[0]].lstrip().startswith("#"), pair[1] == " "))
        for row, separator in attempts:
            is_last = separator == " " or lines[row].lstrip().startswith("#")
            yield Candidate(row, partial(nearby, row, separator), separator, is_last)

    def read(self, candidate: Candidate, uses: Uses) -> Table:
        try:
            table = _read_body(self.content, self.source, candidate, uses, self.log)
        except (csv.Error, pd.errors.ParserError) as error:
            raise FileError(f"{self.source}: cannot be read as a table ({error}).") from None
        return replace(table, code_page_doubt=self.doubt)


def _records(lines: "Iterator[str] | list[str]", separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _lines(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="\n")


def _read_body(content: bytes, source: str, candidate: Candidate, uses: Uses, log: Log) -> Table:
    top, names, separator = candidate.row, candidate.nearby(0), candidate.separator
    start = sum(map(len, islice(io.BytesIO(content), top)))
    if top > 1:
        log.notes.append(f"The column names are in row {top}; the rows above were not read.")
    body = b"\n" + content[start:]
    # A first column of free text may itself start with "#".
    labels_lead = uses.get(0, "text") == "text"
    body, comments = (_SPACED_COMMENT if labels_lead else _COMMENT).subn(b"\n", body)
    if comments:
        log.notes.append(f"Skipped {comments:,} comment row(s) below the column names.")
    if separator == " ":
        body = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", body))
    body = body[1:]

    # pandas pads short rows and cuts long ones without a word, so count the cells first.
    counts = _count_cells(body, separator, source, top, log)
    rows = np.arange(len(counts)) + top + 1
    named = len(names)
    width = max(named, int(counts.max(initial=0)))
    if width > limits.COLUMNS or width * len(counts) > limits.CELLS:
        raise FileError(
            f"{source}: {len(counts):,} rows of up to {width:,} cells, and the limits are "
            f"{limits.COLUMNS:,} columns and {limits.CELLS:,} cells."
        )
    frame = pd.read_csv(
        io.BytesIO(separator.join(f'"{i}"' for i in range(width)).encode() + b"\n" + body),
        sep=separator,
        usecols=sorted({*uses, *range(named, width)}),
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        index_col=False,
    )
    if len(frame) != len(rows):
        raise FileError(f"{source}: cannot tell where the rows end. Check the quotation marks.")
    columns: dict[Name, Cells] = {i: frame[str(i)].to_numpy() for i in uses}
    spilled = np.zeros(len(rows), dtype=bool)
    for i in range(named, width):
        spilled |= frame[str(i)].str.strip().to_numpy() != ""
    last_name = max(i for i, cell in enumerate(names) if cell.strip())
    # Where every row ends in a separator, a split cell spills into the unnamed last column.
    if named > last_name + 1 and (counts == named).sum() > len(counts) / 2:
        spilled |= counts > named
    # LabVIEW names a last column "Comment", and ends the rows before it.
    last_needed = last_name - (names[last_name].strip() == "Comment" and last_name not in uses)
    signs = np.where(spilled, 1, np.where(counts <= last_needed, -1, 0))
    return Table(source, columns, rows, log, separator=separator, length_sign=signs)


def _count_cells(body: bytes, separator: str, source: str, top: int, log: Log) -> np.ndarray:
    """The number of cells in each row, after a look for quotation marks that swallow rows."""
    if b'"' not in body:
        mark = separator.encode()
        return np.fromiter((line.count(mark) + 1 for line in io.BytesIO(body)), dtype=np.int64)
    # An extra empty line is a row of its own, unless a quotation mark is still open.
    reader = _records(_lines(body.removesuffix(b"\n") + b"\n\n"), separator)
    counts, suspects, line = [], [], 0
    try:
        for record in reader:
            counts.append(len(record))
            if reader.line_num > line + 1 and any(
                cell.partition("\n")[2].count(separator) >= len(record) - 1 for cell in record
            ):
                suspects.append(top + len(counts))
            line = reader.line_num
    except csv.Error:
        counts.append(1)
    if counts[-1]:
        problem = "a quotation mark opens a cell that does not end."
        raise FileError(f"{source}, row {top + len(counts)}: {problem}")
    if suspects:
        log.warnings.append(
            f"{source}, {row_list(suspects)}: a quoted cell runs over lines that look like rows "
            "of data, which were not read as such. Check the quotation marks."
        )
    return np.array(counts[:-1], dtype=np.int64)
