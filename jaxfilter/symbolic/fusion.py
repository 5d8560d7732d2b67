"""Steering XLA's fusion, which otherwise recomputes a value for every element that uses it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

# Older versions drop an optimisation barrier before they fuse, but seldom repeat a division.
_BARRIER_HOLDS = jax.__version_info__ >= (0, 12)


def computed_once(tree: Any) -> Any:
    """The same arrays, but stored before they are used."""
    return jax.tree.map(_stored, tree)


def _stored(array: jax.Array) -> jax.Array:
    if _BARRIER_HOLDS or not jnp.issubdtype(array.dtype, jnp.floating):
        return lax.optimization_barrier(array)
    # Tied to the array, the 1 is not hoisted out of loops, so LLVM sees it and drops the division.
    return array / lax.optimization_barrier((lax.stop_gradient(array), jnp.ones_like(array)))[1]
