"""A failure's status, carried in the NaN that the failure leaves.

A user's filter may call the library's steps under its own `vmap`, `cond` or `scan`, from which
only values come out. A NaN has spare bits that arithmetic passes on, so
the status travels in those. Where arithmetic drops them, the failure is still `NOT_FINITE`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxfilter.spec.nans import expecting_nans
from jaxfilter.spec.status import Status

# A quiet NaN of each precision, with a pattern that tells it from others. The status is its last
# byte. XLA's conversions between precisions drop such bits, so each has its own.
_MARKS = {"float32": np.int32(0x7FEA5B00), "float64": np.int64(0x7FFD4B6000000000)}
_STATUS_BITS = 0xFF


def fail_if(failed: Any, belief: Any, status: Status | Int[Array, ""]) -> Any:
    """The `belief`, or, if `failed`, one that is all NaN and ends its run with this `status`.

    It is for the methods of an `AbstractStepFilter`, and works under `jit` and `vmap`.
    """
    code: Any = status if eqx.is_array(status) else np.int32(Status(status))
    with expecting_nans(), jax.numpy_rank_promotion("allow"):
        return jax.tree.map(
            lambda leaf: _marked(leaf, failed, code) if eqx.is_inexact_array(leaf) else leaf,
            belief,
        )


@jax.custom_jvp
def _marked(array: Array, failed: Array, status: Array) -> Array:
    """It selects among integers, since a compiler may put any NaN for one that it can foresee."""
    if (mark := _MARKS.get(array.dtype.name)) is None:
        return jnp.where(failed, jnp.nan, array)
    bits = lax.bitcast_convert_type(array, mark.dtype)
    bits = jnp.where(failed, mark | jnp.asarray(status, mark.dtype), bits)
    return lax.bitcast_convert_type(bits, array.dtype)


@_marked.defjvp
def _marked_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A failed run's derivatives are NaN as well."""
    factor = jnp.where(primals[1], jnp.nan, 1).astype(primals[0].dtype)
    return _marked(*primals), tangents[0] * factor


def marked_status(tree: Any) -> Int[Array, " lanes"]:
    """For failed runs on the last axis, the status in their NaNs, or else `NOT_FINITE`."""
    status = jnp.full(1, Status.NOT_FINITE, jnp.int32)
    for array in jax.tree.leaves(lax.stop_gradient(tree)):
        if array.size and (mark := _MARKS.get(array.dtype.name)) is not None:
            # Without the sign.
            bits = lax.bitcast_convert_type(array, mark.dtype) & np.iinfo(mark.dtype).max
            codes = jnp.where(bits & ~_STATUS_BITS == mark, bits & _STATUS_BITS, 0)
            codes = codes.astype(jnp.int32).reshape(-1, array.shape[-1])
            status = jnp.maximum(status, codes.max(axis=0))
    return status
