"""Mapping a function over runs one after another, for what `vmap` cannot or should not batch."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfilter.backend.lanes import over_lanes


def over_lanes_in_turn(function: Callable[..., Any], *args: Array, axes: int = 1) -> Any:
    """Like `over_lanes`, but in a loop.

    `vmap` would compile a copy of a callback for each run, and run both branches of a `cond`.
    """
    lanes = jnp.broadcast_shapes(*(arg.shape[arg.ndim - axes :] for arg in args))
    if math.prod(lanes) == 1:
        return over_lanes(function, *args, axes=axes)

    def one_lane(index: tuple[Array, ...]) -> Any:
        def own(arg: Array) -> Array:
            sizes = arg.shape[arg.ndim - axes :]
            return arg[(..., *(i if size > 1 else 0 for i, size in zip(index, sizes, strict=True)))]

        return function(*map(own, args))

    results = lax.map(one_lane, jnp.unravel_index(jnp.arange(math.prod(lanes)), lanes))
    return jax.tree.map(lambda r: jnp.moveaxis(r, 0, -1).reshape(r.shape[1:] + lanes), results)
