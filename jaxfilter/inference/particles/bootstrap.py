"""The steps of the bootstrap particle filter."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.backend import linalg
from jaxfilter.backend.streams import Seed
from jaxfilter.inference.particles.collapse import COLLAPSE, FEWEST_EFFECTIVE
from jaxfilter.inference.particles.points import Cloud
from jaxfilter.inference.particles.recursion import AbstractCloudRecursion
from jaxfilter.inference.particles.update import Sight, independent
from jaxfilter.inference.recursion import Belief, Constants, Update
from jaxfilter.inference.timeline import Node
from jaxfilter.solvers.sde import SDE
from jaxfilter.spec.status import Status, first_failure, status_if
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.equations import Equations


class ParticleRecursion(AbstractCloudRecursion):
    """Its belief also has `log_weights` and `collapse`. It resamples just before moving."""

    def __init__(self, equations: Equations, sde: SDE, count: int, threshold: float) -> None:
        super().__init__(equations, sde, count)
        self.threshold = threshold
        linear = np.array([graph.degree(entry) <= 1 for entry in equations.observe])
        # With correlated noise, each channel is mixed with those before it.
        self.linear = linear if self.sensor.is_diagonal else np.logical_and.accumulate(linear)

    def cloud(self, belief: Belief) -> Cloud:
        return Cloud(belief["points"], jax.nn.softmax(belief["log_weights"], axis=0))

    def start(self, mean: Array, cov: Array, constants: Constants) -> Belief:
        equal = jnp.full((self.count, 1), -math.log(self.count), mean.dtype)
        never = jnp.full(1, jnp.inf, mean.dtype)
        return super().start(mean, cov, constants) | {"log_weights": equal, COLLAPSE: never}

    def before_moving(self, belief: Belief, moving: Bool[Array, " lanes"], seed: Seed) -> Belief:
        # With no process noise copies would never part, and would only hide how few points count.
        if self.threshold == 0 or not graph.nonzero(self.equations.diffusion).any():
            return belief
        due = moving & (_effective_size(belief["log_weights"]) < self.threshold * self.count)
        return lax.cond(due.any(), lambda: _resampled(belief, due, seed), lambda: belief)

    def update(self, belief: Belief, constants: Constants, node: Node, report: bool) -> Update:
        before = self.cloud(belief)
        sight = self.sensor.look(before, constants, node)
        residuals, variances = self._independent(sight)
        exact = sight.present & (variances == 0).all(axis=1)
        zero = jnp.zeros_like(belief["log_weights"][0])

        def meet_exact_channels() -> tuple[Array, ...]:
            """No particle would meet them by chance, so all are moved to them."""
            moved = self.sensor.move(before, sight, exact)
            points = Cloud(moved.points, before.weights).in_range(self.equations)
            points = jnp.where(linalg.any_of(exact)[None, None], points, before.points)
            again = self._independent(self.sensor.look(Cloud(points), constants, node))
            return points, *again, moved.log_likelihood, moved.status

        points, residuals, variances, gained, status = lax.cond(
            exact.any(),
            meet_exact_channels,
            lambda: (before.points, residuals, variances, zero, zero.astype(jnp.int32)),
        )
        used = sight.present & ~exact
        joint = belief["log_weights"] + _log_density(residuals, variances, used)
        evidence = jnp.where(linalg.any_of(used), jax.nn.logsumexp(joint, axis=0), 0)
        log_weights = joint - evidence[None]
        hopeless = linalg.any_of(exact & ~self.linear[:, None]) | jnp.isneginf(evidence)
        status = first_failure(
            status_if((variances < 0).any(axis=(0, 1)), Status.NEGATIVE_NOISE),
            status_if(hopeless, Status.NO_PARTICLE_FITS),
            status,
        )
        size = _effective_size(log_weights)
        collapsed = linalg.any_of(used) & (size < FEWEST_EFFECTIVE)
        collapse = jnp.minimum(belief[COLLAPSE], jnp.where(collapsed, node.time, jnp.inf))
        observed = None
        if report:
            standardised = self.sensor.move(before, sight).standardised
            observed = self.sensor.observed(before, sight, standardised)._replace(
                diagnostics={"effective_sample_size": size}
            )
        new = belief | {"points": points, "log_weights": log_weights}
        new[COLLAPSE] = lax.stop_gradient(collapse)
        return Update(new, status, gained + evidence, observed)

    def _independent(self, sight: Sight) -> tuple[Array, Array]:
        residuals = sight.residuals(sight.predicted, self.sensor.angles)
        return independent(residuals, sight.noise, sight.present)


def _log_density(
    residuals: Float[Array, "m points lanes"],
    variances: Float[Array, "m _ lanes"],
    used: Bool[Array, "m lanes"],
) -> Float[Array, "points lanes"]:
    noiseless = variances == 0
    safe = jnp.where(noiseless, 1, variances)
    terms = jnp.where(noiseless, jnp.inf, residuals**2 / safe + jnp.log(2 * math.pi * safe))
    return -linalg.total(jnp.where(used[:, None], terms, 0)) / 2


def _effective_size(log_weights: Float[Array, "points lanes"]) -> Float[Array, " lanes"]:
    return 1 / (jax.nn.softmax(log_weights, axis=0) ** 2).sum(axis=0)


def _resampled(belief: Belief, due: Bool[Array, " lanes"], seed: Seed) -> Belief:
    old = belief["log_weights"]
    offset = (seed[0] >> 8).astype(old.dtype) / 2**24
    parents = jax.vmap(systematic, -1, -1)(jnp.exp(lax.stop_gradient(old)), offset)
    points = jnp.take_along_axis(belief["points"], parents[None], axis=1, mode="clip")
    inherited = jnp.take_along_axis(old, parents, axis=0, mode="clip")
    # Equal in value, but with the parent's derivative, without which the gradient of the
    # likelihood would stay biased however many particles there were (Ścibior and Wood, 2021).
    equal = (inherited - lax.stop_gradient(inherited)) - math.log(len(old))
    return belief | {
        "points": jnp.where(due[None, None], points, belief["points"]),
        "steps": jnp.where(
            due[None],
            jnp.take_along_axis(belief["steps"], parents, 0, mode="clip"),
            belief["steps"],
        ),
        "log_weights": jnp.where(due[None], equal, old),
    }


def systematic(weights: Float[Array, " points"], offset: Float[Array, ""]) -> Int[Array, " points"]:
    """The parents at equal steps along the summed weights, found by counting, not searching."""
    count, summed = len(weights), jnp.cumsum(weights)
    reach = summed / summed[-1] * count
    ends = (jnp.floor(reach) + (reach - jnp.floor(reach) > offset)).astype(jnp.int32)
    # Rounding in the sum must not give a child to a particle without weight.
    ends = lax.cummax(jnp.where(weights > 0, ends, 0))
    ends = jnp.where(ends == ends[-1], count, ends)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"), dtype=jnp.int32)
