"""The exact solution of a linear, time-invariant model's moment equations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import Lanes
from jaxfilter.backend.loops import attempt_until
from jaxfilter.inference.gaussian.predict import Moments
from jaxfilter.inference.timeline import Segment
from jaxfilter.solvers.ode import Solution
from jaxfilter.symbolic import algebra, graph
from jaxfilter.symbolic.derivatives import jacobian
from jaxfilter.symbolic.equations import INPUTS, TIME, Equations
from jaxfilter.symbolic.evaluate import Evaluator

# With |F h| at most 1/4, this many terms of the series reach double precision.
_SERIES_NORM, _SERIES_TERMS = 0.25, 14
_MAX_DOUBLINGS = 255


def is_time_invariant(equations: Equations, n_inputs: int, ramps: bool) -> bool:
    """Whether a linear model is constant over a segment, but for a ramp in its forcing."""
    if TIME in graph.sources(equations.drift) | graph.sources(equations.diffusion):
        return False
    if not ramps:
        return True
    # With the roles of x and u exchanged, the graph shows how the drift depends on u.
    n = equations.n
    inputs = graph.symbol(INPUTS, (n_inputs,))
    exchange = {
        inputs: graph.items(graph.symbol(graph.STATE, (n_inputs,))),
        graph.symbol(graph.STATE, (n,)): np.full(n, 0.0, dtype=object),
    }
    coefficients = graph.sources(jacobian(equations.drift, n)) | graph.sources(equations.diffusion)
    forcing = algebra.substitute(equations.drift, exchange)
    return INPUTS not in coefficients and graph.max_degree(forcing) <= 1


class ExactFlow:
    """Stands in for `MomentFlow`. Its cost grows only with the logarithm of the stiffness."""

    def __init__(self, equations: Equations, *, square_root: bool) -> None:
        self.n, self.square_root = equations.n, square_root
        self.drift, self.slope = equations.drift, jacobian(equations.drift, equations.n)
        self.noise = algebra.matmul(equations.diffusion, equations.diffusion.T)

    def advance(
        self, start: Moments, step: Lanes, constants: dict, segment: Segment, reverse: bool
    ) -> tuple[Moments, Solution]:
        span, origin = segment.span, {graph.STATE: jnp.zeros((self.n, 1), start.mean.dtype)}
        first = Evaluator(constants | segment.symbols(jnp.zeros_like(span)) | origin)
        change, noise, constant, ramp = _discretise(
            first(self.slope) * span[None, None],
            first(self.noise) * span[None, None],
            reverse,
        )
        forcing = first(self.drift)
        forced = linalg.matvec(constant, forcing)
        if segment.input_slope is not None:
            last = Evaluator(constants | segment.symbols(span) | origin)
            forced += linalg.matvec(ramp, last(self.drift) - forcing)
        transition = change + linalg.identity(self.n, change.dtype)
        if not self.square_root:
            noise = noise + _sandwich(transition, linalg.unpack(start.cov, self.n))
        end = Moments(
            start.mean + (linalg.matvec(change, start.mean) + forced * span[None]),
            linalg.widen(linalg.pack(noise), start.mean.shape[-1]),
            None if start.root is None else linalg.matmul(transition, start.root),
        )
        return end, Solution(end.mean, step, jnp.zeros(1, jnp.int32), jnp.ones(1, span.dtype))


def _sandwich(outside: Array, inside: Array) -> Array:
    return linalg.matmul(linalg.matmul(outside, inside), linalg.transpose(outside))


def _discretise(
    slope: Float[Array, "n n lanes"], noise: Float[Array, "n n lanes"], reverse: bool
) -> tuple[Array, Array, Array, Array]:
    """Over unit time: exp(F) - I, the noise gathered, and the responses to 1 and to t.

    A series solves a short step, which is then doubled. Carrying exp(F h) - I keeps full
    precision through any number of doublings, so badly scaled units do no harm.
    """
    lanes = linalg.lane_count(slope, noise)
    slope, noise = linalg.widen(slope, lanes), linalg.widen(noise, lanes)
    norm = linalg.fold(lax.max, linalg.total(jnp.abs(lax.stop_gradient(slope))))
    doublings = jnp.ceil(jnp.log2(jnp.maximum(norm / _SERIES_NORM, 1)))
    size = jnp.ldexp(jnp.ones_like(norm), -doublings.astype(jnp.int32))
    size = jnp.where(doublings <= _MAX_DOUBLINGS, size, jnp.nan)
    h, eye = size[None, None], linalg.identity(len(slope), slope.dtype)
    short = slope * h

    def horner(sums: tuple[Array, Array], k: Array) -> tuple[Any, None]:
        spread = linalg.matmul(short, sums[1])
        ramp = eye + linalg.matmul(short, sums[0]) / (k + 1)
        return (ramp, noise + (spread + linalg.transpose(spread)) / k), None

    orders: Any = np.arange(_SERIES_TERMS, 1, -1, dtype=slope.dtype)
    (ramp, gathered), _ = lax.scan(horner, (linalg.widen(eye, lanes), noise), orders)
    constant = eye + linalg.matmul(short, ramp) / 2

    def double(parts: Any, left: Array, _: None) -> tuple[Any, Array, Array]:
        """The responses are kept divided by h and h², so that they stay near 1."""
        change, gathered, constant, ramp = parts
        doubled = (
            2 * change + linalg.matmul(change, change),
            (gathered + _sandwich(change + linalg.identity(len(change), change.dtype), gathered))
            / 2,
            constant + linalg.matmul(change, constant) / 2,
            (2 * ramp + linalg.matmul(change, ramp) + constant) / 4,
        )
        return doubled, left > 0, left - 1

    parts = (linalg.matmul(short, constant), gathered, constant, ramp / 2)
    return attempt_until(
        lambda left: left > 0, double, parts, doublings, None, limit=_MAX_DOUBLINGS, reverse=reverse
    )[0]
