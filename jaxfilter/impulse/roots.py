"""Roots for many runs at once, and their derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import Lanes, select

# While the bracket is open at one end, a point that Newton cannot improve moves by a fixed factor.
_MAX_ITERATIONS, _FACTOR = 100, 16.0


class Root(NamedTuple):
    x: Lanes
    value: Lanes
    derivative: Lanes


def tolerance(like: Array) -> float:
    """A relative Newton step this small leaves an error near rounding."""
    return linalg.epsilon(like) ** 0.6


def rising_root(
    function: Callable[[Lanes], Lanes], start: Lanes, ceiling: Lanes, active: Bool[Array, " lanes"]
) -> Root:
    """The positive root of a rising function, or `ceiling` if that comes first.

    Newton's method within a bracket. NaN counts as too high. Nothing in `function` may carry a
    derivative; `with_derivatives` restores those.
    """
    smallest = float(jnp.finfo(start.dtype).tiny) ** 0.75

    def step(search: tuple) -> tuple:
        count, root, low, high, going = search
        x = root.x
        value, derivative = jax.jvp(function, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), x / _FACTOR)
        newton = x - value / derivative
        inside = (newton >= low) & (newton <= high) & (newton > 0)
        inside &= jnp.isfinite(newton + derivative)
        new = jnp.where(inside, newton, jnp.where(jnp.isinf(high), x * _FACTOR, middle))
        new = jnp.clip(new, smallest, ceiling)
        root = select(going, Root(new, value, derivative), root)
        return count + 1, root, low, high, going & (jnp.abs(new - x) > tolerance(x) * x)

    zero = jnp.zeros(active.shape, start.dtype)
    first = Root(jnp.minimum(start, ceiling) + zero, zero, zero)
    return lax.while_loop(
        lambda search: (search[0] < _MAX_ITERATIONS) & search[-1].any(),
        step,
        (0, first, zero, zero + jnp.inf, active),
    )[1]


def with_derivatives(
    function: Callable[[Lanes], Lanes], root: Lanes, derivative: Lanes, active: Array
) -> Lanes:
    """`root`, with the derivatives that the implicit function theorem gives it.

    Two Newton steps of length zero are taken, and each makes one more order of derivatives right.
    """
    active &= jnp.isfinite(derivative) & (derivative != 0)
    derivative = jnp.where(active, derivative, 1)

    def step(x: Lanes, _: None) -> tuple[Lanes, None]:
        value = function(x)
        return x - jnp.where(active, value - lax.stop_gradient(value), 0) / derivative, None

    return lax.scan(step, root, length=2)[0]
