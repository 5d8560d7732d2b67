"""A Jacobian stored by its non-zeros."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.moments import linalg
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.evaluate import Evaluator


class SparseRows(NamedTuple):
    """A matrix whose row i has `values[i]` in the columns `columns[i]`.

    `columns` is None where the rows are too full to gain from it, and `values` is then the
    matrix itself.
    """

    values: Float[Array, "rows width lanes"]
    columns: Int[np.ndarray | Array, "rows width"] | None

    @staticmethod
    def of(entries: graph.Entries, evaluate: Evaluator) -> "SparseRows":
        pattern = graph.nonzero(entries)
        width = max(int(pattern.sum(axis=1).max()), 1)
        if 2 * width > entries.shape[1] or width > 16:
            return SparseRows(evaluate(entries), None)
        # Each row's non-zeros come first, and zeros fill it up.
        columns = np.argsort(~pattern, axis=1, kind="stable")[:, :width]
        return SparseRows(evaluate(np.take_along_axis(entries, columns, axis=1)), columns)

    def times(self, matrix: Float[Array, "n k lanes"]) -> Float[Array, "rows k lanes"]:
        if self.columns is None:
            return linalg.matmul(self.values, matrix)
        terms = zip(jnp.unstack(self.values, axis=1), self.columns.T, strict=True)
        products = [value[:, None] * linalg.rows(matrix, column) for value, column in terms]
        return sum(products[1:], products[0])

    def dense(self, n: int) -> Float[Array, "rows n lanes"]:
        return self.values if self.columns is None else self.times(linalg.identity(n))
