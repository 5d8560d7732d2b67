"""The file of a saved on-line filter: a NumPy archive with a JSON header, and no pickles."""

import json
import os
import zipfile
from typing import Any

import numpy as np

from jaxfilter.spec.atomic import replacing

KIND, FORMAT = "jaxfilter filter state", 1


def write(path: str | os.PathLike, identity: dict[str, Any], arrays: dict[str, Any]) -> None:
    header = np.array(json.dumps({"kind": KIND, "format": FORMAT} | identity))
    host = {name: np.asarray(array) for name, array in arrays.items()}
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, header=header, **host)


def read(path: str | os.PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            arrays = dict(np.lib.npyio.NpzFile(file))
            header = json.loads(str(arrays.pop("header")))
            version = header["format"] if header["kind"] == KIND else None
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            header, arrays, version = {}, {}, None
    if version is None:
        raise ValueError(f"{path} is not a saved filter state, or it is damaged.")
    if version != FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this jaxfilter reads format {FORMAT}. Upgrade it."
        )
    return header, arrays
