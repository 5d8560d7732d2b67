"""Forward derivatives: taking many at once, and letting a solver's error control see them.

Many derivatives of one run are taken with a direction in each lane. The lanes are then *alike*:
their values are equal and only their tangents differ, so the values' work can be done once.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxfilter.backend import linalg

MOST_DIRECTIONS = 64
"""Up to this many, an ODE's forward sensitivities cost less than its checkpointed adjoint."""

_ALIKE = contextvars.ContextVar("alike", default=False)


@contextlib.contextmanager
def lanes_alike() -> Iterator[None]:
    """Trace in this a function whose lanes are alike."""
    token = _ALIKE.set(True)
    try:
        yield
    finally:
        _ALIKE.reset(token)


def distinct(tree: Any) -> Any:
    """The values in one lane if the lanes are alike, and else in all."""
    return _first_lane(tree) if _ALIKE.get() else tree


def worst(values: Float[Array, "... lanes"]) -> Array:
    """The largest over lanes that are alike, which must decide as one in order to stay so."""
    return values.max(axis=-1, keepdims=True) if _ALIKE.get() else values


def with_tangent_rule(
    function: Callable[[Any], tuple[Any, Any]], rule: Callable, point: Any
) -> Any:
    """The first result of `function(point)`, evaluated once where the lanes are alike.

    Its tangent is then `rule(point, second result, tangents)`, where only the `tangents` have all
    the lanes. They are a list for the leaves of `point`, with None for zero, as `along` takes.
    """
    if not _ALIKE.get():
        return function(point)[0]
    lanes = linalg.lane_count(point)

    def widened(tree: Any) -> Any:
        return jax.tree.map(lambda array: linalg.widen(array, lanes), tree)

    def with_tangent(primals: Any, tangents: Any) -> tuple[Any, Any]:
        point = _first_lane(primals[0])
        result, kept = function(point)
        moving = [None if isinstance(t, SymbolicZero) else t for t in jax.tree.leaves(tangents)]
        return widened((result, rule(point, kept, moving)))

    once = jax.custom_jvp(lambda point: widened(function(_first_lane(point))[0]))
    once.defjvp(with_tangent, symbolic_zeros=True)
    return once(point)


def along(function: Callable[[Any], Any], point: Any, tangents: list[Array | None]) -> Any:
    """The tangent of `function` at a point that all lanes share."""
    leaves, structure = jax.tree.flatten(point)
    moving = {index: tangent for index, tangent in enumerate(tangents) if tangent is not None}
    lanes = linalg.lane_count(moving)

    def of_moving(values: dict[int, Array]) -> Any:
        return function(structure.unflatten(values.get(*each) for each in enumerate(leaves)))

    # The compiler lifts the work on these copies out of its loops over the lanes.
    copies = {index: linalg.widen(leaves[index], lanes) for index in moving}
    return jax.jvp(of_moving, (copies,), ({k: linalg.widen(t, lanes) for k, t in moving.items()},))[
        1
    ]


def _first_lane(tree: Any) -> Any:
    return jax.tree.map(lambda array: array[..., :1], tree)


def from_tangents(
    function: Callable[[Any, Any], Any], moving: Any, given: Any, default: Any
) -> Any:
    """`function(tangent of moving, given)` under `jax.jvp`, and `default` otherwise.

    A value then depends on a tangent, which reverse mode cannot transpose. So it is only for the
    choice of steps, in a kernel that is not traced with `reverse`.
    """

    @jax.custom_jvp
    def seen(moving: Any, given: Any, default: Any) -> Any:
        return default

    @seen.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        result = function(*lax.stop_gradient((tangents[0], primals[1])))
        result = jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape), result, primals[2])
        return result, jax.tree.map(jnp.zeros_like, result)

    return lax.stop_gradient(seen(moving, *lax.stop_gradient((given, default))))
