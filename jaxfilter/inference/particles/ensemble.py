"""The steps of the ensemble Kalman filter."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.inference.particles.points import ParticleBelief, Particles
from jaxfilter.inference.particles.recursion import AbstractParticleRecursion
from jaxfilter.inference.particles.update import moved_points
from jaxfilter.inference.recursion import Constants, Update
from jaxfilter.inference.timeline import Node


@dataclasses.dataclass(eq=False)
class EnsembleRecursion(AbstractParticleRecursion):
    inflation: float

    def standard_points(self, draws: Float[Array, "n points lanes"]) -> Array:
        """With a mean of exactly 0 and, if there are enough of them, a covariance of exactly I."""
        sample = Particles(draws)
        _, draws = sample.centred(draws, ())
        return draws if self.count <= len(draws) else sample.whitened(draws)

    def update(
        self, belief: ParticleBelief, constants: Constants, node: Node, report: bool
    ) -> Update[ParticleBelief]:
        assert node.y is not None
        members, angles = belief.particles, self.equations.state_angles
        sampled = linalg.any_of(~jnp.isnan(node.y))[None, None]

        def if_sampled(points: Array) -> Array:
            return jnp.where(sampled, Particles(points).constrained(self.equations), members.points)

        if self.inflation != 1:
            _, deviations = members.centred(members.points, angles)
            members = Particles(if_sampled(members.points + (self.inflation - 1) * deviations))
        predicted = self.sensor.predict(members, constants, node)
        points, result = moved_points(members, predicted, predicted.present, angles)
        innovations = predicted.innovations(members, result.standardised) if report else None
        posterior = belief.replace(points=if_sampled(points))
        return Update(posterior, result.status, result.log_likelihood, innovations)
