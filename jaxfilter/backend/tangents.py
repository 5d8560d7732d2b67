"""Forward derivatives: taking many at once, and letting a solver's error control see them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend.lanes import VECTOR_WIDTH

MOST_DIRECTIONS = 64
"""Up to this many, an ODE's forward sensitivities cost less than its checkpointed adjoint."""


def from_tangents(
    function: Callable[[Any, Any], Any], moving: Any, given: Any, default: Any
) -> Any:
    """`function(tangent of moving, given)` under `jax.jvp`, and `default` otherwise.

    A value then depends on a tangent, which reverse mode cannot transpose. So it is only for the
    choice of steps, in a kernel that is not traced with `reverse`.
    """

    @jax.custom_jvp
    def seen(moving: Any, given: Any, default: Any) -> Any:
        return default

    @seen.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        result = function(*lax.stop_gradient((tangents[0], primals[1])))
        result = jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape), result, primals[2])
        return result, jax.tree.map(jnp.zeros_like, result)

    return lax.stop_gradient(seen(moving, *lax.stop_gradient((given, default))))


def by_columns(function: Callable[[Array, Any], Any]) -> Callable[[Array, Any], Any]:
    """`function(vector, fixed)`, whose derivatives all come from one Jacobian in the vector.

    The Jacobian is taken forwards, with its columns as runs, whichever mode the caller is in and
    however many directions it has. `fixed` has no derivative.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        (vector, fixed), size = primals, len(primals[0])
        # Whole registers of columns keep each block of runs to one point, and so to its steps.
        basis = np.eye(size + -size % VECTOR_WIDTH, size, dtype=vector.dtype)

        def column(direction: Float[Array, " size"]) -> tuple[Any, Any]:
            result, change = jax.jvp(lambda v: function(v, fixed), (vector,), (direction,))
            return result, [c for c in jax.tree.leaves(change) if c.dtype != jax.dtypes.float0]

        result, columns = jax.vmap(column, out_axes=(None, -1))(basis)
        changes = map(functools.partial(_along, tangents[0]), columns)

        def change_of(leaf: Array) -> Any:
            is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
            return next(changes) if is_float else np.zeros(leaf.shape, jax.dtypes.float0)

        return result, jax.tree.map(change_of, result)

    return lambda vector, fixed: wrapped(vector, lax.stop_gradient(fixed))


def _along(direction: Float[Array, " size"], columns: Float[Array, "... padded"]) -> Array:
    return jnp.matmul(columns[..., : len(direction)], direction, precision="highest")
