"""Solving the moment equations across a segment, with an `Integrator`."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.backend import layout, linalg
from jaxfilter.backend.lanes import Lanes
from jaxfilter.inference.gaussian.belief import Moments
from jaxfilter.inference.gaussian.covariance import Covariance, CovarianceMatrix
from jaxfilter.inference.gaussian.predict import MomentEquations, covariance_rate
from jaxfilter.inference.gaussian.signal import SignalTerms
from jaxfilter.inference.timeline import Segment
from jaxfilter.moments.rule import AbstractRule, covariance_entries
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.solvers.ode import AfterStep, Solution, solve
from jaxfilter.solvers.steps import State, is_tiny
from jaxfilter.symbolic import matrices
from jaxfilter.symbolic.equations import Equations

# How many times a variance may grow before the noise gathered so far is moved into the factor.
_GROWTH_LIMIT = 100


class MomentFlow:
    def __init__(
        self,
        equations: Equations,
        rule: AbstractRule,
        integrator: Integrator,
        form: type[Covariance] = CovarianceMatrix,
        *,
        smoothing: bool = False,
        signal: bool = False,
    ) -> None:
        n, self.integrator, self.form = equations.n, integrator, form
        self.drift = rule.linearise_drift(equations.drift, n)
        self.diffusion = rule.expected_diffusion(equations.diffusion, n)
        self.signal = SignalTerms(equations, rule) if signal else None
        unknown = None if form.is_factor else covariance_entries(n)
        self.algebra = matrices.cheapest(self.drift.jacobian, unknown)
        self.is_plain = not (smoothing or signal)
        # A smoother needs the factor as it was carried from the start.
        self.refactors = form.is_factor and integrator.is_implicit and not smoothing

    def advance(
        self, start: Moments, step: Lanes, constants: dict, segment: Segment, reverse: bool
    ) -> tuple[Moments, Solution]:
        algebra = self.algebra
        if self.is_plain and not self.integrator.is_implicit:
            algebra = algebra.for_lanes(linalg.lane_count(start))
        start = start._replace(cov=algebra.storage.from_packed(start.cov))
        terms = (self.drift, self.diffusion, self.signal, self.form, algebra)
        equation = MomentEquations(*terms, layout.Packing.of(start), self._is_tiny(algebra))
        after_step = None
        if self.refactors:
            refactor = functools.partial(_refactor, equation)
            after_step = AfterStep(refactor, equation.variances(start))
        state, args = layout.concatenated(start), (constants, segment)
        problem = (equation, state, segment.span, step, args)
        solution = solve(self.integrator, *problem, reverse, after_step, t0=segment.start)
        end = equation.split(solution.state)
        return end._replace(cov=algebra.storage.packed(end.cov)), solution

    def _is_tiny(self, algebra: matrices.ByArrays) -> bool:
        if not (self.is_plain and isinstance(algebra, matrices.ByEntries)):
            return False
        rate = covariance_rate(*algebra.operands(None, self.drift.jacobian, None, self.diffusion))
        return is_tiny([*self.drift.mean, *rate[algebra.storage.row, algebra.storage.column]])


def _refactor(equation: MomentEquations, state: State, lowest: Array) -> tuple[State, Array]:
    """Move the gathered noise into the factor, once a variance has far outgrown its `lowest`.

    In a relaxation oscillator's jump a covariance grows by 1e12 and shrinks again. Only its
    factor keeps any digits through that.
    """
    now = equation.split(state)
    variances = equation.variances(now)
    grown = linalg.any_of((lowest > 0) & (variances > _GROWTH_LIMIT * lowest))
    cov, root = equation.form.from_parts(now.cov, now.root).parts(True)
    refactored = layout.concatenated(now._replace(cov=cov, root=root))
    lowest = jnp.where(grown | (lowest <= 0), variances, jnp.minimum(lowest, variances))
    return jnp.where(grown, refactored, state), lowest
