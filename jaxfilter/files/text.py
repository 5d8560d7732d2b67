"""From a path to text: the one place that reads bytes and works out their encoding."""

import codecs
import io
import os
import sys
from collections.abc import Iterable
from typing import IO

from jaxfilter.files.errors import FileError, show

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gbk", "cp949", "cp950", "mac_roman", "cp850"),
)


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """Read a file or a pipe of at most `limit` bytes."""
    try:
        with open(path, "rb") as file:
            return _read(file, str(path), limit, os.fstat(file.fileno()).st_size)
    except OSError as error:
        raise FileError(f"{path}: cannot read the file: {error.strerror}.") from None


def read_text(path: str | os.PathLike[str], limit: int) -> str:
    """Read a file that must be Unicode."""
    raw = read_bytes(path, limit)
    if (text := decode(raw, str(path))) is None:
        line = raw.decode(errors="replace").split("\ufffd")[0].count("\n") + 1
        raise FileError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.")
    return text


def read_standard_input(limit: int) -> bytes:
    if sys.stdin is None or sys.stdin.isatty():
        raise FileError("'-' means standard input, but nothing is piped to it.")
    # Notebooks and tests may put a stream of text in its place.
    stream = getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read(limit + 1).encode())
    return _read(stream, "standard input", limit, 0)


def _read(stream: IO[bytes], name: str, limit: int, stated_size: int) -> bytes:
    blocks, size = [], 0
    while max(size, stated_size) <= limit:
        if not (block := stream.read(2**24)):
            return b"".join(blocks)
        blocks.append(block)
        size += len(block)
    raise FileError(f"{name}: the file is larger than the limit of {limit / 2**20:g} MiB.")


def decode(raw: bytes, name: str, encoding: str | None = None) -> str | None:
    """Decode by the given or marked encoding, else as UTF-8. None means some other code page."""
    encoding = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is None and b"\0" not in raw:
            return None
        raise FileError(f"{name}: this is not {encoding or 'plain'} text ({error}).") from None
    except LookupError:
        raise FileError(f"Unknown encoding {show(encoding)}. Try 'utf-8' or 'cp1252'.") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileError(f"{name}, line {line}: a zero byte, so the file is damaged or is not text.")
    return text.lstrip("\ufeff")


def decode_code_page(raw: bytes, names: Iterable[str]) -> tuple[str, str]:
    """Decode with the code page in which most of `names` appear; return the text and the page.

    Digits and separators are the same in all of them, so a wrong choice changes no number.
    """
    non_ascii = [name.casefold() for name in names if not name.isascii()]

    def score(page: str) -> int:
        head = raw[: 2**18].decode(page, "replace").casefold()
        return sum(name in head for name in non_ascii)

    page = max(_CODE_PAGES, key=score) if non_ascii else _CODE_PAGES[0]
    # Escapes keep apart two labels that differ only in bytes which the page lacks.
    return raw.decode(page, "backslashreplace"), page


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
