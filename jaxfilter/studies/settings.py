"""A filter's or an integrator's options as JSON, comparable from one release to another."""

import dataclasses
import functools
import hashlib
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfilter.spec.checks import is_typed_key

Settings = dict[str, dict[str, Any]]
"""Values by dotted name, in two groups: those `"given"`, and those left at their `"defaults"`."""

_ABSENT = dataclasses.MISSING
# A larger array, such as the weights of a network, is known by a digest.
_LARGEST_ARRAY = 10_000


def settings_of(module: Any) -> Settings:
    groups: Settings = {"given": {}, "defaults": {}}
    for name, value, default in _flattened("self", module, _ABSENT):
        is_default = default is not _ABSENT and value == default
        groups["defaults" if is_default else "given"][name] = value
    return groups


def agree(a: Settings, b: Settings, rtol: float) -> bool:
    """Compare only the given options, since a release may add one or change a default."""
    return all(
        _same(value, (other["defaults"] | other["given"]).get(name, _ABSENT), rtol)
        for one, other in ((a, b), (b, a))
        for name, value in one["given"].items()
    )


def plain(value: Any) -> Any:
    """The value in the types that JSON has."""
    if eqx.is_array(value):
        array = np.asarray(jax.random.key_data(value) if is_typed_key(value) else value)
        if array.size > _LARGEST_ARRAY and array.dtype != object:
            return [list(array.shape), hashlib.sha256(array.tobytes()).hexdigest()]
        return plain(array.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, int | str | None):
        return value
    if isinstance(value, tuple | list):
        return list(map(plain, value))
    if isinstance(value, set | frozenset):
        return sorted(map(plain, value), key=str)
    if isinstance(value, functools.partial):
        return plain([value.func, value.args, value.keywords])
    if isinstance(value, Mapping):
        return {str(name): plain(part) for name, part in value.items()}
    if _has_options(value):
        return settings_of(value)["given"]
    return getattr(value, "__name__", None) or re.sub(r"0x[0-9a-fA-F]+", "", repr(value))


def _flattened(name: str, value: Any, default: Any) -> Iterator[tuple[str, Any, Any]]:
    """Each option's name, plain value and plain default. A module's value is its class's name."""

    def shown(value: Any) -> Any:
        if value is _ABSENT:
            return value
        return type(value).__name__ if _has_options(value) else plain(value)

    yield name, shown(value), shown(default)
    for field in dataclasses.fields(value) if _has_options(value) else ():
        if not (field.init and field.compare):
            continue
        if type(default) is type(value):
            own = getattr(default, field.name)
        else:
            own = field.default if field.default_factory is _ABSENT else field.default_factory()
        yield from _flattened(f"{name}.{field.name}", getattr(value, field.name), own)


def _has_options(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def _same(a: Any, b: Any, rtol: float) -> bool:
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=rtol)
    if isinstance(a, list) and isinstance(b, list) and len(a) == len(b):
        return all(_same(*pair, rtol) for pair in zip(a, b, strict=True))
    return a == b
