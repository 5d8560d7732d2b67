"""The values that a function reads from outside itself, which compiled code would freeze."""

import functools
import hashlib
import numbers
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxfilter.spec.checks import is_traced

# Beyond this many objects the search gives up, rather than walk a whole application.
_MOST_OBJECTS = 2_000


def digest_of_surroundings(function: Callable) -> str:
    """A digest of the numbers in reach of a function's globals, closure and attributes."""
    digest, seen, pending = hashlib.sha256(), {}, [function]
    home = getattr(getattr(function, "func", function), "__module__", None)
    for value in pending:
        if isinstance(value, numbers.Number | str | None):
            digest.update(f"{value!r},".encode())
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            digest.update(_contents(value))
        elif id(value) not in seen and len(pending) < _MOST_OBJECTS:
            seen[id(value)] = value
            pending.extend(_parts(value, home))
    return digest.hexdigest()


def _contents(array: Any) -> bytes:
    if is_traced(array) or (isinstance(array, jax.Array) and array.is_deleted()):
        return b""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    return np.asarray(array).tobytes()


def _parts(value: Any, home: str | None) -> Iterator[Any]:
    if isinstance(value, types.FunctionType):
        yield from (value.__defaults__, value.__kwdefaults__)
        for cell in value.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:
                continue
        # A library's own globals are not the user's settings.
        if value.__module__ == home:
            yield from map(value.__globals__.get, _names(value.__code__))
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, dict | list | tuple):
        yield from value.values() if isinstance(value, dict) else value
    elif isinstance(value, types.SimpleNamespace) or type(value).__module__ == home:
        yield getattr(value, "__dict__", None)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
