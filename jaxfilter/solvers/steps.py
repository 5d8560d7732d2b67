"""What a solver needs of an equation dy/dt = f(t, y), and what it gives. Arrays have runs last."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
from jaxtyping import Array, Float, Int

from jaxfilter.backend import stages
from jaxfilter.backend.lanes import Lanes
from jaxfilter.backend.stages import State, joined
from jaxfilter.symbolic import graph

Vector = Float[Array, " size"]
"""The state of one run."""


class Blocks(NamedTuple):
    """A state that begins with a mean of size n, its packed covariance, and a factor of that."""

    n: int
    columns: int


class Equation(Protocol):
    """A differential equation in the time since the interval began.

    One that has `blocks` gets its implicit steps through n x n systems.
    """

    is_tiny: bool
    """Whether its rate is so little code that each stage of a step may have its own copy."""

    def rate(self, time: Lanes, state: State, args: Any) -> Sequence[Float[Array, "rows lanes"]]:
        """The state's rate of change, in consecutive parts."""
        ...

    def tolerance(self, old: State, new: State, rtol: float) -> State:
        """The error allowed in each entry, over a step from `old` to `new`."""
        ...


class Solution(NamedTuple):
    state: State
    step: Lanes
    """The step size with which to begin the next interval."""
    status: Int[Array, " lanes"]
    reached: Lanes
    """The fraction of the interval that was solved."""
    sides: Float[Array, "events lanes"] | None = None
    """The sign of the condition of each event that has one."""


def is_tiny(rate: Iterable[graph.Entry], limit: int = stages.TINY_RATE) -> bool:
    return stages.can_unroll([node.op for node in graph.walk(rate)], limit)


def rate_of_one_run(equation: Equation, t: Array, y: Vector, args: Any) -> Vector:
    point = jax.tree.map(lambda array: array[..., None], (t, y, args))
    return joined(equation.rate(*point), 1)[:, 0]
