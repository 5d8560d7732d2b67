"""The first time at which the watched variance v reaches its threshold.

That is the first root of the event function g(t) = v(t) / threshold - 1. Each *probe* predicts from
the last time known to be below the threshold, and gives g and dg/dt where it ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import Lanes, select
from jaxfilter.impulse.roots import tolerance
from jaxfilter.inference.gaussian.belief import GaussianBelief
from jaxfilter.inference.recursion import Prediction
from jaxfilter.spec.status import Status, first_failure, status_if

Probe = Callable[[GaussianBelief, Lanes, Lanes, Array], tuple[Lanes, Prediction]]
"""From a belief, its time, a span and the runs to move: g after that span, and the prediction."""

# A solver that starts from no variance takes many steps over any span, however short.
_SHORTEST_PROBE = 1e-6
_MAX_FAILED_PROBES = 8


class Crossing(NamedTuple):
    occurs: Bool[Array, " lanes"]
    time: Lanes
    """That of the crossing, or of the search's failure."""
    g: Lanes
    rate: Lanes
    """These two are g and dg/dt at the last probe."""
    status: Int[Array, " lanes"]


class _Search(NamedTuple):
    belief: GaussianBelief
    low: Lanes
    g: Lanes
    rate: Lanes
    """These four are at the last time known to be below the threshold."""
    high: Lanes
    """The first time known to be above it; infinite until there is one."""
    span: Lanes
    """The length of the next probe."""
    failures: Int[Array, " lanes"]
    going: Bool[Array, " lanes"]
    result: Crossing


def first_crossing(
    probe: Probe, belief: GaussianBelief, limit: Lanes, shortest: Lanes, active: Array, most: int
) -> Crossing:
    """Go up to `limit` in the solver's own steps, and refine a crossing by Newton's method.

    There are at `most` so many probes. The first has the `shortest` span, and reads the start.
    """

    def step(loop: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, now = loop
        g, rate, end = jax.jvp(
            lambda span: probe(now.belief, now.low, span, now.going),
            (now.span,),
            (jnp.ones_like(now.span),),
            has_aux=True,
        )
        return count + 1, select(now.going, _next(now, end, g, rate, limit, count == 0), now)

    zero, none = jnp.zeros(active.shape, limit.dtype), jnp.zeros(active.shape, jnp.int32)
    result = Crossing(none > 0, zero, zero, zero, none)
    start = _Search(belief, zero, zero, zero, zero + jnp.inf, zero + shortest, none, active, result)
    _, end = lax.while_loop(
        lambda loop: (loop[0] < most) & loop[1].going.any(), step, (jnp.int32(0), start)
    )
    status = first_failure(end.result.status, status_if(end.going, Status.TOO_MANY_STEPS))
    return end.result._replace(status=status)


def _next(
    now: _Search, end: Prediction, g: Lanes, rate: Lanes, limit: Lanes, first: Array
) -> _Search:
    """Accept or reject the probe that led to `end`, and choose the next."""
    span, step, precision = now.span, end.belief.step, tolerance(g)
    status = first_failure(end.status, status_if(~jnp.isfinite(g), Status.NOT_FINITE))
    failed = status != Status.OK
    too_long = jnp.isinf(now.high) & (step < 0.8 * span) & (span > _SHORTEST_PROBE * limit)
    # A peak within the probe lies below the point where the tangents at its two ends meet.
    bound = now.g + now.rate * (g - now.g - rate * span) / (now.rate - rate)
    may_peak = (now.rate > 0) & (rate < 0) & (g < 0) & (bound >= 0)
    may_peak &= bound > jnp.maximum(g, now.g) + precision
    rejected = failed | (~first & (too_long | may_peak))
    above, below = ~rejected & (g >= 0), ~rejected & (g < 0)

    time = jnp.where(first, 0, now.low + span)
    low, high = jnp.where(below, time, now.low), jnp.where(above, time, now.high)
    newton = time - g / rate
    inside = (newton > low) & (newton < high)
    bracketed = ~rejected & jnp.isfinite(high)
    converged = (jnp.abs(newton - time) <= precision * time) | (high - low <= precision * high)
    converged = bracketed & (converged | (jnp.abs(g) <= 8 * linalg.epsilon(g)))
    at_limit = below & ~bracketed & jnp.where(first, limit <= 0, span >= limit - now.low)

    onward = jnp.minimum(jnp.where(first, now.belief.step, step), limit - low)
    closer = jnp.where(inside, newton, (low + high) / 2) - low
    shorter = jnp.where(too_long & ~failed, step, span / 2)
    failures = now.failures + failed
    gives_up = failed & (first | (failures >= _MAX_FAILED_PROBES))
    when = jnp.where(converged, jnp.where(inside, newton, time), low)
    return _Search(
        belief=select(below & ~first, end.belief, now.belief),
        low=low,
        g=jnp.where(below, g, now.g),
        rate=jnp.where(below, rate, now.rate),
        high=high,
        span=jnp.where(rejected, shorter, jnp.where(bracketed, closer, onward)),
        failures=failures,
        going=~(converged | at_limit | gives_up),
        result=Crossing(converged, when, g, rate, jnp.where(gives_up, status, 0)),
    )
