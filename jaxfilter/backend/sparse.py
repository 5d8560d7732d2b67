"""A Jacobian stored by its non-zeros."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.backend import linalg

_WIDEST = 16


class SparseRows(NamedTuple):
    """A matrix whose row i has `values[i]` in the columns `columns[i]`.

    `columns` is None where the rows are too full to gain from it, and `values` is then the
    matrix itself.
    """

    values: Float[Array, "rows width lanes"]
    columns: Int[np.ndarray | Array, "rows width"] | None

    @staticmethod
    def columns_for(nonzero: Bool[np.ndarray, "rows n"]) -> Int[np.ndarray, "rows width"] | None:
        """The columns to store for this pattern. Zeros fill up the shorter rows."""
        width = max(int(nonzero.sum(axis=1).max()), 1)
        if 2 * width > nonzero.shape[1] or width > _WIDEST:
            return None
        return np.argsort(~nonzero, axis=1, kind="stable")[:, :width]

    def times(self, matrix: Float[Array, "n k lanes"]) -> Float[Array, "rows k lanes"]:
        if self.columns is None:
            return linalg.matmul(self.values, matrix)
        terms = zip(jnp.unstack(self.values, axis=1), self.columns.T, strict=True)
        products = [value[:, None] * linalg.rows(matrix, column) for value, column in terms]
        return sum(products[1:], products[0])

    def dense(self, n: int) -> Float[Array, "rows n lanes"]:
        return self.values if self.columns is None else self.times(linalg.identity(n))
