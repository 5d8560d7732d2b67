"""A digest of the user's own code in a filter: its class's methods, and functions in its fields.

It takes in the functions of the same module that this code names, but no other variable. Those may
be state that changes as the filter runs, so they are judged by the filter's results instead.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import numbers
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

# The packages from which the built-in filters and their options come.
_LIBRARIES = {"diffrax", "equinox", "jax", "jaxfilter", "jaxlib", "lineax", "optimistix"}


def digest_of(method: Any) -> str | None:
    """None for a built-in filter. Bytecode, and so the digest, depends on Python's version."""
    parts = list(_parts(method, {}))
    return hashlib.sha256(repr(parts).encode()).hexdigest() if parts else None


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[Any]:
    if id(value) in seen:
        return
    seen[id(value)], inner = value, []
    if isinstance(value, Mapping | tuple | list):
        inner = value.values() if isinstance(value, Mapping) else value
    elif isinstance(value, functools.partial):
        inner = [value.func, value.args, value.keywords]
    elif isinstance(value, types.MethodType):
        inner = [value.__func__, value.__self__]
    elif isinstance(value, property):
        inner = [value.fget]
    elif isinstance(value, type):
        for base in filter(_is_users, value.__mro__):
            members = {k: v for k, v in vars(base).items() if k == "__call__" or k[:2] != "__"}
            # Among these are the defaults of its fields.
            yield base.__module__
            yield [(k, v) for k, v in members.items() if isinstance(v, numbers.Number | str)]
            inner += members.values()
    elif callable(value) and hasattr(value, "__wrapped__"):
        inner = [inspect.unwrap(value)]
    elif isinstance(value, types.FunctionType):
        if _is_users(value):
            yield value.__module__, _contents(value.__code__)
            inner = _helpers(value)
    elif dataclasses.is_dataclass(value):
        inner = [type(value), *(getattr(value, f.name, None) for f in dataclasses.fields(value))]
    elif callable(value):
        inner = [type(value)]
        if inspect.isroutine(value) and _is_users(value):
            yield "compiled code"
    for part in inner:
        yield from _parts(part, seen)


def _is_users(value: Any) -> bool:
    package = str(getattr(value, "__module__", None)).partition(".")[0]
    return package not in _LIBRARIES and package not in sys.stdlib_module_names


def _helpers(function: types.FunctionType) -> list[Any]:
    """The functions and classes of its own module that a function names or closes over."""
    codes, values = [function.__code__], []
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
        values += map(function.__globals__.get, code.co_names)
    for cell in function.__closure__ or ():
        # A variable that is not yet assigned has no contents.
        with contextlib.suppress(ValueError):
            values.append(cell.cell_contents)
    home = function.__module__
    return [v for v in values if callable(v) and getattr(v, "__module__", None) == home]


def _contents(value: Any) -> Any:
    """Code without its file and line numbers, in a form that is the same in every process."""
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, list(map(_contents, value.co_consts))
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value
