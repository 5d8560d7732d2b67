"""What the steps of the particle and ensemble filters share."""

import abc

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import linalg, streams
from jaxfilter.backend.fusion import computed_once
from jaxfilter.backend.streams import Seed
from jaxfilter.inference.particles import predict as flow
from jaxfilter.inference.particles.points import Cloud
from jaxfilter.inference.particles.update import CloudSensor
from jaxfilter.inference.recursion import RUN, AbstractRecursion, Belief, Constants, Prediction
from jaxfilter.inference.timeline import Segment
from jaxfilter.solvers.sde import SDE
from jaxfilter.symbolic.equations import Equations

KEY = "key"


class AbstractCloudRecursion(AbstractRecursion):
    """Its belief has the `points`, the `key` and the solver's `steps`.

    The key moves on only when time does. So the extra nodes of an on-line filter, which predicts
    and updates in separate calls, leave it with the random numbers of a whole record.
    """

    is_random = True

    def __init__(self, equations: Equations, sde: SDE, count: int) -> None:
        self.equations, self.sde, self.count = equations, sde, count
        self.sensor = CloudSensor(equations)
        self.floats_per_run = (equations.n + 1) * count

    @abc.abstractmethod
    def cloud(self, belief: Belief) -> Cloud:
        """The points with their weights."""

    def standard_points(self, draws: Float[Array, "n points lanes"]) -> Array:
        """The points that stand for N(0, I)."""
        return draws

    def before_moving(self, belief: Belief, moving: Bool[Array, " lanes"], seed: Seed) -> Belief:
        """The belief with which the runs that are `moving` set out."""
        return belief

    def start(self, mean: Array, cov: Array, constants: Constants) -> Belief:
        key, n = computed_once(streams.run_seeds(constants[KEY], constants[RUN])), len(mean)
        draws = streams.normals(
            key, streams.PRIOR, jnp.zeros(1, np.uint32), n * self.count, mean.dtype
        ).reshape(n, self.count, -1)
        root = linalg.square_root(linalg.symmetric(cov))
        root = jnp.where(linalg.any_of(linalg.diagonal(cov) < 0), jnp.nan, root)
        points = mean[:, None] + linalg.matmul(root, self.standard_points(draws))
        return {
            "points": Cloud(points).in_range(self.equations),
            KEY: key,
            "steps": jnp.full((self.count, 1), jnp.inf, mean.dtype),
        }

    def predict(
        self, belief: Belief, constants: Constants, segment: Segment, alive: Array, reverse: bool
    ) -> Prediction:
        # The prior was drawn with the counter 0.
        counters = jnp.arange(1, 4, dtype=np.uint32)[:, None]
        seeds = computed_once(streams.run_seeds(belief[KEY][:, None], counters))
        next_key, noise, resampling = jnp.unstack(seeds, axis=1)
        belief = self.before_moving(belief, alive & (segment.span > 0), resampling)
        end = flow.advance(
            self.sde, belief["points"], belief["steps"], noise, constants, segment, alive, reverse
        )
        new = belief | {
            "points": self.cloud(belief)._replace(points=end.state).in_range(self.equations),
            KEY: jnp.where(segment.span[None] > 0, next_key, belief[KEY]),
            "steps": end.step,
        }
        return Prediction(new, end.status, end.reached)

    def moments(self, belief: Belief, constants: Constants) -> tuple[Array, Array]:
        return self.cloud(belief).moments(self.equations)
