"""Arrays of runs. The runs lie along the last axis, in *lanes*, as a vector unit wants them.

A last axis of size 1 is a value that all runs share.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.backend import linalg

Lanes = Float[Array, " lanes"]
"""A number for each run."""

VECTOR_WIDTH = 8
"""The lanes in a CPU's widest register, of which a block should hold a multiple."""


def over_lanes(function: Callable[..., Any], *args: Any, axes: int = 1) -> Any:
    """Map a function of one run over the last `axes` axes, of which a size of 1 is shared."""
    if axes == 0:
        return function(*args)
    lanes = max((leaf.shape[-1] for leaf in jax.tree.leaves(args)), default=1)
    squeezed = jax.tree.map(lambda a: a[..., 0] if a.shape[-1] == 1 else a, args)

    def inner(*args: Any) -> Any:
        return over_lanes(function, *args, axes=axes - 1)

    if lanes == 1:
        return jax.tree.map(lambda a: jnp.asarray(a)[..., None], inner(*squeezed))
    in_axes = jax.tree.map(lambda a: None if a.shape[-1] == 1 else a.ndim - 1, args)
    return jax.vmap(inner, in_axes=in_axes, out_axes=-1)(*squeezed)


def widened(tree: Any, *others: Any) -> Any:
    """The pytree with a lane for each run, of as many as it or the `others` have."""
    lanes = linalg.lane_count(tree, others)
    return jax.tree.map(lambda array: linalg.widen(array, lanes), tree)


def select(chosen: Array, new: Any, old: Any) -> Any:
    """The pytree `new` for the `chosen` runs, and `old` for the others."""
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), new, old)
