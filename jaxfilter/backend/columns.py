"""A function whose every derivative comes from one Jacobian, taken forwards."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend.runs import compiling_briefly


def by_columns(function: Callable[[Array, Any], Any]) -> Callable[[Array, Any], Any]:
    """`function(vector, fixed)`, whose derivatives all come from one Jacobian in the vector.

    The Jacobian is taken forwards, with its columns in lanes, whichever mode the caller is in and
    however many directions it has. `fixed` has no derivative.
    """
    wrapped = jax.custom_jvp(lambda vector, fixed: _batch_first(function(vector, fixed)))

    @wrapped.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        vector, fixed = primals

        def column(direction: Float[Array, " size"]) -> tuple[Any, Any]:
            result, change = jax.jvp(lambda v: function(v, fixed), (vector,), (direction,))
            return result, [c for c in jax.tree.leaves(change) if c.dtype != jax.dtypes.float0]

        with compiling_briefly():
            results, columns = jax.vmap(column, out_axes=-1)(
                jnp.eye(len(vector), dtype=vector.dtype)
            )
        result = _batch_first(jax.tree.map(lambda copies: copies[..., 0], results))
        changes = (jnp.matmul(c, tangents[0], precision="highest") for c in columns)

        def change_of(leaf: Array) -> Any:
            if jnp.issubdtype(leaf.dtype, jnp.floating):
                return next(changes).reshape(leaf.shape)
            return np.zeros(leaf.shape, jax.dtypes.float0)

        return result, jax.tree.map(change_of, result)

    def called(vector: Array, fixed: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[..., 0], wrapped(vector, lax.stop_gradient(fixed)))

    return called


def _batch_first(tree: Any) -> Any:
    """The arrays with a last axis of 1. Under `vmap`, a reshape also moves the batch to the front.

    JAX takes for granted that a function and its rule leave the batch on the same axis, and gives
    scrambled results if they do not.
    """
    return jax.tree.map(lambda array: lax.reshape(array, (*jnp.shape(array), 1)), tree)
