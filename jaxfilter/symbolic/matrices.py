"""Three ways to evaluate one equation in a symmetric matrix P, with coefficients as entries.

Each gives operands with the same arithmetic, so the equation itself is written once.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxfilter.backend import layout, linalg
from jaxfilter.backend.sparse import ScalarMatrix
from jaxfilter.symbolic import algebra, graph
from jaxfilter.symbolic.evaluate import Evaluator
from jaxfilter.symbolic.graph import Entries

Rows = list[Float[Array, "rows lanes"]]


@dataclasses.dataclass(eq=False)
class ByArrays:
    """With whole arrays, which suits a large model."""

    storage: Any

    def operands(self, evaluate: Evaluator, left: Entries, stored: Array, added: Entries) -> tuple:
        """A matrix that has `times`, the P that is `stored`, and another symmetric matrix."""
        return evaluate.sparse(left), linalg.unpack(stored), _symmetric(evaluate, added)

    def vector(self, evaluate: Evaluator, entries: Entries) -> Rows:
        return [evaluate(entries)]

    def result(self, evaluate: Evaluator, matrix: Any) -> Rows:
        """A symmetric function of the operands, stored as P is."""
        return [self.storage.stored(matrix)]

    def for_lanes(self, lanes: int) -> "ByArrays":
        """The way that suits this many runs, under an explicit solver."""
        return self


@dataclasses.dataclass(eq=False)
class ByEntries(ByArrays):
    """With each entry written out from its non-zero terms, which suits a small or sparse model."""

    unknown: Entries

    def operands(self, evaluate: Any, left: Entries, stored: Any, added: Entries) -> tuple:
        return _EntryMatrix(left), self.unknown, added

    def vector(self, evaluate: Evaluator, entries: Entries) -> Rows:
        return evaluate.each(entries)

    def result(self, evaluate: Evaluator, matrix: Any) -> Rows:
        return evaluate.each(matrix[self.storage.row, self.storage.column])

    def for_lanes(self, lanes: int) -> ByArrays:
        n = self.storage.n
        return ByRows(layout.Square(n)) if layout.Square.suits(n, lanes) else self


class ByRows(ByArrays):
    """With each row of P as a vector, which suits a single run."""

    def operands(self, evaluate: Evaluator, left: Entries, stored: Array, added: Entries) -> tuple:
        positions = np.argwhere(graph.nonzero(left))
        matrix = ScalarMatrix(evaluate.each(left[tuple(positions.T)]), positions)
        is_diagonal = graph.is_diagonal(added)
        other = _symmetric(evaluate, added) if is_diagonal else evaluate(added)
        return matrix, self.storage.rows(stored), other

    def vector(self, evaluate: Evaluator, entries: Entries) -> Rows:
        return evaluate.each(entries)


def cheapest(left: Entries, unknown: Entries | None) -> ByArrays:
    """The way to multiply P by `left`. `unknown` holds P's own entries, if it is a symbol."""
    storage = layout.Triangle(len(left))
    if unknown is None or algebra.count_products(left, unknown) > algebra.MAX_PRODUCTS:
        return ByArrays(storage)
    return ByEntries(storage, unknown)


class _EntryMatrix(NamedTuple):
    entries: Entries

    def times(self, other: Entries) -> Entries:
        return algebra.matmul(self.entries, other)


def _symmetric(evaluate: Evaluator, matrix: Entries) -> Float[Array, "n n lanes"]:
    if graph.is_diagonal(matrix):
        return linalg.diagonal_matrix(evaluate(np.diagonal(matrix)))
    return linalg.unpack(evaluate(matrix[linalg.triangle(len(matrix))[:2]]))
