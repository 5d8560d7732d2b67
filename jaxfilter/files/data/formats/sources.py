"""Opening a source. Its first bytes tell its format, whatever its name."""

import bz2
import gzip
import io
import lzma
import os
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

_COMPRESSED = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"\x89HDF": "an HDF5 file",
    b"TDSm": "a TDMS file",
    b"7z\xbc\xaf": "a 7z archive",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}
_DATA_SUFFIXES = ".csv .tsv .tab .txt .dat .lvm .xlsx .xlsm .parquet .mat .gz .bz2 .xz .zip".split()


def is_standard_input(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and os.fspath(source) == "-"


def open_source(source: Any, name: str, wanted: Wanted) -> list[Sheet]:
    """The sheets of a path, a frame or standard input, which messages call `name`."""
    if isinstance(source, pd.DataFrame):
        return [Frame(source, name, *wanted.time[: len(wanted.time) == 1])]
    limit = limits.DATA_FILE_BYTES
    raw = read_standard_input(limit) if is_standard_input(source) else read_bytes(source, limit)
    return _Opener(wanted).sheets(raw, name, wanted.options.member, 0)


class _Opener:
    def __init__(self, wanted: Wanted) -> None:
        self.wanted, self.allowance = wanted, Allowance()

    def sheets(self, raw: bytes, source: str, member: str | None, depth: int) -> list[Sheet]:
        if depth > limits.PACKING:
            raise FileError(f"{source}: it is packed more than {limits.PACKING} times over.")
        for signature, library in _COMPRESSED.items():
            if raw.startswith(signature) and (library is not bz2 or raw[4:10] == b"1AY&SY"):
                with blaming(source, "compressed file"), library.open(io.BytesIO(raw)) as stream:
                    unpacked = self.allowance.read(source, stream)
                return self.sheets(unpacked, source, member, depth + 1)
        if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return self._archive(raw, source, member, depth)
        if raw.startswith(b"PAR1\x15"):
            frame = read_parquet(raw, source, self.allowance)
            return open_source(frame, source, self.wanted)
        if raw.startswith(b"MATLAB") and raw[126:128] in (b"IM", b"MI") and b"\0" in raw[124:126]:
            sheets: list[Sheet] = []
            for name, frame in read_matlab(raw, source, member, self.allowance).items():
                sheets.append(Frame(frame, f"{source}, {name}"))
                sheets[-1].choice = ("member", name.partition(".")[0])
            return sheets
        what = next((what for start, what in _REFUSED.items() if raw.startswith(start)), None)
        if what or raw[257:263] in (b"ustar\0", b"ustar "):
            what = what or "a tar archive"
            raise FileError(f"{source}: this is {what}. Save the table as CSV, TSV or xlsx.")
        return [Delimited(raw, source, self.wanted)]

    def _archive(self, raw: bytes, source: str, member: str | None, depth: int) -> list[Sheet]:
        with blaming(source, "xlsx workbook or zip archive"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
        entries = [entry for entry in archive.infolist() if entry.file_size]
        names = [entry.filename for entry in entries]
        if "[Content_Types].xml" in names or any(n.startswith("xl/worksheets/") for n in names):
            self.allowance.spend(source, sum(entry.file_size for entry in entries))
            return open_workbook(raw, source, self.wanted.options)
        if "mimetype" in names and "content.xml" in names:
            raise FileError(f"{source}: this is an OpenDocument file. Save it as CSV or xlsx.")
        sheets = []
        for entry in _members(entries, source, member):
            inner = f"{source}, member {show(entry.filename)}"
            if entry.flag_bits & 1:
                raise FileError(f"{inner}: it has a password. Unpack it first.")
            with blaming(inner, "member of a zip archive"), archive.open(entry) as stream:
                unpacked = self.allowance.read(inner, stream)
            for sheet in self.sheets(unpacked, inner, None, depth + 1):
                sheet.choice = sheet.choice or ("member", entry.filename)
                sheets.append(sheet)
        return sheets


def _members(
    entries: list[zipfile.ZipInfo], source: str, member: str | None
) -> list[zipfile.ZipInfo]:
    """The files of a zip archive that may be tables."""
    paths = {entry: PurePosixPath(entry.filename) for entry in entries}
    # macOS adds a hidden twin of each file.
    visible = [entry for entry, path in paths.items() if not path.name.startswith((".", "~$"))]
    if member is not None:
        chosen = [entry for entry in visible if member in (entry.filename, paths[entry].name)]
        if not chosen:
            hint = suggest(member, (entry.filename for entry in visible), "The members are")
            raise FileError(f"{source}: there is no member {show(member)}.{hint}")
        return chosen
    chosen = [
        entry for entry in visible if paths[entry].suffix.lower() in _DATA_SUFFIXES
    ] or visible
    if not 0 < len(chosen) <= limits.MEMBERS:
        problem = f"holds {len(chosen):,} files, and it must be from 1 to {limits.MEMBERS:,}"
        raise FileError(f"{source}: the archive {problem}.")
    return chosen
