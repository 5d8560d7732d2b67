"""Writing files whole or not at all, never over an input, and with text that stays text."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from jaxfilter.files.errors import FileError
from jaxfilter.spec.atomic import replacing

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_PLAIN_NUMBER = re.compile(r"[+-][0-9]+(\.[0-9]+)?")


def check_output(path: PathLike, protect: Iterable[PathLike | None] = ()) -> None:
    """Refuse a path that cannot be written or is one of `protect`. Call it before long work."""
    target = Path(os.path.realpath(path))
    for source in protect:
        with suppress(OSError):
            if source is not None and os.path.samefile(source, target):
                raise FileError(f"{path} is an input, and is never replaced. Choose another name.")
    if not os.path.isdir(target.parent):
        raise FileError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    exists = os.path.exists(path)
    if exists and not os.path.isfile(path):
        raise FileError(f"Cannot write {path}: it is a folder or a device, not a file.")
    if not os.access(target.parent, os.W_OK) or (exists and not os.access(target, os.W_OK)):
        raise FileError(f"Cannot write {path}: permission denied.")


@contextmanager
def atomic_write(path: PathLike, protect: Iterable[PathLike | None] = ()) -> Iterator[BinaryIO]:
    """Open a file that takes the name `path` only once it is complete."""
    check_output(path, protect)
    try:
        with replacing(path) as draft:
            yield draft
    except OSError as error:
        raise FileError(f"Cannot write {path}: {error.strerror or error}.") from None


def write_text(path: PathLike, text: str, *, protect: Iterable[PathLike | None] = ()) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"), protect=protect)


def write_bytes(path: PathLike, raw: bytes, *, protect: Iterable[PathLike | None] = ()) -> None:
    with atomic_write(path, protect) as file:
        file.write(raw)


def safe_cell(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _PLAIN_NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def safe_frame(frame: "pd.DataFrame") -> "pd.DataFrame":
    """A copy of `frame` with `safe_cell` applied to its names and its text."""
    safe = frame.rename(columns=safe_cell)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OUS":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(safe_cell).array)
    return safe


def write_csv(
    frame: "pd.DataFrame", path: PathLike, *, protect: Iterable[PathLike | None] = ()
) -> None:
    """Write a frame atomically, as CSV (or TSV, by the suffix) safe for spreadsheets.

    Numbers keep every digit. The index is written unless it is unnamed row numbers. No path in
    `protect` is replaced: pass the files that you read.
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise FileError(f"Cannot write {path}: results are written as text. Name it .csv or .tsv.")
    separator = "\t" if suffix == ".tsv" else ","
    if frame.index.name is not None or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    with atomic_write(path, protect) as file:
        # With this line end, a cell that holds either of its characters is quoted.
        safe_frame(frame).to_csv(file, sep=separator, index=False, lineterminator="\r\n")
