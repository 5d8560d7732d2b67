"""The moment equations: dm/dt = E[f], dP/dt = F P + P Fᵀ + E[g gᵀ]."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.backend.fusion import computed_once
from jaxfilter.backend.lanes import Lanes
from jaxfilter.inference.gaussian.signal import SignalTerms
from jaxfilter.inference.gaussian.square_flow import SquareFlow
from jaxfilter.inference.timeline import Segment
from jaxfilter.moments.rule import COVARIANCE, AbstractRule, covariance_entries
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.solvers.ode import AfterStep, Solution, solve
from jaxfilter.solvers.steps import State, is_tiny, joined
from jaxfilter.symbolic import algebra, graph
from jaxfilter.symbolic.equations import Equations
from jaxfilter.symbolic.evaluate import Evaluator

# The error allowed in a mean is rtol times its standard deviation plus this share of itself.
_SHARE_OF_MEAN = 0.01
# How far a variance may grow before the noise gathered so far joins the square root.
_SWELLING = 100
_TINY_OPERATIONS = 100
_STATES_FOR_ROWS = 8


class Moments(NamedTuple):
    """What is carried across an interval. A part that a filter does not need is None."""

    mean: Float[Array, "n lanes"]
    cov: Float[Array, "triangle lanes"]
    """Packed. In square-root form, only the noise that has entered during the interval."""
    root: Float[Array, "n n lanes"] | None = None
    """A square root S of the covariance at the start, moved on by dS/dt = F S."""
    log_likelihood: Float[Array, " lanes"] | None = None
    anchor_mean: Float[Array, "n lanes"] | None = None
    anchor_cov: Float[Array, "n n lanes"] | None = None
    """The belief about z, where the state at the start was m + S z, given the signal since."""


class MomentFlow:
    """The moment equations of a model under a rule, solved by an `Integrator`."""

    def __init__(
        self,
        equations: Equations,
        rule: AbstractRule,
        integrator: Integrator,
        *,
        square_root: bool,
        linked: bool,
        with_signal: bool,
    ) -> None:
        self.n = n = equations.n
        self.integrator, self.square_root = integrator, square_root
        with_root = square_root or linked
        # A smoother needs the root as it was carried from the start.
        self.refactors = square_root and integrator.is_implicit and not linked
        self.drift = rule.linearise_drift(equations.drift, n)
        self.noise = rule.mean_gram(equations.diffusion, n)
        self.signal = SignalTerms(equations, rule) if with_signal else None
        row, column, _ = linalg.triangle(n)
        anchored = with_root and with_signal
        self.shapes = (
            (n,),
            row.shape,
            (n, n) if with_root else None,
            () if with_signal else None,
            (n,) if anchored else None,
            (n, n) if anchored else None,
        )
        # For a small or sparse model, every entry of dP/dt is written out from its non-zero terms.
        self.written_out = None
        cov = covariance_entries(n)
        if (
            not square_root
            and algebra.count_products(self.drift.slope, cov) <= algebra.MAX_PRODUCTS
        ):
            half = algebra.matmul(self.drift.slope, cov)
            self.written_out = (half + half.T + self.noise)[row, column]
        self.is_tiny, self.for_one_run = False, None
        if self.written_out is not None and not with_root and not with_signal:
            self.is_tiny = is_tiny([*self.drift.value, *self.written_out], _TINY_OPERATIONS)
            if n >= _STATES_FOR_ROWS and not integrator.is_implicit:
                self.for_one_run = SquareFlow(self.drift, self.noise, self.tolerance)

    def advance(
        self, start: Moments, step: Lanes, constants: dict, segment: Segment, reverse: bool
    ) -> tuple[Moments, Solution]:
        state, args = _join(start), (constants, segment)
        if (square := self.for_one_run) is not None and state.shape[-1] == 1:
            state = square.squared(state)
            solution = solve(self.integrator, square, state, segment.span, step, args, reverse)
            return self._split(square.packed(solution.state)), solution
        after_step = AfterStep(self._refactor, self._variances(start)) if self.refactors else None
        solution = solve(
            self.integrator, self, state, segment.span, step, args, reverse, after_step
        )
        return self._split(solution.state), solution

    def _refactor(self, state: State, lowest: Array) -> tuple[State, Array]:
        """Move the gathered noise into the root when the variance swells.

        In a relaxation oscillator's jump a covariance grows by 1e12 and shrinks again. Only its
        square root keeps any digits through that.
        """
        now = self._split(state)
        assert now.root is not None
        variances = self._variances(now)
        swollen = linalg.any_of((lowest > 0) & (variances > _SWELLING * lowest))
        root = linalg.root_of_sum(now.root, linalg.unpack(now.cov, self.n))
        merged = _join(now._replace(cov=jnp.zeros_like(now.cov), root=root))
        lowest = jnp.where(swollen | (lowest <= 0), variances, jnp.minimum(lowest, variances))
        return jnp.where(swollen, merged, state), lowest

    def _variances(self, moments: Moments) -> Float[Array, "n lanes"]:
        variances = linalg.rows(moments.cov, np.diagonal(linalg.triangle(self.n)[2]))
        if self.square_root:
            assert moments.root is not None
            variances += linalg.total(linalg.transpose(moments.root**2))
        return variances

    def rate(self, time: Lanes, state: State, args: Any) -> list[Array]:
        constants, segment = args
        now = self._split(state)
        cov = now.cov
        if self.square_root:
            assert now.root is not None
            cov = cov + linalg.pack(linalg.gram(now.root))
        moments = {graph.STATE: now.mean, COVARIANCE: cov}
        evaluate = Evaluator(constants | segment.symbols(time) | moments)
        if self.written_out is not None and now.root is None and self.signal is None:
            return evaluate.each(np.concatenate([self.drift.value, self.written_out]))
        slope = evaluate.sparse(self.drift.slope)
        if self.written_out is not None:
            cov_rate = evaluate(self.written_out)
        else:
            half = slope.times(linalg.unpack(now.cov, self.n))
            row, column, _ = linalg.triangle(self.n)
            cov_rate = linalg.pack(half + linalg.transpose(half)) + evaluate(
                self.noise[row, column]
            )
        root_rate = None if now.root is None else slope.times(now.root)
        rates = Moments(evaluate(self.drift.value), cov_rate, root_rate)
        if self.signal is not None:
            extra = self.signal.rates(evaluate, segment.signal, time, now.root)
            rates = Moments(
                rates.mean + extra.mean,
                rates.cov + linalg.pack(extra.cov),
                None if root_rate is None or extra.root is None else root_rate + extra.root,
                extra.log_likelihood,
                extra.anchor_mean,
                extra.anchor_cov,
            )
        return _flat(rates)

    def tolerance(self, old: State, new: State, rtol: float) -> State:
        size = self._split(jnp.maximum(jnp.abs(old), jnp.abs(new)))
        row, column, _ = linalg.triangle(self.n)
        sd = computed_once(jnp.sqrt(self._variances(size)))
        # No error can be held below the rounding of the mean, or of sigma points around it.
        rounding = 4 * linalg.epsilon(old) * size.mean
        half = rtol / 2 * sd + rounding
        # Joined, they are stored; apart, XLA takes the roots again for every entry.
        both = computed_once(jnp.concatenate([sd, half]))
        sds, halves = ([linalg.rows(both, k + i) for i in (row, column)] for k in (0, self.n))
        return _join(
            Moments(
                rtol * (sd + _SHARE_OF_MEAN * size.mean) + rounding,
                sds[0] * halves[1] + sds[1] * halves[0],
                None if size.root is None else jnp.broadcast_to(2 * half[:, None], size.root.shape),
                *(None if part is None else rtol * (1 + part) for part in size[3:]),
            )
        )

    def _split(self, state: State) -> Moments:
        sizes = [math.prod(shape) for shape in self.shapes if shape is not None]
        pieces = iter(lax.split(state, sizes))
        parts: list[Any] = [
            None if shape is None else next(pieces).reshape(*shape, -1) for shape in self.shapes
        ]
        return Moments(*parts)


def _flat(moments: Moments) -> list[Array]:
    return [part.reshape(-1, part.shape[-1]) for part in moments if part is not None]


def _join(moments: Moments) -> State:
    return joined(_flat(moments), linalg.lane_count(moments))
