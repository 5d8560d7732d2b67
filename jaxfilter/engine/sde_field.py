"""A stochastic equation as an ordinary one, over a piece of a polynomial Brownian path.

On each piece, white noise is replaced by the first terms of its Legendre series (Foster, Lyons
and Oberhauser, 2020). Such an equation tends to the Stratonovich solution, so the drift is
corrected to give Itô's.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.engine.steps import Lanes, State
from jaxfilter.engine.timeline import Segment
from jaxfilter.moments.sparse import SparseRows
from jaxfilter.symbolic import algebra, graph
from jaxfilter.symbolic.derivatives import jacobian, partials
from jaxfilter.symbolic.equations import INPUTS, TIME, Equations
from jaxfilter.symbolic.evaluate import Evaluator

_WHITE = "white"
# The variance of the quadratic term is 5 in the series. At 14 it also stands in for all later
# terms in the path's mean square, through which a curved drift feels the noise.
_QUADRATIC_VARIANCE = 14
_TINY, _BULKY = 100, ("call", "deferred", "sin", "cos")


class Piece(NamedTuple):
    """A stretch of a segment on which the noise is one polynomial."""

    constants: dict[str, Array]
    segment: Segment
    begin: Lanes
    """The time since the segment began."""
    length: Lanes
    noise: Float[Array, "terms w lanes"]
    """The noise's coefficients in powers of the share of the piece that has passed."""


class Field:
    """The rate of the state and, if `integrate_sensor`, of the sensor's integral after it."""

    def __init__(self, equations: Equations, *, integrate_sensor: bool) -> None:
        self.n = n = equations.n
        diffusion = equations.diffusion[:, graph.nonzero(equations.diffusion).any(axis=0)]
        self.w = diffusion.shape[1]
        self.is_additive = graph.max_degree(diffusion) == 0
        # With noise that depends on the state, a fifth-order step would integrate the square of
        # a quadratic term wrongly, by an amount that does not vanish with the step.
        self.terms = 3 if self.is_additive else 2
        self.rates = equations.drift
        density = graph.entries_of(graph.add_all(row * row) for row in diffusion)
        if self.w:
            white = graph.items(graph.symbol(_WHITE, (self.w,)))
            self.rates = self.rates + algebra.matmul(diffusion, white[:, None])[:, 0]
        if not self.is_additive:
            self.rates = self.rates - _ito_correction(diffusion)
        smooth = equations.drift
        if integrate_sensor:
            self.rates = np.concatenate([self.rates, equations.observe])
            smooth = np.concatenate([smooth, equations.observe])
            density = np.concatenate([density, np.diagonal(equations.noise_cov)])
        self.density, self.slope = density, jacobian(smooth, n)
        self.depth = _depth(graph.nonzero(self.slope), graph.nonzero(density))
        self.noise_varies = bool(graph.sources(diffusion) & {TIME, INPUTS})
        self.pace_varies = self.noise_varies or bool(graph.sources(self.slope) & {TIME, INPUTS})
        nodes = list(graph.walk(self.rates))
        self.is_tiny = len(nodes) <= _TINY and not any(node.op in _BULKY for node in nodes)

    def polynomial(self, normals: Float[Array, "terms*w lanes"], length: Lanes) -> Array:
        """`Piece.noise`, from independent standard normal numbers."""
        drawn = normals.reshape(self.terms, self.w, normals.shape[-1]) * length[None, None] ** -0.5
        linear = math.sqrt(3) * drawn[1]
        if self.terms == 2:
            return jnp.stack([drawn[0] - linear, 2 * linear])
        quadratic = math.sqrt(_QUADRATIC_VARIANCE) * drawn[2]
        return jnp.stack([drawn[0] - linear + quadratic, 2 * linear - 6 * quadratic, 6 * quadratic])

    def rate(self, time: Lanes, state: State, args: Any) -> list[Array]:
        share, white = (time / args.length)[None], args.noise[-1]
        for power in range(self.terms - 2, -1, -1):
            white = white * share + args.noise[power]
        return self._evaluator(time, state, args, **{_WHITE: white}).each(self.rates)

    def spread(self, time: Lanes, state: State, piece: Piece) -> State:
        """Roughly how far the noise of one piece moves each entry, directly or through others."""
        if not self.w:
            return jnp.zeros_like(state)
        evaluate, length = self._evaluator(time, state, piece), piece.length[None]
        own = np.full(len(self.slope), 0.0, dtype=object)
        own[: self.n] = np.diagonal(self.slope)
        memory = length / (1 + _finite(jnp.abs(evaluate(own))) * length)
        direct = variance = _finite(jnp.abs(evaluate(self.density))) * memory
        slope = SparseRows.of(self.slope, evaluate)
        gains = slope._replace(values=_finite(slope.values * memory[:, None] / 2) ** 2)
        for _ in range(max(self.depth, 1)):
            variance = direct + gains.times(variance[: self.n, None])[:, 0]
        return _finite(jnp.sqrt(variance))

    def _evaluator(self, time: Lanes, state: State, piece: Piece, **more: Array) -> Evaluator:
        symbols = piece.constants | piece.segment.symbols(piece.begin + time)
        return Evaluator(symbols | {graph.STATE: state[: self.n]} | more)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _ito_correction(diffusion: graph.Entries) -> graph.Entries:
    """Half the sum, over the noises, of each column's derivative along itself."""
    n = len(diffusion)

    def term(slope: graph.Entry, factor: graph.Entry) -> graph.Entry:
        # Where sqrt(max(x, 0)) has switched the noise off, its slope is not finite.
        return graph.apply("where", graph.apply("eq", factor, 0.0), 0.0, slope * factor)

    return graph.entries_of(
        0.5
        * graph.add_all(
            term(slope, diffusion[state, noise])
            for noise, entry in enumerate(row)
            for state, slope in partials(entry, n).items()
        )
        for row in diffusion
    )


def _depth(coupled: np.ndarray, noisy: np.ndarray) -> int:
    """Through how many integrations the noise reaches the last entry that it reaches."""
    depth, n = 0, coupled.shape[1]
    while ((wider := noisy | coupled[:, noisy[:n]].any(axis=1)) != noisy).any():
        depth, noisy = depth + 1, wider
    return depth
