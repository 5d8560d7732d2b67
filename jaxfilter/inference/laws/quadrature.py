"""A quadrature rule that is placed where its integrand is.

The integrand is a product of two factors, either of which may be far narrower than the other or
far from it, and it may have two modes. Gauss-Legendre panels widen outwards from each mode and
from each factor, on the scale of each, so that no feature falls between the nodes.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.spec.tails import Values, along, derivatives

Feature = tuple[Values, Values]
"""A centre and a width."""

# The panels' edges, in widths. The last two serve tails that are only exponential.
_REACHES = np.array([1.5, 3, 5, 8, 16, 48])
_EDGES = np.concatenate([-_REACHES[::-1], [0], _REACHES])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# Each round narrows the bracket of a mode to one of its sections.
_SECTIONS, _ROUNDS = 8, 9
# The variable is a logarithm, in which nothing is smooth over much more than 1.
_WIDEST = 1.5


def panels(
    log_integrand: Callable[[Values], Values], low: Values, high: Values, factors: Sequence[Feature]
) -> tuple[Float[Array, "nodes ..."], Float[Array, "nodes ..."]]:
    """Nodes and weights for an integrand whose modes lie between `low` and `high`."""
    modes = _outer_modes(log_integrand, low, high)
    centres = jnp.concatenate([modes, jnp.stack([centre for centre, _ in factors])])
    widths = jnp.concatenate([width_at(log_integrand, modes), jnp.stack([w for _, w in factors])])
    edges = _sorted((centres + widths * along(_EDGES, centres)).reshape(-1, *low.shape))
    half = (edges[1:] - edges[:-1]) / 2
    nodes, weights = edges[:-1] + half * along(1 + _NODES, half), half * along(_WEIGHTS, half)
    return nodes.reshape(-1, *low.shape), weights.reshape(-1, *low.shape)


def width_at(log_density: Callable[[Values], Values], u: Values) -> Values:
    """The distance over which a log density changes by about 1."""
    _, first, second = derivatives(log_density, u)
    return jnp.fmin(lax.rsqrt(first**2 + jnp.abs(second)), _WIDEST)


def _outer_modes(log_integrand: Callable[[Values], Values], low: Values, high: Values) -> Array:
    """The first mode that is met from each end. They are the same if there is only one."""
    steps = along(np.arange(1, _SECTIONS), low[None])

    def narrow(_: int, search: tuple[Array, Array]) -> tuple[Array, Array]:
        start, stride = search[0], search[1] / _SECTIONS
        points = start + stride * steps
        _, rise = jax.jvp(log_integrand, (points,), (jnp.broadcast_to(stride, points.shape),))
        first_fall = jnp.where(rise > 0, _SECTIONS, steps).min(axis=0)
        return start + stride * (first_fall - 1), stride

    ends = (jnp.stack([low, high]), jnp.stack([high - low, low - high]))
    return lax.fori_loop(0, _ROUNDS, narrow, ends)[0]


def _sorted(values: Float[Array, "k ..."]) -> Float[Array, "k ..."]:
    """By counting, which for so few is faster than a sort along the first axis."""
    index = along(np.arange(len(values)), values[0])
    earlier = (values[:, None] < values) | ((values[:, None] == values) & (index[:, None] < index))
    rank = earlier.astype(values.dtype).sum(axis=0)
    return jnp.where(rank[:, None] == index, values[:, None], 0).sum(axis=0)
