"""What a solver's steps need of an equation dy/dt = f(t, y). Arrays have runs last."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import jax
from jaxtyping import Array, Float

from jaxfilter.backend import stages
from jaxfilter.backend.lanes import Lanes
from jaxfilter.backend.stages import State, joined
from jaxfilter.symbolic import graph

Vector = Float[Array, " size"]
"""The state of one run."""


class Equation(Protocol):
    """A differential equation in the time since the interval began."""

    is_tiny: bool
    """Whether its rate is so little code that each stage of a step may have its own copy."""

    def rate(self, time: Lanes, state: State, args: Any) -> Sequence[Float[Array, "rows lanes"]]:
        """The state's rate of change, in consecutive parts."""
        ...

    def tolerance(self, old: State, new: State, rtol: float) -> State:
        """The error allowed in each entry, over a step from `old` to `new`."""
        ...


def is_tiny(rate: Iterable[graph.Entry], limit: int = stages.TINY_RATE) -> bool:
    return stages.can_unroll([node.op for node in graph.walk(rate)], limit)


def scaled_rate(
    equation: Equation, t: Array, h: Array, y: Vector, args: Any, unit: Vector
) -> Callable[[Any, Vector], Vector]:
    """One run's step in scaled variables: dz/ds = h f(t + s h, y + unit z) / unit."""

    def rate(s: Any, z: Vector) -> Vector:
        point = jax.tree.map(lambda array: array[..., None], (t + s * h, y + unit * z, args))
        return h * joined(equation.rate(*point), 1)[:, 0] / unit

    return rate
