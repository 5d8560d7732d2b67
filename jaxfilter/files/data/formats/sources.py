"""Opening a source. Its first bytes tell its format, whatever its name."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from jaxfilter.files import limits
from jaxfilter.files.data.columns import Wanted
from jaxfilter.files.data.formats.binary import read_matlab, read_parquet
from jaxfilter.files.data.formats.delimited import Delimited
from jaxfilter.files.data.formats.frame import Frame
from jaxfilter.files.data.formats.guards import Allowance, blaming
from jaxfilter.files.data.formats.sheet import Sheet
from jaxfilter.files.data.formats.workbook import open_workbook
from jaxfilter.files.errors import FileError, show, suggest
from jaxfilter.files.text import read_bytes, read_standard_input

_COMPRESSED = {b"\x1f\x8b": gzip, rb"BZh.1AY&SY": bz2, b"\xfd7zXZ\0": lzma}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"\x89HDF": "an HDF5 file",
    b"TDSm": "a TDMS file",
    b"7z\xbc\xaf": "a 7z archive",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
}
_OF_WORKBOOK = re.compile(r"\[Content_Types\]\.xml$|xl/worksheets/")
_DATA_SUFFIXES = ".csv .tsv .tab .txt .dat .lvm .xlsx .xlsm .parquet .mat .gz .bz2 .xz .zip".split()


def is_standard_input(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and os.fspath(source) == "-"


def open_source(source: Any, name: str, wanted: Wanted) -> list[Sheet]:
    """The sheets of a path, a frame or standard input, which messages call `name`."""
    if isinstance(source, pd.DataFrame):
        return [Frame(source, name, *wanted.time[: len(wanted.time) == 1])]
    limit = limits.DATA_FILE_BYTES
    raw = read_standard_input(limit) if is_standard_input(source) else read_bytes(source, limit)
    return _sheets(raw, name, wanted, wanted.options.member, Allowance(), 0)


def _sheets(
    raw: bytes, source: str, wanted: Wanted, member: str | None, allowance: Allowance, depth: int
) -> list[Sheet]:
    if depth > limits.PACKING:
        raise FileError(f"{source}: it is packed more than {limits.PACKING} times over.")
    for signature, library in _COMPRESSED.items():
        if re.match(signature, raw):
            with blaming(source, "compressed file"), library.open(io.BytesIO(raw)) as stream:
                unpacked = allowance.read(source, stream)
            return _sheets(unpacked, source, wanted, member, allowance, depth + 1)
    sheets: list[Sheet] = []
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with blaming(source, "xlsx workbook or zip archive"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
        entries = [entry for entry in archive.infolist() if entry.file_size]
        if any(_OF_WORKBOOK.match(entry.filename) for entry in entries):
            allowance.spend(source, sum(entry.file_size for entry in entries))
            return open_workbook(raw, source, wanted.options)
        for entry in _members(entries, source, member):
            inner = f"{source}, member {show(entry.filename)}"
            if entry.flag_bits & 1:
                raise FileError(f"{inner}: it has a password. Unpack it first.")
            with blaming(inner, "member of a zip archive"), archive.open(entry) as stream:
                unpacked = allowance.read(inner, stream)
            for sheet in _sheets(unpacked, inner, wanted, None, allowance, depth + 1):
                sheet.choice = sheet.choice or ("member", entry.filename)
                sheets.append(sheet)
        return sheets
    if raw.startswith(b"PAR1\x15"):
        return open_source(read_parquet(raw, source, allowance), source, wanted)
    if raw.startswith(b"MATLAB") and raw[126:128] in (b"IM", b"MI") and b"\0" in raw[124:126]:
        for name, frame in read_matlab(raw, source, member, allowance).items():
            sheets.append(Frame(frame, f"{source}, {name}"))
            sheets[-1].choice = ("member", name.partition(".")[0])
        return sheets
    for signature, what in _REFUSED.items():
        if re.match(signature, raw):
            raise FileError(f"{source}: this is {what}. Save the table as CSV, TSV or xlsx.")
    return [Delimited(raw, source, wanted)]


def _members(
    entries: list[zipfile.ZipInfo], source: str, member: str | None
) -> list[zipfile.ZipInfo]:
    """The files of a zip archive that may be tables."""
    paths = {entry: PurePosixPath(entry.filename) for entry in entries}
    if {"mimetype", "content.xml"} <= {entry.filename for entry in entries}:
        raise FileError(f"{source}: this is an OpenDocument file. Save it as CSV or xlsx.")
    # macOS adds a hidden twin of each file.
    visible = [entry for entry, path in paths.items() if not path.name.startswith((".", "~$"))]
    if member is not None:
        chosen = [entry for entry in visible if member in (entry.filename, paths[entry].name)]
        if not chosen:
            hint = suggest(member, (entry.filename for entry in visible), "The members are")
            raise FileError(f"{source}: there is no member {show(member)}.{hint}")
        return chosen
    tables = [entry for entry in visible if paths[entry].suffix.lower() in _DATA_SUFFIXES]
    chosen = tables or visible
    if not 0 < len(chosen) <= limits.MEMBERS:
        problem = f"holds {len(chosen):,} files, and it must be from 1 to {limits.MEMBERS:,}"
        raise FileError(f"{source}: the archive {problem}.")
    return chosen
