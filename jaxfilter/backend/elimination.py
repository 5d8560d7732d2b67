"""Solving (I - A) x = b for a sparse A whose pattern is known while tracing.

The order of elimination is fixed beforehand, by Markowitz's rule on the diagonal. That suits the
matrix of an implicit step, which tends to I as the step shrinks. On a CPU the factorisation and
the solution are each one short loop over a table of operations, so the time to compile them does
not grow with the matrix, and they stay within the kernel of the loop around them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.backend import linalg
from jaxfilter.backend.fusion import computed_once
from jaxfilter.backend.lanes import over_lanes
from jaxfilter.backend.platforms import on_gpu

Vectors = Float[Array, "n lanes"]
Values = Float[Array, "n width lanes"]
"""The entries of A, in the places that `Pattern.columns` gives."""

# Beyond this many operations in the table, LAPACK is faster.
_LONGEST_TABLE = 20_000
_WRITTEN_OUT = 16


class _Tables(NamedTuple):
    """The factors are stored with the diagonal first, then in the order that a solution uses."""

    source: Int[np.ndarray, " stored"]
    """Where each begins among the flattened values. Fill-in points just past their end."""
    updates: Int[np.ndarray, "operations 4"]
    """a[target] -= a[left] a[right] / a[pivot]."""
    rows: Int[np.ndarray, " off_diagonal"]
    columns: Int[np.ndarray, " off_diagonal"]


class Pattern:
    """The places in which a square matrix may be other than zero."""

    def __init__(self, nonzero: Bool[np.ndarray, "n n"]) -> None:
        self.nonzero, self.n = nonzero, len(nonzero)
        width = max(int(nonzero.sum(axis=1).max()), 1)
        self.columns = np.argsort(~nonzero, axis=1, kind="stable")[:, :width]
        """Those that each row stores. Zeros fill up the shorter rows."""

    def times(self, values: Values, x: Vectors) -> Vectors:
        """A x."""
        terms = zip(jnp.unstack(values, axis=1), self.columns.T, strict=True)
        if self.columns.shape[1] > _WRITTEN_OUT:
            return (values * linalg.rows(x, self.columns)).sum(axis=1)
        return functools.reduce(lax.add, (value * linalg.rows(x, at) for value, at in terms))

    def diagonal(self, values: Values) -> Vectors:
        on_diagonal = (self.columns == np.arange(self.n)[:, None])[..., None]
        return linalg.total(linalg.transpose(jnp.where(on_diagonal, values, 0)))

    def solver(self, values: Values) -> Callable[[Vectors], Vectors]:
        """Factorise I - A. The solution has derivatives of every order in b and in A."""
        by_table = not on_gpu() and self._tables is not None
        factorise = self._by_table if by_table else self._dense
        solve, solve_transposed = factorise(lax.stop_gradient(values))
        return lambda right: lax.custom_linear_solve(
            lambda x: x - self.times(values, x),
            linalg.widen(right, linalg.lane_count(values, right)),
            lambda _, b: solve(b),
            lambda _, b: solve_transposed(b),
        )

    def _dense(self, values: Values) -> tuple[Callable, Callable]:
        place = (np.arange(self.n)[:, None], self.columns)

        def factorise(values: Array) -> Any:
            return lu_factor(jnp.eye(self.n, dtype=values.dtype).at[place].add(-values))

        factors = over_lanes(factorise, values)
        return tuple(  # pyright: ignore[reportReturnType]
            functools.partial(over_lanes, functools.partial(lu_solve, trans=trans), factors)
            for trans in (0, 1)
        )

    def _by_table(self, values: Values) -> tuple[Callable, Callable]:
        """I - A = (I + L) (I + U) D, so a solution is a row of steps x[i] -= c x[j], then D⁻¹."""
        tables: Any = self._tables
        flat = values.reshape(-1, values.shape[-1])
        flat = computed_once(jnp.concatenate([flat, jnp.zeros_like(flat[:1])]))
        is_diagonal = (np.arange(len(tables.source)) < self.n).astype(values.dtype)[:, None]

        def update(a: Array, places: Array) -> tuple[Array, None]:
            target, left, right, pivot = (_row(a, places[k]) for k in range(4))
            return _with_row(a, places[0], target - left * right / pivot), None

        stored: Any = is_diagonal - linalg.rows(flat, tables.source)
        if len(tables.updates):
            stored, _ = lax.scan(update, stored, tables.updates)
        inverse = computed_once(1 / stored[: self.n])
        multipliers = computed_once(stored[self.n :] * linalg.rows(inverse, tables.columns))

        def sweep(x: Vectors, targets: np.ndarray, sources: np.ndarray, reverse: bool) -> Vectors:
            def step(x: Vectors, each: tuple[Array, ...]) -> tuple[Vectors, None]:
                i, j, c = each
                return _with_row(x, i, _row(x, i) - c[None] * _row(x, j)), None

            each: Any = (targets, sources, multipliers)
            return lax.scan(step, x, each, reverse=reverse)[0] if len(targets) else x

        return (
            lambda b: sweep(b, tables.rows, tables.columns, False) * inverse,
            lambda b: sweep(b * inverse, tables.columns, tables.rows, True),
        )

    @functools.cached_property
    def _tables(self) -> _Tables | None:
        n = self.n
        left = self.nonzero & ~np.eye(n, dtype=bool)
        waiting, lower, upper, updates = np.ones(n, bool), [], [], []
        for _ in range(n):
            k = int(np.argmin(np.where(waiting, left.sum(axis=0) * left.sum(axis=1), n * n)))
            below, beside = np.flatnonzero(left[:, k]).tolist(), np.flatnonzero(left[k]).tolist()
            if len(updates) + len(below) * len(beside) > _LONGEST_TABLE:
                return None
            lower += [(i, k) for i in below]
            upper += [(k, j) for j in beside]
            updates += [((i, j), (i, k), (k, j), (k, k)) for i in below for j in beside]
            left[np.ix_(below, beside)] = True
            waiting[k], left[k], left[:, k] = False, False, False
            np.fill_diagonal(left, False)
        places = [(k, k) for k in range(n)] + lower + upper[::-1]
        index = {place: position for position, place in enumerate(places)}
        given = np.full((n, n), self.columns.size)
        np.put_along_axis(given, self.columns, np.arange(self.columns.size).reshape(n, -1), axis=1)
        rows, columns = np.array(places, np.uint32).T
        table = np.array([[index[place] for place in update] for update in updates], np.uint32)
        return _Tables(given[rows, columns], table, rows[n:], columns[n:])


def _row(array: Array, index: Array) -> Float[Array, "1 lanes"]:
    return lax.dynamic_slice_in_dim(array, index, 1)


def _with_row(array: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, row, index, 0)
