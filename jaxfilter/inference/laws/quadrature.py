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
FINE, ROUGH = 6, 3
"""Nodes in a panel: for errors below 1e-6, and for the 1e-3 that a residual or a band needs."""
# Each round narrows the bracket of a mode to one of its sections.
_SECTIONS, _ROUNDS = 8, 9
# The variable is a logarithm, in which nothing is smooth over much more than 1.
_WIDEST = 1.5


def panels(
    log_integrand: Callable[[Values], Values],
    low: Values,
    high: Values,
    factors: Sequence[Feature],
    order: int,
) -> tuple[Float[Array, "nodes ..."], Float[Array, "nodes ..."]]:
    """Nodes and weights for an integrand whose modes lie between `low` and `high`."""
    modes = _outer_modes(log_integrand, low, high)
    centres = jnp.concatenate([modes, jnp.stack([centre for centre, _ in factors])])
    widths = jnp.concatenate([width_at(log_integrand, modes), jnp.stack([w for _, w in factors])])
    edges = jnp.sort((centres + widths * along(_EDGES, centres)).reshape(-1, *low.shape), axis=0)
    half = (edges[1:] - edges[:-1]) / 2
    nodes, weights = np.polynomial.legendre.leggauss(order)
    nodes, weights = edges[:-1] + half * along(1 + nodes, half), half * along(weights, half)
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
