"""Arithmetic on short sequences of arrays, of shape (nodes, ..., lanes), inside a loop.

Sums are written out, since XLA would hand a reduction to a library and so break the loop into many
kernels. Results are stored, since it would otherwise repeat a sum for every element that reads it.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from jaxfilter.backend import linalg
from jaxfilter.backend.fusion import computed_once
from jaxfilter.backend.lanes import Lanes

stored = computed_once


def in_many_kernels(count: Array) -> Array:
    """The same integers, but the loops around this call are compiled one operation at a time.

    On a CPU XLA makes one kernel of a loop, unless it holds an operation such as a sort. The time
    to compile a kernel grows faster than its size, and that of nested loops is very large.
    """
    return lax.platform_dependent(
        count, cpu=lambda own: lax.sort(jnp.stack([own, own + 1]), 0)[0], default=lambda own: own
    )


def total(terms: Float[Array, "nodes k lanes"]) -> Lanes:
    by_node = functools.reduce(lax.add, jnp.unstack(terms, axis=1))
    return stored(linalg.fold(lax.add, stored(by_node)))


def largest(terms: Float[Array, "nodes k lanes"]) -> Lanes:
    return stored(linalg.fold(lax.max, largest_of_nodes(terms)))


def largest_of_nodes(terms: Float[Array, "nodes k lanes"]) -> Float[Array, "k lanes"]:
    return stored(linalg.fold(lax.max, stored(terms)))


def any_of(flags: Bool[Array, "nodes k lanes"]) -> Bool[Array, " lanes"]:
    return total(flags.astype(jnp.float32)) > 0


def matvec(a: Float[Array, "nodes i k lanes"], v: Float[Array, "nodes k lanes"]) -> Array:
    terms = (a[:, :, k] * v[:, k, None] for k in range(v.shape[1]))
    return stored(sum(terms, start=next(terms)))


def diagonals(matrices: Float[Array, "nodes n n lanes"]) -> Float[Array, "nodes n lanes"]:
    return stored(jax.vmap(linalg.diagonal)(matrices))


def picked(array: Shaped[Array, "nodes n lanes"], rows: Sequence[int]) -> Array:
    """`array[:, rows]`, without a lookup."""
    if list(rows) == list(range(array.shape[1])):
        return array
    return jnp.concatenate([array[:, row, None] for row in rows], axis=1)
