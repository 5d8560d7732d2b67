"""The prediction: how a Gaussian N(m, P) moves under dx = f dt + g dW.

    dm/dt = E[f]
    dP/dt = F P + P Fᵀ + Q        F = E[∂f/∂x],  Q = E[g gᵀ]
    dS/dt = F S                   for any factor S that is carried along

A moment rule takes the expectations under N(m, P). A continuous observation adds the terms in
`signal`. `flow` solves these equations numerically, and `exact` in closed form.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.backend import layout, linalg
from jaxfilter.backend.lanes import Lanes
from jaxfilter.inference.gaussian.belief import Moments
from jaxfilter.inference.gaussian.covariance import Covariance
from jaxfilter.inference.gaussian.signal import SignalTerms
from jaxfilter.moments.rule import COVARIANCE, Linearisation
from jaxfilter.solvers.steps import State
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.evaluate import Evaluator
from jaxfilter.symbolic.matrices import ByArrays

# The error allowed in a mean is rtol times the sum of its deviation and this share of itself.
_SHARE_OF_MEAN = 0.01


def covariance_rate(jacobian: Any, cov: Any, diffusion: Any) -> Any:
    """F P + P Fᵀ + Q."""
    product = jacobian.times(cov)
    return product + linalg.transpose(product) + diffusion


@dataclasses.dataclass(eq=False)
class MomentEquations:
    """The equations above, for a solver whose state holds the `Moments` in this `packing`."""

    drift: Linearisation
    diffusion: graph.Entries
    signal: SignalTerms | None
    form: type[Covariance]
    algebra: ByArrays
    packing: layout.Packing
    is_tiny: bool

    def split(self, state: State) -> Moments:
        return Moments(*self.packing.split(state))

    def rate(self, time: Lanes, state: State, args: Any) -> list[Array]:
        (constants, segment), now, algebra = args, self.split(state), self.algebra
        cov = self.form.sum_of_parts(algebra.storage.packed(now.cov), now.root)
        moments = {graph.STATE: now.mean, COVARIANCE: cov}
        evaluate = Evaluator(constants | segment.symbols(time) | moments)

        mean_rate = algebra.vector(evaluate, self.drift.mean)
        operands = algebra.operands(evaluate, self.drift.jacobian, now.cov, self.diffusion)
        cov_rate = algebra.result(evaluate, covariance_rate(*operands))
        root_rate = None
        if now.root is not None:
            root_rate = evaluate.sparse(self.drift.jacobian).times(now.root)
        if self.signal is None:
            return layout.flattened([mean_rate, cov_rate, root_rate])

        gained = self.signal.rates(evaluate, segment.signal, time, now.root)
        rates = gained._replace(
            mean=layout.concatenated(mean_rate) + gained.mean,
            cov=layout.concatenated(cov_rate) + gained.cov,
            root=None if root_rate is None or gained.root is None else root_rate + gained.root,
        )
        return layout.flattened(rates)

    def variances(self, moments: Moments) -> Float[Array, "n lanes"]:
        diagonal = self.algebra.storage.diagonal(moments.cov)
        return self.form.variances_of_parts(diagonal, moments.root)

    def tolerance(self, old: State, new: State, rtol: float) -> State:
        """Errors are measured in standard deviations, so that units do not matter."""
        size, storage = self.split(jnp.maximum(jnp.abs(old), jnp.abs(new))), self.algebra.storage
        sd = storage.deviations(self.variances(size))
        # No error can be held below the rounding of the mean, or of sigma points around it.
        rounding = 4 * linalg.epsilon(old) * size.mean
        in_sd = rtol / 2 * sd + rounding
        allowed = Moments(
            rtol * (sd + _SHARE_OF_MEAN * size.mean) + rounding,
            storage.symmetric_outer(sd, in_sd),
            None if size.root is None else jnp.broadcast_to(2 * in_sd[:, None], size.root.shape),
            *(None if part is None else rtol * (1 + part) for part in size[3:]),
        )
        return layout.concatenated(allowed)
