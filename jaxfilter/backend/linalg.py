"""Small linear algebra with runs on the last axis, safe at singular matrices.

Nothing here calls LAPACK, and only large products call a dense routine: either would break the
time loop into many kernels. A last axis of size 1 is shared by all runs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from jaxfilter.backend.fusion import computed_once

Carry = TypeVar("Carry")

# The longest sum that is written out term by term, and so fuses with its neighbours.
_WRITTEN_OUT = 16


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def rows(array: Shaped[Array, "n ..."], index: Any) -> Shaped[Array, "..."]:
    """`array[index]`, without the bounds check."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def widen(array: Shaped[Array, "*shape _"], lanes: int) -> Shaped[Array, "*shape lanes"]:
    return jnp.broadcast_to(array, (*array.shape[:-1], lanes))


def lane_count(*trees: Any) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(trees))


def fold(combine: Callable[[Array, Array], Array], array: Shaped[Array, "n ..."]) -> Array:
    """Combine the slices along the first axis, halving it while it is long."""
    while len(array) > _WRITTEN_OUT:
        half = len(array) // 2
        array = jnp.concatenate([combine(array[:half], array[half : 2 * half]), array[2 * half :]])
    return functools.reduce(combine, jnp.unstack(array))


def total(array: Float[Array, "n ..."]) -> Float[Array, "..."]:
    """The sum over the first axis."""
    return fold(lax.add, array) if 0 < len(array) <= _WRITTEN_OUT else array.sum(axis=0)


def accumulate(terms: Float[Array, "n lanes"]) -> Float[Array, " lanes"]:
    """`total`, for terms that are costly to compute."""
    return computed_once(total(computed_once(terms)))


def any_of(flags: Bool[Array, "n ..."]) -> Bool[Array, "..."]:
    return fold(lax.bitwise_or, flags) if len(flags) <= _WRITTEN_OUT else flags.any(axis=0)


def identity(n: int, dtype: Any = float) -> Float[Array, "n n 1"]:
    return jnp.asarray(np.eye(n)[..., None], dtype=dtype)


def transpose(matrix: Float[Array, "a b lanes"]) -> Float[Array, "b a lanes"]:
    return matrix.swapaxes(0, 1)


def diagonal(matrix: Float[Array, "n n lanes"]) -> Float[Array, "n lanes"]:
    n = len(matrix)
    return matrix.reshape(n * n, -1)[:: n + 1]


def diagonal_matrix(values: Float[Array, "n lanes"]) -> Float[Array, "n n lanes"]:
    return jnp.where(identity(len(values), bool), values[:, None], 0)


def outer(a: Float[Array, "a lanes"], b: Float[Array, "b lanes"]) -> Float[Array, "a b lanes"]:
    return a[:, None] * b[None]


def downdate(matrix: Float[Array, "a b lanes"], column: Array, row: Array) -> Array:
    """`matrix` - column rowᵀ."""
    return matrix - outer(computed_once(column), row)


def divide(vector: Float[Array, "n lanes"], number: Float[Array, " lanes"]) -> Array:
    return vector / computed_once(number)[None]


def matmul(a: Float[Array, "i k lanes"], b: Float[Array, "k j lanes"]) -> Float[Array, "i j lanes"]:
    if len(b) <= _WRITTEN_OUT:
        return functools.reduce(lax.add, map(outer, jnp.unstack(a, axis=1), jnp.unstack(b)))
    product = jnp.matmul(jnp.moveaxis(a, -1, 0), jnp.moveaxis(b, -1, 0), precision="highest")
    return jnp.moveaxis(product, 0, -1)


def matvec(a: Float[Array, "i k lanes"], v: Float[Array, "k lanes"]) -> Float[Array, "i lanes"]:
    return total(transpose(a) * v[:, None])


def combination(columns: Float[Array, "i k lanes"], weights: Float[Array, "k lanes"]) -> Array:
    """`matvec`, for a result that is used many times."""
    return computed_once(matvec(columns, weights))


def sandwich(outside: Float[Array, "k n lanes"], inside: Float[Array, "n n lanes"]) -> Array:
    """A B Aᵀ."""
    return matmul(matmul(outside, inside), transpose(outside))


def gram(factor: Float[Array, "n k lanes"]) -> Float[Array, "n n lanes"]:
    return matmul(factor, transpose(factor))


def symmetric(matrix: Float[Array, "n n lanes"]) -> Float[Array, "n n lanes"]:
    return (matrix + transpose(matrix)) / 2


def safe_sqrt(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, but zero with a zero gradient where `value` is not positive."""
    return jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))


def safe_divide(top: Any, bottom: Float[Array, "..."]) -> Float[Array, "..."]:
    """The quotient, but zero with a zero gradient where `bottom` is zero."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def zeroed(value: Float[Array, "..."], where: Bool[Array, "..."]) -> Float[Array, "..."]:
    """`value` with rounding noise set to zero, and its gradient kept."""
    return value - lax.stop_gradient(jnp.where(where, value, 0))


def zeroed_rows_and_columns(matrix: Float[Array, "n n lanes"], which: Array) -> Array:
    """`zeroed`, for whole rows and the columns of the same index."""
    kept = 1 - computed_once(which.astype(matrix.dtype))
    return matrix - lax.stop_gradient(matrix * (1 - outer(kept, kept)))


def wrap_angles(values: Float[Array, "n ..."], angles: tuple[int, ...]) -> Float[Array, "n ..."]:
    """Bring the rows listed in `angles` into [-π, π]."""
    if not angles:
        return values
    is_angle = np.isin(np.arange(len(values)), angles).reshape(-1, *[1] * (values.ndim - 1))
    return jnp.where(is_angle, values - 2 * np.pi * jnp.round(values / (2 * np.pi)), values)


def sweep(
    step: Callable[[Carry, Any], tuple[Carry, Any]], start: Carry, each: Any, reverse: bool = False
) -> tuple[Carry, Any]:
    """`lax.scan`, written out where it is so short that a loop would cost more than it saves."""
    length = len(jax.tree.leaves(each)[0])
    return lax.scan(step, start, each, reverse=reverse, unroll=length <= 2)


class Factors(NamedTuple):
    """L D Lᵀ. `columns[j]` is column j of L below its unit diagonal, and `pivots` is D."""

    columns: Float[Array, "n n lanes"]
    pivots: Float[Array, "n lanes"]

    def lower(self) -> Float[Array, "n n lanes"]:
        return transpose(self.columns) + identity(len(self.pivots), self.pivots.dtype)

    def solve_lower(self, right: Float[Array, "n k lanes"]) -> Float[Array, "n k lanes"]:
        """L⁻¹ `right`."""
        return _eliminate(self.columns, right, reverse=False)

    def solve_upper(self, right: Float[Array, "n k lanes"]) -> Float[Array, "n k lanes"]:
        """L⁻ᵀ `right`."""
        return _eliminate(transpose(self.columns), right, reverse=True)

    def solve(self, right: Float[Array, "n k lanes"]) -> Float[Array, "n k lanes"]:
        """A generalised inverse of the matrix, times `right`."""
        return self.solve_upper(safe_divide(self.solve_lower(right), self.pivots[:, None]))


def factorise(matrix: Float[Array, "n n lanes"]) -> Factors:
    """The factors of a symmetric matrix. A pivot lost in rounding becomes exactly zero."""
    n = len(matrix)

    def step(rest: Array, each: tuple[Array, ...]) -> tuple[Array, Factors]:
        j, below, rounding = each
        row = computed_once(rows(rest, j))
        pivot = rows(row, j)
        pivot = zeroed(pivot, jnp.abs(pivot) <= rounding)
        column = computed_once(jnp.where(below, row * safe_divide(1, pivot), 0))
        return rest - outer(column, row), Factors(column, pivot)

    rounding = 2 * n * epsilon(matrix) * jnp.abs(diagonal(matrix))
    below = np.triu(np.ones((n, n), dtype=bool), 1)[..., None]
    return sweep(step, matrix, (np.arange(n), below, rounding))[1]


def square_root(matrix: Float[Array, "n n lanes"]) -> Float[Array, "n n lanes"]:
    """The Cholesky factor of a positive semi-definite matrix."""
    factors = factorise(matrix)
    return factors.lower() * safe_sqrt(factors.pivots)[None]


def checked_root(cov: Float[Array, "n n lanes"]) -> Float[Array, "n n lanes"]:
    """The Cholesky factor of a user's covariance; NaN if a variance is negative."""
    return jnp.where(any_of(diagonal(cov) < 0), jnp.nan, square_root(symmetric(cov)))


def triangularise(wide: Float[Array, "n k lanes"]) -> Float[Array, "n n lanes"]:
    """A lower triangle with the same Gram matrix, by modified Gram-Schmidt on the rows."""
    n = len(wide)

    def step(rest: Array, each: tuple[Array, ...]) -> tuple[Array, Array]:
        j, from_here, rounding = each
        row = rows(rest, j)
        square = total(row * row)
        direction = row * safe_divide(1, safe_sqrt(jnp.where(square <= rounding, 0, square)))
        direction = computed_once(direction)
        column = computed_once(jnp.where(from_here, matvec(rest, direction), 0))
        return rest - outer(column, direction), column

    rounding = (2 * n * epsilon(wide)) ** 2 * total(transpose(wide * wide))
    from_here = np.triu(np.ones((n, n), dtype=bool))[..., None]
    return transpose(sweep(step, wide, (np.arange(n), from_here, rounding))[1])


def root_of_sum(
    root: Float[Array, "n n lanes"], matrix: Float[Array, "n n lanes"]
) -> Float[Array, "n n lanes"]:
    """A triangular square root of `root` rootᵀ + `matrix`."""
    return triangularise(jnp.concatenate([root, square_root(matrix)], axis=1))


def _eliminate(columns: Array, right: Array, reverse: bool) -> Array:
    def step(right: Array, each: tuple[Array, Array]) -> tuple[Array, None]:
        j, column = each
        return right - outer(column, computed_once(rows(right, j))), None

    start = widen(right, lane_count(columns, right))
    return sweep(step, start, (np.arange(len(columns)), columns), reverse)[0]


@functools.cache
def triangle(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each entry of a packed lower triangle, and the inverse table."""
    row, column = np.tril_indices(n)
    position = np.zeros((n, n), dtype=int)
    position[row, column] = position[column, row] = np.arange(len(row))
    return row, column, position


def pack(matrix: Float[Array, "n n lanes"]) -> Float[Array, "triangle lanes"]:
    """The lower triangle, row by row. What is packed already stays so."""
    if matrix.ndim == 2:
        return matrix
    n = len(matrix)
    row, column, _ = triangle(n)
    return rows(matrix.reshape(n * n, -1), row * n + column)


def unpack(packed: Float[Array, "triangle lanes"], n: int = 0) -> Float[Array, "n n lanes"]:
    """The symmetric matrix, or its leading `n` rows and columns. A matrix stays as it is."""
    if packed.ndim == 3:
        return packed
    return rows(packed, triangle(n or math.isqrt(2 * len(packed)))[2])
