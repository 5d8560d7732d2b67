"""Steering XLA's fusion, which otherwise recomputes a value for every element that uses it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

# Older versions drop an optimisation barrier before they fuse, but never repeat a division.
BARRIER_IS_FREE = jax.__version_info__ >= (0, 12)


def computed_once(tree: Any) -> Any:
    """The same arrays, but stored before they are used."""
    return jax.tree.map(_stored, tree)


def _stored(array: jax.Array) -> jax.Array:
    if not BARRIER_IS_FREE and jnp.issubdtype(array.dtype, jnp.floating):
        return array / lax.optimization_barrier(jnp.ones_like(array))
    return lax.optimization_barrier(array)
