"""How a cloud of points sees a sample, and the Kalman update that moves its points."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.backend import linalg
from jaxfilter.inference.particles.points import Cloud, over_points
from jaxfilter.inference.recursion import Constants, Observed
from jaxfilter.inference.timeline import Node
from jaxfilter.spec.status import Status, first_failure, status_if
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.derivatives import jacobian
from jaxfilter.symbolic.equations import Equations
from jaxfilter.symbolic.evaluate import Evaluator

# A spread of fewer roundings than this counts as none.
_ROUNDINGS = 32


class Sight(NamedTuple):
    """A sample, and what each point predicts of it. The noise may be common to all points."""

    y: Float[Array, "m lanes"]
    predicted: Float[Array, "m points lanes"]
    noise: Float[Array, "m points lanes"] | Float[Array, "m m points lanes"]
    size: Float[Array, "m lanes"]
    """The size of the terms that make up a residual, which sets its rounding error."""

    @property
    def present(self) -> Bool[Array, "m lanes"]:
        return ~jnp.isnan(self.y)

    def residuals(self, predicted: Float[Array, "m points lanes"], angles: tuple) -> Array:
        """`y - predicted`, the short way round; arbitrary but finite where y is missing."""
        return linalg.wrap_angles(jnp.where(self.present, self.y, 0)[:, None] - predicted, angles)


class Moved(NamedTuple):
    points: Float[Array, "n points lanes"]
    standardised: Float[Array, "m lanes"]
    log_likelihood: Float[Array, " lanes"]
    status: Int[Array, " lanes"]


class CloudSensor:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.angles = equations, equations.channel_angles
        noise = equations.noise_cov
        self.is_diagonal = not (graph.nonzero(noise) & ~np.eye(equations.m, dtype=bool)).any()
        self.noise = np.diagonal(noise) if self.is_diagonal else noise
        self.slope = jacobian(equations.observe, equations.n)

    def look(self, cloud: Cloud, constants: Constants, node: Node) -> Sight:
        assert node.y is not None
        symbols = constants | node.symbols()
        evaluate = over_points(symbols, cloud.points)
        shape = (self.equations.m, *cloud.points.shape[1:])
        predicted = jnp.broadcast_to(evaluate(self.equations.observe), shape)
        point = lax.stop_gradient(cloud.points[:, 0])
        slope = Evaluator(lax.stop_gradient(symbols) | {graph.STATE: point})(self.slope)
        reach = jnp.sqrt(lax.stop_gradient(cloud.average(cloud.points**2)))
        terms = linalg.matvec(jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0), reach)
        size = terms + lax.stop_gradient(jnp.fmax(jnp.abs(predicted[:, 0]), jnp.abs(node.y)))
        return Sight(node.y, predicted, evaluate(self.noise), size)

    def move(self, cloud: Cloud, sight: Sight, used: Bool[Array, "m lanes"] | None = None) -> Moved:
        """Give the points the mean and covariance of a Kalman update by the channels `used`."""
        mean, deviations = cloud.centred(sight.predicted, self.angles)
        residuals = sight.residuals(mean[:, None], self.angles) - deviations
        noise = cloud.average(sight.noise)[..., None, :]
        residuals, variances = independent(residuals, noise, sight.present)
        _, spread = cloud.centred(cloud.points, self.equations.state_angles)
        used = sight.present if used is None else used
        return _serial(cloud, spread, residuals, variances[:, 0], used, sight.size)

    def observed(self, cloud: Cloud, sight: Sight, standardised: Array) -> Observed:
        mean, deviations = cloud.centred(sight.predicted, self.angles)
        noise = cloud.average(sight.noise)
        if self.is_diagonal:
            noise = jnp.where(linalg.identity(len(noise), bool), noise[:, None], 0)
        innovation = sight.residuals(mean[:, None], self.angles)[:, 0]
        return Observed(
            observation_mean=mean,
            innovation=jnp.where(sight.present, innovation, jnp.nan),
            innovation_cov=cloud.covariance(deviations) + noise,
            standardised_innovation=standardised,
            rejected=jnp.zeros(sight.y.shape, bool),
            diagnostics={},
        )


def independent(
    residuals: Float[Array, "m points lanes"], noise: Array, present: Bool[Array, "m lanes"]
) -> tuple[Float[Array, "m points lanes"], Float[Array, "m _ lanes"]]:
    """Residuals with independent noises, and their variances. Absent channels become 0 and 1."""
    m, count, lanes = residuals.shape
    residuals = jnp.where(present[:, None], residuals, 0)
    if noise.ndim == 3:
        return residuals, jnp.where(present[:, None], noise, 1)
    both = (present[:, None] & present[None])[:, :, None]
    noise = jnp.where(both, noise, linalg.identity(m, noise.dtype)[..., None])
    if noise.shape[2] == 1:
        factors = linalg.factorise(noise[:, :, 0])
        return factors.solve_lower(residuals), factors.pivots[:, None]
    factors = linalg.factorise(linalg.widen(noise, lanes).reshape(m, m, count * lanes))
    residuals = factors.solve_lower(residuals.reshape(m, 1, count * lanes))
    return residuals.reshape(m, count, lanes), factors.pivots.reshape(m, count, lanes)


def _serial(
    cloud: Cloud,
    spread: Float[Array, "n points lanes"],
    residuals: Float[Array, "m points lanes"],
    noise: Float[Array, "m lanes"],
    used: Bool[Array, "m lanes"],
    size: Float[Array, "m lanes"],
) -> Moved:
    """Potter's square-root update, a channel at a time, with the points as the square root.

    The residuals are regressed on each channel along with the states, so the sensor is
    evaluated only once.
    """
    n, eps = len(spread), linalg.epsilon(spread)

    def one_channel(joint: Array, each: Any) -> tuple[Array, tuple[Array, ...]]:
        row, noise, used, size = each
        own = linalg.rows(joint, row)
        residual = cloud.average(own)
        deviations = residual[None] - own
        cross = cloud.average(joint * deviations[None]) * cloud.unbiasing
        explained = cloud.average(deviations**2) * cloud.unbiasing
        # An exact sensor tells nothing about what is already known exactly.
        informative = used & ~((noise == 0) & (explained <= (_ROUNDINGS * eps * size) ** 2))
        variance = jnp.where(informative, explained + noise, 1)
        gain = jnp.where(informative[None], cross / variance[None], 0)
        damping = 1 / (1 + linalg.safe_sqrt(noise / variance))
        pull = residual[None] - damping[None] * deviations
        return joint + gain[:, None] * pull[None], (residual, variance, informative)

    each = (n + np.arange(len(residuals)), noise, used, size)
    joint, found = linalg.sweep(one_channel, jnp.concatenate([spread, residuals]), each)
    residual, variance, informative = found
    shift, after = cloud.centred(joint[:n], ())
    # What an exact sensor has pinned down must have no spread, not rounding noise.
    pinned = cloud.average(after**2) < (_ROUNDINGS * eps) ** 2 * cloud.average(spread**2)
    pinned &= linalg.any_of(informative & (noise == 0))[None]
    points = cloud.points + (shift[:, None] + (after - spread))
    point, old = points[:, 0], cloud.points[:, 0]
    is_zero = jnp.abs(point) <= _ROUNDINGS * eps * (jnp.abs(old) + jnp.abs(spread).max(axis=1))
    points = jnp.where(pinned[:, None], linalg.zeroed(point, is_zero)[:, None], points)
    terms = residual**2 / variance + jnp.log(2 * math.pi * variance)
    contradicted = used & ~informative & (jnp.abs(residual) > eps ** (1 / 3) * size)
    return Moved(
        points,
        jnp.where(informative, residual / jnp.sqrt(variance), jnp.nan),
        -linalg.total(jnp.where(informative, terms, 0)) / 2,
        first_failure(
            status_if(linalg.any_of(noise < 0), Status.NEGATIVE_NOISE),
            status_if(linalg.any_of(contradicted), Status.IMPOSSIBLE_OBSERVATION),
        ),
    )
