"""A distribution held as weighted points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.inference.bounds import project
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.equations import Equations
from jaxfilter.symbolic.evaluate import Evaluator

# Up to this many rows, summing products is faster than a matrix product.
_FEW_ROWS = 3


class Cloud(NamedTuple):
    points: Float[Array, "n points lanes"]
    weights: Float[Array, "points lanes"] | None = None
    """They sum to 1. None makes the points a plain sample, whose variance divides by N - 1."""

    @property
    def size(self) -> int:
        return self.points.shape[1]

    @property
    def unbiasing(self) -> float:
        return self.size / (self.size - 1) if self.weights is None else 1.0

    def average(self, values: Float[Array, "*shape points lanes"]) -> Float[Array, "*shape lanes"]:
        if values.shape[-2] == 1:
            return values[..., 0, :]
        if self.weights is None:
            return values.mean(axis=-2)
        return (values * lax.expand_dims(self.weights, range(values.ndim - 2))).sum(axis=-2)

    def centred(
        self, values: Float[Array, "k points lanes"], angles: tuple[int, ...]
    ) -> tuple[Float[Array, "k lanes"], Float[Array, "k points lanes"]]:
        """The mean, and the deviations from it. Angles deviate from their mean direction."""
        # A second pass about a rough centre leaves equal points with no spread.
        fixed = lax.stop_gradient(values)
        centre = self.average(fixed)
        for row in angles:
            direction = (self.average(part(fixed[row])) for part in (jnp.sin, jnp.cos))
            centre = centre.at[row].set(jnp.arctan2(*direction))
        centre = lax.stop_gradient(centre)
        deviations = linalg.wrap_angles(values - centre[:, None], angles)
        rest = self.average(deviations)
        return linalg.wrap_angles(centre + rest, angles), deviations - rest[:, None]

    def covariance(self, deviations: Float[Array, "k points lanes"]) -> Float[Array, "k k lanes"]:
        if len(deviations) <= _FEW_ROWS:
            return self.average(deviations[:, None] * deviations[None]) * self.unbiasing
        weighted = deviations * (
            1 / (self.size - 1) if self.weights is None else self.weights[None]
        )
        product = jnp.einsum("ipl,jpl->ijl", weighted, deviations, precision="highest")
        return linalg.symmetric(product)

    def moments(self, equations: Equations) -> tuple[Array, Array]:
        mean, deviations = self.centred(self.points, equations.state_angles)
        return mean, self.covariance(deviations)

    def in_range(self, equations: Equations) -> Float[Array, "n points lanes"]:
        """Each point moved within the bounds, as a Gaussian filter moves its mean."""
        points, (n, count, lanes) = self.points, self.points.shape
        if equations.state_bounds:
            mean, cov = self.moments(equations)
            # The mean goes first, or a cloud wholly outside would land with no spread at all.
            points = points + (project(mean, cov, equations.state_bounds) - mean)[:, None]
            if lanes > 1:
                cov = jnp.tile(cov, (1, 1, count))
            points = project(points.reshape(n, -1), cov, equations.state_bounds)
        return linalg.wrap_angles(points.reshape(n, count, lanes), equations.state_angles)


def over_points(symbols: dict[str, Array], points: Float[Array, "n points lanes"]) -> Evaluator:
    """Evaluates entries at every point, given the other symbols of each run."""
    common = {name: value[..., None, :] for name, value in symbols.items()}
    return Evaluator(common | {graph.STATE: points}, axes=2)
