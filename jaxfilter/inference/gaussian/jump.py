"""How a Gaussian N(m, P) moves through a jump x ← e(x) + N(0, Q).

    m ← E[e]
    P ← A P Aᵀ + Ω + E[Q]
    S ← A S                   for any factor S that is carried along

A moment rule fits e(x) ≈ E[e] + A (x - m) + N(0, Ω). That is exact for an affine e, with Ω = 0.
"""

import dataclasses

from jaxtyping import Array

from jaxfilter.backend import linalg
from jaxfilter.inference.gaussian.belief import Moments
from jaxfilter.inference.gaussian.covariance import Covariance
from jaxfilter.moments.rule import COVARIANCE, AbstractRule
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.equations import Equations
from jaxfilter.symbolic.evaluate import Evaluator
from jaxfilter.symbolic.events import EventEquations


@dataclasses.dataclass(frozen=True, eq=False)
class MomentJump:
    """E[e], A and Ω + E[Q], as entries in the mean and the covariance."""

    mean: graph.Entries
    jacobian: graph.Entries
    noise: graph.Entries | None

    @staticmethod
    def of(event: EventEquations, equations: Equations, rule: AbstractRule) -> "MomentJump":
        n = equations.n
        fit = rule.linearise(event.effect, n, residual=True, angles=equations.state_angles)
        noise = fit.residual
        if event.cov is not None:
            added = rule.mean(event.cov, n)
            noise = added if noise is None else noise + added
        return MomentJump(fit.mean, fit.jacobian, noise)

    def apply(self, before: Moments, form: type[Covariance], symbols: dict[str, Array]) -> Moments:
        """The moments after the jump. `symbols` has the time, the inputs and the constants."""
        whole = form.sum_of_parts(before.cov, before.root)
        evaluate = Evaluator(symbols | {graph.STATE: before.mean, COVARIANCE: whole})
        jacobian = evaluate.sparse(self.jacobian)
        cov = linalg.pack(jacobian.sandwich(linalg.unpack(before.cov)))
        if self.noise is not None:
            cov = cov + linalg.pack(linalg.symmetric(evaluate(self.noise)))
        root = None if before.root is None else jacobian.times(before.root)
        return before._replace(mean=evaluate(self.mean), cov=cov, root=root)
