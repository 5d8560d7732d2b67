"""The exact discretisation of a linear equation with constant coefficients."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.backend.loops import attempt_until

# With |F h| at most 1/4, this many terms of the series reach double precision.
_SERIES_NORM, _SERIES_TERMS = 0.25, 14
_MAX_DOUBLINGS = 255


def discretise(
    matrix: Float[Array, "n n lanes"], noise: Float[Array, "n n lanes"], reverse: bool
) -> tuple[Array, Array, Array, Array]:
    """Solve dx = F x dt + N(0, Q dt) over unit time, for the `matrix` F and the `noise` Q.

    The results are exp(F) - I, the covariance of the noise gathered, and the responses to a
    forcing of 1 and of t. A series solves a short step, which is then doubled.
    Carrying exp(F h) - I keeps full precision through any number of doublings, so
    badly scaled units do no harm.
    """
    lanes = linalg.lane_count(matrix, noise)
    matrix, noise = linalg.widen(matrix, lanes), linalg.widen(noise, lanes)
    norm = linalg.fold(lax.max, linalg.total(jnp.abs(lax.stop_gradient(matrix))))
    doublings = jnp.ceil(jnp.log2(jnp.maximum(norm / _SERIES_NORM, 1)))
    size = jnp.ldexp(jnp.ones_like(norm), -doublings.astype(jnp.int32))
    size = jnp.where(doublings <= _MAX_DOUBLINGS, size, jnp.nan)
    h, eye = size[None, None], linalg.identity(len(matrix), matrix.dtype)
    short = matrix * h

    def horner(sums: tuple[Array, Array], k: Array) -> tuple[Any, None]:
        product = linalg.matmul(short, sums[1])
        ramp = eye + linalg.matmul(short, sums[0]) / (k + 1)
        return (ramp, noise + (product + linalg.transpose(product)) / k), None

    orders: Any = np.arange(_SERIES_TERMS, 1, -1, dtype=matrix.dtype)
    (ramp, gathered), _ = lax.scan(horner, (linalg.widen(eye, lanes), noise), orders)
    constant = eye + linalg.matmul(short, ramp) / 2

    def double(parts: Any, left: Array, _: None) -> tuple[Any, Array, Array]:
        """The responses are kept divided by h and h², so that they stay near 1."""
        change, gathered, constant, ramp = parts
        transition = change + linalg.identity(len(change), change.dtype)
        doubled = (
            2 * change + linalg.matmul(change, change),
            (gathered + linalg.sandwich(transition, gathered)) / 2,
            constant + linalg.matmul(change, constant) / 2,
            (2 * ramp + linalg.matmul(change, ramp) + constant) / 4,
        )
        return doubled, left > 0, left - 1

    parts = (linalg.matmul(short, constant), gathered, constant, ramp / 2)
    return attempt_until(
        lambda left: left > 0, double, parts, doublings, None, limit=_MAX_DOUBLINGS, reverse=reverse
    )[0]
