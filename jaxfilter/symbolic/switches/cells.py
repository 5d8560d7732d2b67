"""The ways in which a switch cuts the values of its argument into numbered cells."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.backend.lanes import over_lanes
from jaxfilter.symbolic.graph import Node

Rows = Float[Array, "switches lanes"]


class Cells(NamedTuple):
    """Both functions are also given the value of `knots`, if there are any."""

    number: Callable[..., Rows]
    """The cell in which an argument lies."""
    edges: Callable[..., tuple[Rows, Rows]]
    """The least and the greatest argument of a cell."""
    knots: Node | None = None


SIGN = Cells(jnp.sign, lambda k: (jnp.where(k < 0, -jnp.inf, 0), jnp.where(k > 0, jnp.inf, 0)))
"""Below zero, at rest on it, and above it."""
FLOOR = Cells(jnp.floor, lambda k: (k, k + 1))
CEIL = Cells(jnp.ceil, lambda k: (k - 1, k))
ROUND_TO_EVEN = Cells(jnp.round, lambda k: (k - 0.5, k + 0.5))
ROUND_AWAY = ROUND_TO_EVEN._replace(number=lambda a: jnp.trunc(a + jnp.sign(a) / 2))
TRUNCATE = Cells(jnp.trunc, lambda k: (jnp.where(k > 0, k, k - 1), jnp.where(k < 0, k, k + 1)))


def table(knots: Node, side: str) -> Cells:
    """The cells of `jnp.searchsorted`."""
    return Cells(_SEARCHES[side], _knots_around, knots)


def _search(side: str, argument: Rows, knots: Array) -> Rows:
    search: Any = functools.partial(jnp.searchsorted, side=side)
    return over_lanes(search, knots, argument).astype(argument.dtype)


def _knots_around(cell: Rows, knots: Array) -> tuple[Rows, Rows]:
    def one_run(cell: Array, knots: Array) -> tuple[Array, Array]:
        index = cell.astype(jnp.int32)
        below, above = knots[jnp.maximum(index - 1, 0)], knots[jnp.minimum(index, len(knots) - 1)]
        return jnp.where(index > 0, below, -jnp.inf), jnp.where(index < len(knots), above, jnp.inf)

    return over_lanes(one_run, cell, knots)


_SEARCHES = {side: functools.partial(_search, side) for side in ("left", "right")}
