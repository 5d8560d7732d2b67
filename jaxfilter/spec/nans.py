"""Living with `jax.debug_nans`.

NaN is this library's mark for what is missing, so JAX's check of every compiled result would stop
healthy runs. It is lifted inside our calls, and a run that really fails raises instead.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax

Function = TypeVar("Function", bound=Callable)


@contextlib.contextmanager
def expecting_nans() -> Iterator[None]:
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def compiled(function: Function) -> Function:
    """`equinox.filter_jit`, for a function whose results may hold NaN on purpose."""
    jitted: Any = eqx.filter_jit(function)
    call: Any = functools.wraps(function)(expecting_nans()(lambda *a, **k: jitted(*a, **k)))
    call.lower = jitted.lower
    return call
