"""diffrax's objects as settings, which JAX compares by value and never traces."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.spec.checks import is_traced


@dataclasses.dataclass(frozen=True)
class StaticArray:
    values: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: str

    def numpy(self) -> np.ndarray:
        return np.array(self.values, self.dtype).reshape(self.shape)


def as_static(setting: Any) -> Any:
    """A solver, controller or adjoint with a `StaticArray` for each array."""
    if not isinstance(setting, eqx.Module):
        return setting
    if is_traced(setting):
        raise TypeError(
            f"This {type(setting).__name__} holds a traced array, but an Integrator's settings are "
            "compiled in. Build it outside jit, vmap and grad."
        )

    def convert(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return StaticArray(tuple(np.ravel(leaf).tolist()), leaf.shape, leaf.dtype.name)

    return jax.tree.map(convert, setting)


def with_arrays(setting: Any) -> Any:
    """The inverse of `as_static`."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf.numpy()) if isinstance(leaf, StaticArray) else leaf, setting
    )
