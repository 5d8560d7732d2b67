"""The steps of the ensemble Kalman filter."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.inference.particles.points import ParticleBelief, Particles
from jaxfilter.inference.particles.recursion import AbstractParticleRecursion
from jaxfilter.inference.particles.update import updated_points
from jaxfilter.inference.recursion import Constants, Prediction, Transition, Update
from jaxfilter.inference.timeline import Node, Segment


@dataclasses.dataclass(eq=False)
class EnsembleRecursion(AbstractParticleRecursion):
    inflation: float

    def standard_points(self, draws: Float[Array, "n points lanes"]) -> Array:
        """With a mean of exactly 0 and, if there are enough of them, a covariance of exactly I."""
        sample = Particles(draws)
        _, draws = sample.centred(draws, ())
        return draws if self.count <= len(draws) else sample.whitened(draws)

    def predict(
        self,
        belief: ParticleBelief,
        constants: Constants,
        segment: Segment,
        alive: Array,
        reverse: bool,
    ) -> Prediction[ParticleBelief]:
        """A smoother needs only the members' joint moments at the two ends, not the members."""
        prediction = super().predict(belief, constants, segment, alive, reverse)
        if not self.smoothing:
            return prediction
        members, n, angles = belief.particles, self.equations.n, self.equations.state_angles
        start_mean, start = members.centred(members.points, angles)
        end_mean, end = members.centred(prediction.belief.points, angles)
        joint = members.covariance(jnp.concatenate([start, end]))
        transition = Transition(start_mean, joint[:n, :n], end_mean, joint[n:, n:], joint[n:, :n])
        return prediction._replace(transition=transition)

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
        points, result, innovations = updated_points(members, predicted, angles, node.time, report)
        posterior = belief.replace(points=if_sampled(points))
        return Update(posterior, result.status, result.log_likelihood, innovations)
