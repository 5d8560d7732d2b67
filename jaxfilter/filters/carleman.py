"""The SLE on a Carleman embedding, after Luo, Chen and Yau (2018)."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import linalg
from jaxfilter.filters.gaussian import AbstractGaussianFilter
from jaxfilter.inference.driver import Task
from jaxfilter.inference.gaussian.predict import MomentFlow, Moments
from jaxfilter.inference.recursion import (
    AbstractRecursion,
    Belief,
    Constants,
    Link,
    Prediction,
    Update,
)
from jaxfilter.inference.timeline import Node, Segment
from jaxfilter.moments import lifting
from jaxfilter.moments.affine import AffineRule
from jaxfilter.moments.first_order import FirstOrderRule
from jaxfilter.moments.lifting import CENTRE
from jaxfilter.moments.monomials import Monomials, moved_covariance
from jaxfilter.moments.rule import AbstractRule
from jaxfilter.spec.checks import as_floats, check_finite
from jaxfilter.spec.linearised import state_point
from jaxfilter.spec.status import Status, first_failure
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.equations import Equations

# A series has diverged once it misses the model's own prediction by this many times the distance
# moved plus the standard deviation. Both can vanish, so a share of the state itself is allowed too.
_MISSED_BY, _SHARE_OF_STATE = 10, 0.1


def _optional_point(centre: Any) -> Any:
    return None if centre is None else as_floats(centre, "centre")


class CarlemanFilter(AbstractGaussianFilter):
    """The SLE on the monomials of the state, for any smooth model. It reports the state itself.

    Whatever the model makes of a higher degree than `order` is dropped, so the result is only
    as good as the model's Taylor series about the centre. A run in which that series plainly
    diverges fails with `Status.SERIES_DIVERGED`. The lifted sensor is linear, so `iterations`
    changes nothing.

    Args:
        order: The highest degree among the monomials.
        centre: A fixed state about which to expand, or one number for all its components. By
            default the expansion is re-centred on the estimate wherever the filter stops: at
            each of the record's times, and any others that are asked for or change an input.
        relift: Wherever the filter stops, rebuild the higher monomials from the state's mean and
            covariance, as if it were Gaussian. Without this they drift away from the state's
            own powers, and on an unstable model the filter can diverge. By default it is done
            only if the centre moves and the embedding drops terms.
        max_size: Refuse an embedding with more lifted states than this.
    """

    order: int = eqx.field(static=True, default=3)
    centre: Any = eqx.field(default=None, kw_only=True, converter=_optional_point)
    relift: bool | None = eqx.field(static=True, default=None, kw_only=True)
    max_size: int = eqx.field(static=True, default=lifting.MAX_SIZE, kw_only=True)

    def __check_init__(self) -> None:
        lifting.check_options(self.order, self.max_size)
        if self.centre is not None:
            check_finite(self.centre, "centre")

    def _rule(self, equations: Equations) -> AbstractRule:
        return AffineRule()

    def _constants(self, equations: Equations) -> Constants:
        if self.centre is None:
            return {}
        return {CENTRE: state_point(self.centre, equations.n, "centre")}

    def _recursion(self, equations: Equations, task: Task) -> AbstractRecursion:
        basis = lifting.monomials_within(equations.n, self.order, self.max_size)
        lifted = super()._recursion(lifting.lift(equations, basis), task)
        moving, relift = self.centre is None, self.relift
        if relift is None:
            is_affine = max(map(graph.max_degree, (equations.drift, equations.diffusion))) <= 1
            relift = moving and not (is_affine and _sensor_degree(equations) <= self.order)
        scout = None
        if graph.max_degree(equations.drift) > 1:
            plain = {"square_root": False, "linked": False, "with_signal": False}
            scout = MomentFlow(equations, FirstOrderRule(), self.integrator, **plain)
        return CarlemanRecursion(equations, basis, lifted, moving, relift, scout)


def _sensor_degree(equations: Equations) -> float:
    return max(map(graph.max_degree, (equations.observe, equations.noise_cov)))


@dataclasses.dataclass(eq=False)
class CarlemanRecursion(AbstractRecursion):
    """Its belief is that of the `lifted` recursion, and the `centre` if that moves."""

    equations: Equations
    basis: Monomials
    lifted: AbstractRecursion
    moving: bool
    relift: bool
    scout: MomentFlow | None
    """The original model. The lifted one is linear, so it cannot tell when it goes wrong."""

    def __post_init__(self) -> None:
        self.floats_per_run = self.lifted.floats_per_run

    def start(self, mean: Array, cov: Array, constants: Constants) -> Belief:
        centre = None if self.moving else constants[CENTRE]
        prior = lifting.lift_prior(self.basis, mean, linalg.symmetric(cov), centre)
        return self.lifted.start(*prior, constants) | ({"centre": mean} if self.moving else {})

    def moments(self, belief: Belief, constants: Constants) -> tuple[Array, Array]:
        mean, cov = map(self._own, self.lifted.moments(belief, constants))
        return linalg.wrap_angles(mean, self.equations.state_angles), cov

    def predict(
        self, belief: Belief, constants: Constants, segment: Segment, alive: Array, reverse: bool
    ) -> Prediction:
        found = self.lifted.predict(belief, self._about(belief, constants), segment, alive, reverse)
        link = None if found.link is None else Link(*map(self._own, found.link))
        found = found._replace(belief=belief | found.belief, link=link)
        if self.scout is None:
            return found
        mean, cov = self.moments(belief, constants)
        start, step = Moments(mean, linalg.pack(cov)), jnp.where(alive, belief["step"], 0)
        given = lax.stop_gradient((start, step, constants, segment._replace(signal=None)))
        end, ahead = self.scout.advance(*given, False)
        status = found.status
        # A signal moves the estimate, but not the scout.
        if segment.signal is None:
            diverged = self._strays(self.moments(found.belief, constants)[0], mean, end)
            status = jnp.where(diverged, np.int32(Status.SERIES_DIVERGED), status)
        return found._replace(
            status=first_failure(ahead.status, status),
            reached=jnp.minimum(ahead.reached, found.reached),
        )

    def update(self, belief: Belief, constants: Constants, node: Node, report: bool) -> Update:
        if self.moving and _sensor_degree(self.equations) > self.basis.order:
            belief = self._recentred(belief)
        found = self.lifted.update(belief, self._about(belief, constants), node, report)
        belief = belief | found.belief
        if self.relift:
            fresh = self.start(*self.moments(belief, constants), constants)
            belief = fresh | {"step": belief["step"]}
        elif self.moving:
            belief = self._recentred(belief)
        return found._replace(belief=belief)

    def _strays(
        self, mean: Float[Array, "n lanes"], start: Float[Array, "n lanes"], scouted: Moments
    ) -> Bool[Array, " lanes"]:
        """Whether `mean` is far from the scout's, in a state that the drift is expanded in."""
        mean, start = lax.stop_gradient((mean, start))
        sd = linalg.safe_sqrt(linalg.diagonal(linalg.unpack(scouted.cov, self.basis.n)))
        allowed = _MISSED_BY * (jnp.abs(scouted.mean - start) + sd)
        allowed += _SHARE_OF_STATE * jnp.abs(scouted.mean)
        gap = jnp.abs(linalg.wrap_angles(mean - scouted.mean, self.equations.state_angles))
        curved = np.isin(np.arange(len(gap)), list(graph.curved_variables(self.equations.drift)))
        return linalg.any_of((gap > allowed) & curved[:, None])

    def _about(self, belief: Belief, constants: Constants) -> Constants:
        return constants | {CENTRE: belief["centre"]} if self.moving else constants

    def _own(self, lifted: Float[Array, "size ..."]) -> Float[Array, "n ..."]:
        """The part of a lifted vector or matrix that belongs to the state itself."""
        n = self.basis.n
        return lifted[:n] if lifted.ndim == 2 else lifted[:n, :n]

    def _recentred(self, belief: Belief) -> Belief:
        """The same belief, in the monomials about its own mean."""
        n, mean = self.basis.n, belief["mean"]
        offset = mean[:n] - belief["centre"]
        matrix, vector = self.basis.shift(-offset)
        moved = matrix.times(jnp.concatenate([offset, mean[n:]])[:, None])[:, 0] + vector
        centre = linalg.wrap_angles(mean[:n], self.equations.state_angles)
        belief = belief | {"centre": centre, "mean": jnp.concatenate([centre, moved[n:]])}
        if "root" in belief:
            return belief | {"root": matrix.times(belief["root"])}
        cov = moved_covariance(matrix, linalg.unpack(belief["cov"], len(self.basis)))
        return belief | {"cov": linalg.pack(cov)}
