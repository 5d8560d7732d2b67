"""A sensor, linearised about a belief."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import linalg
from jaxfilter.backend.sparse import SparseRows
from jaxfilter.moments.rule import AbstractRule
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.equations import Equations
from jaxfilter.symbolic.evaluate import Evaluator


class Channels(NamedTuple):
    """Observations with independent noises. Those that are absent have no slope or residual."""

    slope: SparseRows
    residuals: Float[Array, "m k lanes"]
    variances: Float[Array, "m lanes"]
    present: Bool[Array, "m lanes"]


class Reading(NamedTuple):
    """y ≈ value + slope (x - m) + noise. `noise` is a vector if the matrix is diagonal."""

    value: Float[Array, "m lanes"]
    slope: SparseRows
    noise: Float[Array, "m lanes"] | Float[Array, "m m lanes"]

    def noise_matrix(self) -> Float[Array, "m m lanes"]:
        return self.noise if self.noise.ndim == 3 else linalg.diagonal_matrix(self.noise)

    def covariance(self, cov: Float[Array, "n n lanes"]) -> Float[Array, "m m lanes"]:
        """The covariance of y, for a state with covariance `cov`."""
        spread = self.slope.times(linalg.transpose(self.slope.times(cov)))
        return linalg.symmetric(spread) + self.noise_matrix()

    def independent(
        self, residuals: Float[Array, "m k lanes"], present: Bool[Array, "m lanes"], n: int
    ) -> Channels:
        """Drop the absent channels, and remove from each of the others what precedes it."""
        residuals = jnp.where(present[:, None], residuals, 0)
        if self.noise.ndim == 2:
            values = jnp.where(present[:, None], self.slope.values, 0)
            variances = jnp.where(present, self.noise, 1)
            return Channels(self.slope._replace(values=values), residuals, variances, present)
        filler = linalg.identity(len(present), self.noise.dtype)
        factors = linalg.factorise(jnp.where(present[:, None] & present[None], self.noise, filler))
        slope = jnp.where(present[:, None], self.slope.dense(n), 0)
        lanes = linalg.lane_count(slope, residuals)
        both = jnp.concatenate([linalg.widen(slope, lanes), linalg.widen(residuals, lanes)], axis=1)
        both = factors.solve_lower(both)
        return Channels(SparseRows(both[:, :n], None), both[:, n:], factors.pivots, present)


@dataclasses.dataclass(frozen=True, eq=False)
class Sensor:
    """The entries from which a `Reading` is evaluated."""

    value: graph.Entries
    slope: graph.Entries
    noise: graph.Entries
    angles: tuple[int, ...]

    @staticmethod
    def of(equations: Equations, rule: AbstractRule, *, sampled: bool) -> "Sensor":
        """In a sample, what the linear fit misses acts as noise; in a signal it vanishes."""
        n, angles = equations.n, equations.channel_angles
        fit = rule.linearise(equations.observe, n, residual=sampled, angles=angles)
        noise = rule.mean(equations.noise_cov, n)
        if fit.residual is not None:
            noise = noise + fit.residual
        noise = np.diagonal(noise) if graph.is_diagonal(noise) else noise
        return Sensor(fit.value, fit.slope, noise, angles)

    def read(self, evaluate: Evaluator) -> Reading:
        slope = evaluate.sparse(self.slope)
        return Reading(evaluate(self.value), slope, evaluate(self.noise))

    def residual(
        self, y: Float[Array, "m lanes"], predicted: Float[Array, "m lanes"]
    ) -> Float[Array, "m lanes"]:
        """`y - predicted`, the short way round for angles; arbitrary but finite where y is NaN."""
        return linalg.wrap_angles(jnp.where(jnp.isnan(y), 0, y) - predicted, self.angles)
