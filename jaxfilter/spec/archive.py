"""Versioned files of arrays: a NumPy archive with a JSON header, and no pickles."""

import contextlib
import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxfilter.spec.atomic import replacing

_HEADER = "header"
# What NumPy, json and zipfile raise for a file that is damaged or of another kind.
_DAMAGE = (
    ValueError, LookupError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error
)  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Archive:
    """One kind of file.

    Attributes:
        kind: The header's `kind`, which tells this kind of file from the others.
        format: The header's `format`: the version that is written, and the newest that is read.
        title: What an error calls such a file, such as "a saved filter state".
        remedy: What an error advises when a file cannot be read.
    """

    kind: str
    format: int
    title: str
    remedy: str = ""

    def write(self, path: str | os.PathLike, arrays: Mapping[str, Any], **header: Any) -> None:
        """Write the file whole or not at all. `header` holds further fields of the JSON header."""
        text = json.dumps({"kind": self.kind, "format": self.format} | header)
        with replacing(path) as file:
            np.savez(file, allow_pickle=False, **{_HEADER: text, **arrays})

    @contextlib.contextmanager
    def reading(self, path: str | os.PathLike) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """The header and the arrays. In the block, a missing or malformed one counts as damage."""
        content = io.BytesIO(Path(path).read_bytes())
        try:
            with np.lib.npyio.NpzFile(content) as archive:
                header = json.loads(str(archive[_HEADER]))
                if header["kind"] != self.kind or header["format"] < 1:
                    raise ValueError(f"Its header is {header}.")
                if header["format"] <= self.format:
                    yield header, {name: archive[name] for name in archive if name != _HEADER}
                    return
        except _DAMAGE as error:
            message = f"{path} is not {self.title}, or it is damaged. {self.remedy}"
            raise ValueError(message.rstrip()) from error
        raise ValueError(
            f"{path} has format {header['format']}, and this jaxfilter reads format "
            f"{self.format}. Upgrade it."
        )
