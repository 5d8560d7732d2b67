"""The Kalman update of a set of points, in square-root form.

The points' deviations from their mean are a factor of the covariance. Each point is extended by
its predicted observation, so that a channel observes one component, and the sensor is evaluated
only once.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import linalg
from jaxfilter.backend.sparse import SparseRow, SparseRows
from jaxfilter.inference.gaussian.covariance import AbstractFactor, Projection
from jaxfilter.inference.gaussian.sensor import Channels, LinearisedObservation, residual
from jaxfilter.inference.gaussian.update import Correction, kalman_update
from jaxfilter.inference.laws.update import reported_with_laws, update_with_laws
from jaxfilter.inference.particles.points import Particles
from jaxfilter.inference.particles.sensor import PredictedObservations
from jaxfilter.inference.recursion import Innovations

# A standard deviation of fewer roundings than this counts as none.
_ROUNDINGS = 32


class _SampleCovariance(AbstractFactor):
    weights: Float[Array, "points lanes"] | None

    def project(self, h: SparseRow) -> Projection:
        factor, points = h.times(self.root), Particles(self.root, self.weights)
        cross, variance = (
            points.average(product) * points.bessel_correction
            for product in (self.root * factor[None], factor**2)
        )
        return Projection(h, cross, variance, jnp.zeros_like(variance), factor)

    def rounding(self, magnitude: Array, size: Any) -> Array:
        return (_ROUNDINGS * linalg.epsilon(magnitude) * size) ** 2 + magnitude


def updated_points(
    particles: Particles,
    predicted: PredictedObservations,
    state_angles: tuple[int, ...],
    time: Array,
    report: bool,
) -> tuple[Float[Array, "n points lanes"], Correction, Innovations | None]:
    """Points with the mean and covariance of a Gaussian filter's update by the whole sample."""
    sample, angles = predicted.sample, predicted.angles
    if sample is None:
        points, result = moved_points(particles, predicted, predicted.present, state_angles)
        return (
            points,
            result,
            predicted.innovations(particles, result.standardised) if report else None,
        )
    mean, deviations = particles.centred(predicted.values, angles)
    _, before = particles.centred(particles.points, state_angles)
    n, noise = len(before), particles.average(predicted.noise)
    joint = _SampleCovariance(jnp.concatenate([before, deviations]), particles.weights)
    observation = LinearisedObservation(mean, _selection(n, mean), noise)
    result, quantile = update_with_laws(joint, observation, sample, sample.ordinary, angles, report)
    points = particles.points + (result.shift[:n, None] + (result.cov.root[:n] - before))
    if quantile is None:
        return points, result, None
    innovations = predicted.innovations(particles, result.standardised)
    return points, result, reported_with_laws(innovations, sample, quantile, time, angles)


def _selection(n: int, mean: Float[Array, "m lanes"]) -> SparseRows:
    """The rows that pick the predicted observations, which follow the `n` states."""
    return SparseRows(jnp.ones((len(mean), 1, 1), mean.dtype), n + np.arange(len(mean))[:, None])


def moved_points(
    particles: Particles,
    predicted: PredictedObservations,
    used: Bool[Array, "m lanes"],
    state_angles: tuple[int, ...],
) -> tuple[Float[Array, "n points lanes"], Correction]:
    """Points with the mean and covariance of a Kalman update by the channels that are `used`."""
    mean, deviations = particles.centred(predicted.values, predicted.angles)
    residuals = residual(predicted.y, mean, predicted.angles)[:, None] - deviations
    noise = particles.average(predicted.noise)[..., None, :]
    residuals, variances = predicted.decorrelated(residuals, noise)
    innovation, variances = particles.average(residuals)[:, None], variances[:, 0]
    _, before = particles.centred(particles.points, state_angles)
    n = len(before)
    joint = _SampleCovariance(jnp.concatenate([before, innovation - residuals]), particles.weights)
    selection = _selection(n, mean)
    result = kalman_update(joint, Channels(selection, innovation, variances, used), predicted.size)
    after = result.cov.root[:n]
    points = particles.points + (result.shift[:n, None] + (after - before))

    # A state that an exact sensor has pinned down gets no variance, not rounding error.
    rounding = _ROUNDINGS * linalg.epsilon(mean)
    left = particles.average(particles.centred(after, ())[1] ** 2)
    pinned = left < rounding**2 * particles.average(before**2)
    pinned &= linalg.any_of(~jnp.isnan(result.standardised) & (variances == 0))[None]
    point, old = points[:, 0], particles.points[:, 0]
    is_zero = jnp.abs(point) <= rounding * (jnp.abs(old) + jnp.abs(before).max(axis=1))
    return jnp.where(pinned[:, None], linalg.zeroed(point, is_zero)[:, None], points), result
