"""Parquet and MATLAB files, as frames. Their libraries load only when such a file is met."""

import importlib
import io
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfilter.files import limits
from jaxfilter.files.data.formats.guards import Allowance, blaming
from jaxfilter.files.errors import FileError, listing, show, suggest

_Variable = tuple[tuple[str, ...], Any]  # the names of the enclosing structs and its own; its value
_COMPRESSED_ELEMENT = 15
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def read_parquet(raw: bytes, source: str, allowance: Allowance) -> pd.DataFrame:
    parquet = _extra("pyarrow.parquet", "parquet", f"{source}: this is a Parquet file")
    with blaming(source, "Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(raw))
        about = file.metadata
        _check_cells(source, about.num_rows * about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        allowance.check(source, sum(group.total_byte_size for group in groups))
        # Repeated values are stored once, so the true size shows only as they are decoded.
        batches = []
        for batch in file.iter_batches(batch_size=1024):
            allowance.spend(source, batch.nbytes)
            batches.append(batch)
        table = importlib.import_module("pyarrow").Table.from_batches(batches, file.schema_arrow)
        return table.to_pandas()


def read_matlab(
    raw: bytes, source: str, member: str | None, allowance: Allowance
) -> dict[str, pd.DataFrame]:
    """A frame for each struct, and for the plain variables; one for each length of vector in it.

    Vectors of different lengths are never laid side by side, so each needs a time of its length.
    """
    with blaming(source, "MATLAB file"):
        load = _variables_of_version_7_3 if raw.startswith(b"MATLAB 7.3") else _variables
        variables = list(load(raw, source, allowance))
    names = list(dict.fromkeys(path[0] for path, _ in variables))
    if member is not None:
        if member not in names:
            hint = suggest(member, names, "The variables are")
            raise FileError(f"{source}: there is no variable {show(member)}.{hint}")
        variables = [(path, value) for path, value in variables if path[0] == member]
    groups: dict[tuple[str, int], dict[tuple[str, str], np.ndarray]] = {}
    for (*structs, name), value in variables:
        for label, column in _columns(name, value):
            group = groups.setdefault((".".join(structs), len(column)), {})
            group[structs[-1] if structs else "", label] = column
    if not groups:
        raise FileError(
            f"{source}: found no numeric vectors{' in ' * bool(names)}{listing(names)}. MATLAB's "
            "table, timetable and datetime objects cannot be read outside it: export them with "
            "writetable or parquetwrite, or save plain vectors or a struct of them."
        )
    _check_cells(source, sum(length * len(group) for (_, length), group in groups.items()))
    return {
        path or f"vectors of length {length}": pd.DataFrame(group)
        for (path, length), group in sorted(groups.items(), key=lambda item: item[0][1])
    }


def _columns(name: str, value: Any) -> list[tuple[str, np.ndarray]]:
    """A vector is a column. The columns of a matrix `y` are `y_1`, `y_2` and so on."""
    array = np.squeeze(value)
    if array.dtype == object and all(isinstance(item, str) for item in array.flat):
        array = array.astype(str)
    if array.dtype.kind not in "fiubU" or not array.size or array.ndim > 2:
        return []
    if array.ndim < 2:
        return [(name, np.atleast_1d(array))]
    return [(f"{name}_{k}", column) for k, column in enumerate(array.T[: limits.COLUMNS], 1)]


def _variables(raw: bytes, source: str, allowance: Allowance) -> Iterator[_Variable]:
    from scipy.io import loadmat

    # SciPy unpacks without a limit, so each compressed variable is measured first.
    start, order = 128, "<" if raw[126:128] == b"IM" else ">"
    while start + 8 <= len(raw):
        kind, size = struct.unpack_from(f"{order}II", raw, start)
        pending, stream = raw[start + 8 : start + 8 + size], zlib.decompressobj()
        while kind == _COMPRESSED_ELEMENT and (block := stream.decompress(pending, 2**24)):
            allowance.spend(source, len(block))
            pending = stream.unconsumed_tail
        start += 8 + size
    for path, value in _leaves(loadmat(io.BytesIO(raw), simplify_cells=True)):
        # A cell array of text comes as a list.
        is_text = isinstance(value, list) and all(isinstance(item, str) for item in value)
        yield path, np.asarray(value if is_text or not isinstance(value, list) else [])


def _variables_of_version_7_3(raw: bytes, source: str, allowance: Allowance) -> Iterator[_Variable]:
    h5py = _extra("h5py", "matlab", f"{source}: this is a MATLAB 7.3 file")

    def is_inside(group: Any, name: str) -> bool:
        return isinstance(group.get(name, getlink=True), h5py.HardLink)

    with h5py.File(io.BytesIO(raw)) as file:
        for path, array in _leaves(file, is_inside):
            kind = np.bytes_(array.attrs.get("MATLAB_class", "")).decode()
            is_numeric = kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in array.attrs
            if is_numeric and not (array.external or array.is_virtual):
                allowance.spend(source, array.nbytes)
                yield path, array[()].T  # MATLAB stores columns first
            else:
                yield path, np.zeros(0)


def _leaves(
    group: Mapping[str, Any], is_inside: Any = None, path: tuple[str, ...] = ()
) -> Iterator[_Variable]:
    """The arrays in nested structs. `is_inside` leaves out links to other files."""
    for name in group:
        if name.startswith(("__", "#")) or (is_inside and not is_inside(group, name)):
            continue
        if isinstance(value := group[name], Mapping):
            yield from _leaves(value, is_inside, (*path, name))
        else:
            yield (*path, name), value


def _check_cells(source: str, cells: int) -> None:
    if cells > limits.CELLS:
        raise FileError(f"{source}: {cells:,} cells, and the limit is {limits.CELLS:,}.")


def _extra(module: str, extra: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        advice = f"needs the extra `{extra}`: pip install 'jaxfilter[{extra}]'"
        raise FileError(f"{what}, which {advice}") from None
