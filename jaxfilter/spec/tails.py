"""Tails of distributions, as logarithms, with their digits and derivatives kept far out.

JAX's incomplete gamma and beta functions underflow there, and the latter has no derivative in its
shape, which a fit of a law's own argument needs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Values = Float[Array, "..."]

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_FRACTION_TERMS = 10
_CELL_NODES, _CELL_WEIGHTS = np.polynomial.legendre.leggauss(5)
# The trapezoid rule in t, for x = exp(t - exp(-t)) from 0 to infinity.
_STEP = 0.125
_T = np.arange(-3.25, 5.6, _STEP)
_TAIL_NODES = np.exp(_T - np.exp(-_T))
_TAIL_WEIGHTS = _STEP * _TAIL_NODES * (1 + np.exp(-_T))


class Truncated(NamedTuple):
    """A standard normal variable, given that it lies in some set."""

    log_mass: Values
    mean: Values
    variance: Values


def log_normal_density(x: Values) -> Values:
    return -x * x / 2 - LOG_ROOT_TWO_PI


def normal_below(x: Values) -> Truncated:
    """Below `x`. Far out, the continued fraction for Mills's ratio avoids cancellation."""
    edge = 8.0 if x.dtype == jnp.float64 else 3.5
    far = x < -edge
    near, t = jnp.where(far, 0, jnp.minimum(x, 40)), jnp.where(far, -x, edge)
    tail = lax.erfc(jnp.where(near < 0, -near, near) / math.sqrt(2)) / 2
    mass = jnp.where(near < 0, tail, 1 - tail)
    hazard = jnp.exp(log_normal_density(near)) / mass
    rest = jnp.zeros_like(t)
    for k in range(_FRACTION_TERMS, 1, -1):
        rest = k / (t + rest)
    gap = 1 / (t + rest)
    return Truncated(
        jnp.log(jnp.where(far, 1 / (t + gap), mass)) + jnp.where(far, log_normal_density(t), 0),
        -jnp.where(far, t + gap, hazard),
        jnp.where(far, gap * (rest - gap), 1 - hazard * (hazard + near)),
    )


def normal_within(centre: Values, half: Values) -> Truncated:
    """Within `half` of `centre`."""
    centre, half = jnp.broadcast_arrays(centre, half)
    side = jnp.where(centre > 0, -1, 1)
    centre = side * centre
    narrow = half * (1 - centre) < 0.25
    # A wide cell is the difference of two lower tails.
    wide = jnp.where(narrow, 1, half)
    high, low = (
        Truncated(*parts)
        for parts in zip(*normal_below(jnp.stack([centre + wide, centre - wide])), strict=True)
    )
    share = jnp.exp(low.log_mass - high.log_mass)
    odds, apart = share / (1 - share), high.mean - low.mean
    difference = Truncated(
        high.log_mass + jnp.log1p(-share),
        high.mean + odds * apart,
        high.variance + odds * (high.variance - low.variance - (1 + odds) * apart**2),
    )
    # That would cancel in a narrow cell, where a few Gauss-Legendre nodes are exact.
    thin = jnp.where(narrow, half, 0.1 / (1 - centre))
    offsets = thin * along(_CELL_NODES, centre)
    weights = along(_CELL_WEIGHTS, centre) * jnp.exp(-offsets * (centre + offsets / 2))
    total = weights.sum(axis=0)
    shift = (weights * offsets).sum(axis=0) / total
    summed = Truncated(
        log_normal_density(centre) + jnp.log(thin * total),
        centre + shift,
        (weights * (offsets - shift) ** 2).sum(axis=0) / total,
    )
    result = Truncated(*(jnp.where(narrow, a, b) for a, b in zip(summed, difference, strict=True)))
    return result._replace(mean=side * result.mean)


def log_tail(
    log_density: Callable[[Values], Values], start: Values, side: Any, mode: Any
) -> Values:
    """The log of the mass above `start` where `side` is 1, and below it where that is -1.

    The density is log-concave. Its tail away from the `mode` is summed on the scale of its decay.
    """
    start = start + jnp.zeros_like(log_density(start))
    outwards = jnp.where(start >= mode, 1, -1)
    _, first, second = lax.stop_gradient(derivatives(log_density, lax.stop_gradient(start)))
    length = 1 / (jnp.abs(first) + jnp.sqrt(jnp.abs(second)))
    terms = log_density(start + outwards * length * along(_TAIL_NODES, start))
    outer = jax.nn.logsumexp(terms + along(np.log(_TAIL_WEIGHTS), start), 0) + jnp.log(length)
    inner = jnp.log(-jnp.expm1(jnp.minimum(outer, -jnp.finfo(start.dtype).eps)))
    return jnp.where(side == outwards, outer, inner)


def normal_quantile(log_p: Values) -> Values:
    """The x at which log Φ(x) is `log_p`, however small. It has no derivative."""
    log_p = lax.stop_gradient(log_p)
    upper = log_p > -math.log(2)
    least = jnp.finfo(log_p.dtype).tiny
    log_p = jnp.where(upper, jnp.log(jnp.maximum(-jnp.expm1(log_p), least)), log_p)
    # Newton's iteration on a concave function converges from below.
    x = -jnp.sqrt(-2 * log_p)

    def newton(_: Any, x: Values) -> Values:
        below = normal_below(x)
        return x + (below.log_mass - log_p) / below.mean

    x = jnp.where(jnp.isneginf(log_p), -jnp.inf, lax.fori_loop(0, 5, newton, x))
    return jnp.where(upper, -x, x)


def stirling_remainder(x: Values) -> Values:
    """log x! - (x log x - x), without the cancellation."""
    small = x < 15
    low, high = jnp.where(small, x, 1), jnp.where(small, 15, x)
    direct = lax.lgamma(low + 1) - low * jnp.log(jnp.where(low > 0, low, 1)) + low
    r = 1 / (high * high)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / high
    return jnp.where(small, direct, LOG_ROOT_TWO_PI + jnp.log(high) / 2 + series)


def derivatives(function: Callable[[Values], Values], x: Values) -> tuple[Values, Values, Values]:
    """An elementwise function's value and its first two derivatives."""
    ones = jnp.ones_like(x)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(function, (x,), (ones,)), (x,), (ones,))
    return value, first, second


def along(constants: np.ndarray, like: Values) -> Values:
    """A vector of constants on a new first axis, before those of `like`."""
    return jnp.asarray(constants.reshape(-1, *[1] * like.ndim), like.dtype)
