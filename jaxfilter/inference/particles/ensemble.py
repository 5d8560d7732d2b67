"""The steps of the ensemble Kalman filter."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.inference.particles.points import Cloud
from jaxfilter.inference.particles.recursion import AbstractCloudRecursion
from jaxfilter.inference.recursion import Belief, Constants, Update
from jaxfilter.inference.timeline import Node
from jaxfilter.solvers.sde import SDE
from jaxfilter.symbolic.equations import Equations


class EnsembleRecursion(AbstractCloudRecursion):
    def __init__(self, equations: Equations, sde: SDE, count: int, inflation: float) -> None:
        super().__init__(equations, sde, count)
        self.inflation = inflation

    def cloud(self, belief: Belief) -> Cloud:
        return Cloud(belief["points"])

    def standard_points(self, draws: Float[Array, "n points lanes"]) -> Array:
        """With a mean of exactly 0 and, if there are enough of them, a covariance of exactly I."""
        sample = Cloud(draws)
        _, draws = sample.centred(draws, ())
        if self.count <= len(draws):
            return draws
        factors = linalg.factorise(sample.covariance(draws))
        return linalg.safe_divide(factors.solve_lower(draws), jnp.sqrt(factors.pivots)[:, None])

    def update(self, belief: Belief, constants: Constants, node: Node, report: bool) -> Update:
        assert node.y is not None
        before, seen = self.cloud(belief), linalg.any_of(~jnp.isnan(node.y))[None, None]
        if self.inflation != 1:
            _, deviations = before.centred(before.points, self.equations.state_angles)
            wider = Cloud(before.points + (self.inflation - 1) * deviations)
            before = Cloud(jnp.where(seen, wider.in_range(self.equations), before.points))
        sight = self.sensor.look(before, constants, node)
        moved = self.sensor.move(before, sight)
        points = jnp.where(seen, Cloud(moved.points).in_range(self.equations), before.points)
        observed = self.sensor.observed(before, sight, moved.standardised) if report else None
        return Update(belief | {"points": points}, moved.status, moved.log_likelihood, observed)
