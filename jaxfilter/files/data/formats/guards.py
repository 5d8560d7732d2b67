"""Guards around the libraries that unpack files: a limit on size, and errors that name the file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from jaxfilter.files import limits
from jaxfilter.files.errors import FileError, show


class Allowance:
    """The bytes that one file may still unpack to, in all its members and layers together."""

    def __init__(self) -> None:
        self.left = limits.DATA_FILE_BYTES

    def check(self, source: str, size: int) -> None:
        if size > self.left:
            limit = f"{limits.DATA_FILE_BYTES / 2**20:g} MiB"
            raise FileError(f"{source}: unpacked, it is larger than the limit of {limit}.")

    def spend(self, source: str, size: int) -> None:
        self.check(source, size)
        self.left -= size

    def read(self, source: str, stream: IO[bytes]) -> bytes:
        blocks = []
        while block := stream.read(min(2**24, self.left + 1)):
            self.spend(source, len(block))
            blocks.append(block)
        return b"".join(blocks)


@contextmanager
def blaming(source: str, what: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a `FileError`."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(style|extension)", module="openpyxl")
            yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        raise FileError(
            f"{source}: this is not a sound {what} ({show(str(error), 100)}). "
            "Save it again, or as CSV."
        ) from None
