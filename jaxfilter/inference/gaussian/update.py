"""The Kalman update, one channel after another."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.backend import linalg
from jaxfilter.backend.fusion import computed_once
from jaxfilter.backend.logarithm import log_of_positive
from jaxfilter.inference.gaussian.sensor import Channels
from jaxfilter.spec.status import Status, first_failure, status_if

# A variance must stand this many roundings clear of the terms that it was summed from.
_TRUSTED_ROUNDINGS = 16


class Correction(NamedTuple):
    shift: Float[Array, "n lanes"]
    """The change in the mean."""
    spread: Float[Array, "n n lanes"]
    """The new covariance, or its square root."""
    standardised: Float[Array, "m lanes"]
    log_likelihood: Float[Array, " lanes"]
    status: Int[Array, " lanes"]


class _Channel(NamedTuple):
    residual: Array
    variance: Array
    informative: Bool[Array, " lanes"]
    magnitude: Array


def correct(
    spread: Float[Array, "n n lanes"],
    channels: Channels,
    size: Float[Array, "m lanes"],
    *,
    square_root: bool,
) -> Correction:
    """Condition a Gaussian on independent channels, whose values are of about this `size`.

    The covariance is updated in Joseph's form, which stays right under a very wide prior; a
    square root, by Potter's method.
    """
    eps = linalg.epsilon(spread)
    blur = (_TRUSTED_ROUNDINGS * eps) ** (2 if square_root else 1)

    def one_channel(carry: tuple[Array, Array], each: Any) -> tuple[Any, _Channel]:
        shift, spread = carry
        (values, columns), residual, noise, present, size = each

        def picked(array: Array) -> Array:
            return array if columns is None else linalg.rows(array, columns)

        seen = picked(spread)
        projected = computed_once(linalg.total(values[:, None] * seen))
        if square_root:
            cross = computed_once(linalg.matvec(spread, projected))
            explained = linalg.total(projected * projected)
            variances = linalg.total(linalg.transpose(seen * seen))
        else:
            cross = projected
            explained = linalg.total(values * picked(cross))
            own = columns is not None and len(columns) == 1
            variances = linalg.rows(seen[0], columns) if own else picked(linalg.diagonal(spread))
        magnitude = computed_once(linalg.total(values * values * jnp.abs(variances)))
        variance = explained + noise
        residual = residual - linalg.total(values * picked(shift))
        # An exact sensor tells nothing about what is already known exactly.
        known = (noise == 0) & (jnp.abs(variance) <= blur * magnitude + (eps * size) ** 2)
        informative = present & ~known
        divisor = jnp.where(informative, variance, 1)
        # An uninformative channel is divided down to nothing.
        gain = cross / computed_once(jnp.where(informative, variance, jnp.inf))[None]
        if square_root:
            damping = 1 / (1 + linalg.safe_sqrt(noise / divisor))
            spread = spread - linalg.outer(gain * damping[None], projected)
        else:
            # Zero but for rounding, which subtracting it removes.
            leftover = linalg.total(values[:, None] * (seen - linalg.outer(picked(cross), gain)))
            leftover = computed_once(leftover - gain * noise[None])
            spread = (spread - linalg.outer(gain, cross)) - linalg.outer(leftover, gain)
        shift = shift + gain * residual[None]
        return (shift, spread), _Channel(residual, divisor, informative, magnitude)

    noise, present = channels.variances, channels.present
    each = (channels.slope, channels.residuals[:, 0], noise, present, size)
    (shift, new), found = linalg.sweep(one_channel, (jnp.zeros_like(spread[0]), spread), each)
    if not square_root:
        # What an exact sensor has pinned down must have no variance, not rounding noise.
        exact = linalg.any_of(noise == 0)[None]
        pinned = exact & (linalg.diagonal(new) <= blur * linalg.diagonal(spread))
        lost = computed_once(pinned.astype(new.dtype))
        new = new - lax.stop_gradient(new * (1 - linalg.outer(1 - lost, 1 - lost)))
    squares = found.residual**2 / found.variance
    terms = jnp.where(
        found.informative, squares + log_of_positive(found.variance) + math.log(2 * math.pi), 0
    )
    blurred = found.informative & (jnp.abs(found.variance) < blur * found.magnitude)
    contradicted = present & ~found.informative
    contradicted &= jnp.abs(found.residual) > eps ** (1 / 3) * (size + jnp.sqrt(found.magnitude))
    status = first_failure(
        status_if(linalg.any_of(noise < 0), Status.NEGATIVE_NOISE),
        status_if(linalg.any_of(blurred), Status.ILL_CONDITIONED),
        status_if(linalg.any_of(found.variance < 0), Status.INDEFINITE),
        status_if(linalg.any_of(contradicted), Status.IMPOSSIBLE_OBSERVATION),
    )
    standardised = jnp.where(found.informative, found.residual / jnp.sqrt(found.variance), jnp.nan)
    log_likelihood = computed_once(-linalg.total(computed_once(terms)) / 2)
    return Correction(shift, new, standardised, log_likelihood, status)
