"""Sine and cosine in float64 that vectorise; XLA's own call the C library for each element."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.backend.fusion import computed_once
from jaxfilter.backend.platforms import on_gpu

# π/2 in three parts. The first two have 33 bits, so that whole multiples of them are exact up
# to 2²⁰; beyond that, the error is no more than the rounding of the angle itself.
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1)]


@jax.custom_jvp
def sine_and_cosine(angle: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    if on_gpu() or angle.dtype != jnp.float64:
        return computed_once((jnp.sin(angle), jnp.cos(angle)))
    quarters = jnp.floor(angle * (2 / math.pi) + 0.5)
    reduced = angle
    for part in _HALF_PI:
        reduced = reduced - quarters * part
    # This acts only on angles so large that rounding has left no digit of their sine.
    reduced = jnp.clip(reduced, -1, 1)
    square = reduced * reduced
    sine = reduced + reduced * square * _horner(_SINE, square)
    cosine = 1 + square * _horner(_COSINE, square)
    quadrant = quarters - 4 * jnp.floor(quarters / 4)
    odd = (quadrant == 1) | (quadrant == 3)
    sine, cosine = jnp.where(odd, cosine, sine), jnp.where(odd, -sine, cosine)
    return computed_once(tuple(jnp.where(quadrant >= 2, -v, v) for v in (sine, cosine)))


@sine_and_cosine.defjvp
def _jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    sine, cosine = sine_and_cosine(primals[0])
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


def _horner(coefficients: list[float], x: Array) -> Array:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total
