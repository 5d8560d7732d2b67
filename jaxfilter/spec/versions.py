"""Telling whether code that was compiled for some functions still holds for them.

JAX looks compiled code up by a function's identity, but a function may read values from outside
itself, and those may change. So whatever holds a user's functions also holds a `Version` in its
static structure. A version remembers what tracing has given under it, and a new holder shares an
old version, and so its compiled code, only if tracing gives the same again.
"""

import contextlib
import functools
import numbers
import uuid
import weakref
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfilter.spec.checks import is_traced
from jaxfilter.spec.fingerprint import fingerprint
from jaxfilter.spec.jaxprs import inner_jaxprs, with_nested

Tracing = Callable[..., dict[str, Any]]
"""Gives closed jaxprs by name, from pytrees with a `jax.ShapeDtypeStruct` for each array."""

# JAX's caches of traces have this in their keys, so a new value bypasses them.
_CACHE_KEY = jax.make_user_context()
_JAX_FOLDER = Path(jax.__file__).parent
# Beyond this many different traces, checking a version costs more than it is likely to save.
_MAX_TRACES = 16

_versions: "weakref.WeakValueDictionary[str, Version]" = weakref.WeakValueDictionary()


class Version:
    """The state of whatever some functions read from outside themselves. It equals only itself."""

    def __init__(self, token: str, bypasses_caches: bool = False) -> None:
        self._token, self._bypasses_caches = token, bypasses_caches
        self._structure: Any = None
        self.example: Any = None
        """The functions as they were last given with concrete arrays."""
        # Each call with its fingerprints; None once the version can no longer be shared.
        self._traces: list[tuple[Any, Any]] | None = []
        _versions[token] = self

    @staticmethod
    def of(tracing: Tracing, functions: Any, guesses: Iterable[tuple] = ((),)) -> "Version":
        """The version of a pytree of functions as they are now.

        They are traced by `tracing(functions, *guess)`, with the first guess that works. Errors
        are left for their first real use to raise.
        """
        new = Version(uuid.uuid4().hex)
        for guess in guesses:
            with contextlib.suppress(Exception):
                new.trace(tracing, functions, *guess)
                break
        leaves, tree = jax.tree.flatten(functions)
        # Numbers are left out, as they are values in a pytree and not its structure.
        structure = tree, [np.shape(leaf) if _is_numeric(leaf) else leaf for leaf in leaves]
        known = filter(None, (reference() for reference in _versions.valuerefs()))
        same = (old for old in known if _equal(old._structure, structure) and new._agrees_with(old))
        version = next(same, new)
        if version is new:
            new._structure = structure
        if not is_traced(leaves):
            version.example = functions
        return version

    def trace(self, tracing: Tracing, *args: Any) -> dict[str, Any]:
        """The jaxprs of `tracing(*args)`, which this version then remembers."""
        args = jax.tree.map(_abstract, args)
        with self.context():
            jaxprs = tracing(*args)
            if not self._bypasses_caches and any(map(_may_be_cached, jaxprs.values())):
                self._bypasses_caches = True
                return self.trace(tracing, *args)
            self._remember((tracing, jax.tree.flatten(args)), jaxprs)
        return jaxprs

    def context(self) -> contextlib.AbstractContextManager:
        """Call the functions in this, so that a `jit` or a loop in them gives no older trace."""
        return _CACHE_KEY(self._token) if self._bypasses_caches else contextlib.nullcontext()

    def _remember(self, call: Any, jaxprs: dict[str, Any]) -> None:
        if self._traces is None:
            return
        try:
            prints = {name: fingerprint(jaxpr) for name, jaxpr in jaxprs.items()}
        except Exception:
            # A custom derivative that cannot be traced may never be needed.
            self._traces = None
            return
        if (earlier := self._recall(call)) is None:
            self._traces.append((call, prints))
        if len(self._traces) > _MAX_TRACES or not (earlier is None or _equal(earlier, prints)):
            self._traces = None

    def _recall(self, call: Any) -> Any:
        return next((prints for other, prints in self._traces or () if _equal(other, call)), None)

    def _agrees_with(self, old: "Version") -> bool:
        for call, prints in list(old._traces or ()):
            tracing, (leaves, tree) = call
            if self._traces is not None and self._recall(call) is None:
                with contextlib.suppress(Exception):
                    self.trace(tracing, *tree.unflatten(leaves))
            if not _equal(self._recall(call), prints):
                return False
        return bool(old._traces)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._token, self._bypasses_caches)


def _restored(token: str, bypasses_caches: bool) -> Version:
    """Copies of one holder share a version, also in another process."""
    return _versions.get(token) or Version(token, bypasses_caches)


def _is_numeric(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, numbers.Number)


def _abstract(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _equal(a: Any, b: Any) -> bool:
    """A user's object may raise when it is compared, as one that holds arrays does."""
    try:
        return bool(a == b)
    except Exception:
        return False


def _may_be_cached(closed: Any) -> bool:
    """Whether JAX may have taken part of a user's code from its caches, without running it.

    Only then are the caches bypassed, since they keep every trace for good.
    """
    return any(
        equation.primitive.name in ("cond", "while", "scan")
        or not all(_is_in_jax(inner.debug_info.func_filename) for inner in inner_jaxprs(equation))
        for equation in with_nested(closed.jaxpr.eqns)
    )


@functools.cache
def _is_in_jax(file: str | None) -> bool:
    return file is not None and Path(file).is_relative_to(_JAX_FOLDER)
