"""The values that a function reads from outside itself, which compiled code would freeze."""

import functools
import hashlib
import numbers
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.spec.checks import is_traced

# Beyond this many objects the search gives up, rather than walk a whole application.
_MOST_OBJECTS = 2_000
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


def digest_of_closure(function: Callable) -> str:
    """A digest of the numbers and the code in reach of a function's globals and closure."""
    digest, seen, pending = hashlib.sha256(), {}, [function]
    home = getattr(getattr(function, "func", function), "__module__", None)
    for value in pending:
        if isinstance(value, numbers.Number | str | bytes | None):
            digest.update(f"{value!r},".encode())
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            digest.update(_contents(value))
        elif id(value) not in seen and len(seen) < _MOST_OBJECTS:
            seen[id(value)] = value
            pending.extend(_parts(value, home))
    return digest.hexdigest()


def _contents(array: Any) -> bytes:
    if is_traced(array) or (isinstance(array, jax.Array) and array.is_deleted()):
        return b""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    return np.asarray(array).tobytes()


def _is_users(module: Any, home: str | None) -> bool:
    """Whether a module, by name, may hold the user's settings. A library's globals do not."""
    if not isinstance(module, str) or module.partition(".")[0] == "jaxfilter":
        return False
    file = getattr(sys.modules.get(module), "__file__", None)
    return module in (home, "__main__") or (bool(file) and not str(file).startswith(_LIBRARIES))


def _parts(value: Any, home: str | None) -> Iterator[Any]:
    if isinstance(value, types.FunctionType):
        yield from (value.__qualname__, value.__defaults__, value.__kwdefaults__)
        read, names = list(_closure(value)), []
        if _is_users(value.__module__, home):
            yield value.__code__
            names = list(_names(value.__code__))
            read += map(value.__globals__.get, names)
        yield from _through_modules(read, names, home)
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_names, value.co_consts)
    elif isinstance(value, types.MethodType | staticmethod | classmethod):
        yield from (value.__func__, getattr(value, "__self__", None))
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, dict | list | tuple):
        yield from value.values() if isinstance(value, dict) else value
    elif isinstance(value, type):
        if _is_users(value.__module__, home):
            yield from (*vars(value).values(), *value.__bases__)
    elif isinstance(value, types.SimpleNamespace) or _is_users(type(value).__module__, home):
        yield from (type(value), getattr(value, "__dict__", None))
    elif isinstance(value, eqx.Module):
        yield from jax.tree.leaves(value)
    elif callable(value):
        yield from (getattr(value, name, None) for name in ("__name__", "__wrapped__"))


def _closure(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            continue


def _through_modules(values: Iterable[Any], names: list[str], home: str | None) -> list[Any]:
    """The values, and of any module of the user's among them, the attributes with these names."""
    reached, opened = list(values), set()
    for value in reached:
        is_module = isinstance(value, types.ModuleType)
        if is_module and value not in opened and _is_users(value.__name__, home):
            opened.add(value)
            reached += map(vars(value).get, names)
    return reached


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
