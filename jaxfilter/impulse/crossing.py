"""The first time at which a variance reaches its threshold."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import Lanes
from jaxfilter.impulse.roots import tolerance
from jaxfilter.inference.gaussian.belief import GaussianBelief
from jaxfilter.spec.status import Status, first_failure, status_if

Advance = Callable[
    [GaussianBelief, Lanes, Lanes, Array], tuple[Lanes, tuple[GaussianBelief, Array]]
]
"""From a belief, its time, a span and the runs to move: the value over the threshold, as a
share of it, and then the new belief and a status."""

# A solver that starts from no variance takes many steps over any span, however short.
_SHORTEST_PROBE = 1e-6
_MAX_FAILED_PROBES = 8


class Crossing(NamedTuple):
    occurs: Bool[Array, " lanes"]
    time: Lanes
    """When it was converged, or when the search failed."""
    value: Lanes
    rate: Lanes
    status: Int[Array, " lanes"]


class _Search(NamedTuple):
    belief: GaussianBelief
    low: Lanes
    value: Lanes
    rate: Lanes
    """These four are at the last time known to be below the threshold."""
    high: Lanes
    span: Lanes
    failures: Int[Array, " lanes"]
    going: Bool[Array, " lanes"]
    result: Crossing


def first_crossing(
    advance: Advance,
    belief: GaussianBelief,
    limit: Lanes,
    shortest: Lanes,
    active: Array,
    max_probes: int,
) -> Crossing:
    """Walk up to `limit` in the solver's own steps, and close in on the first crossing.

    Each probe gives the value and its rate, so a peak between two probes is seen as well.
    The first probe is only a `shortest` long, to read both at the start.
    """

    def probe(loop: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, now = loop
        value, rate, (moved, status) = jax.jvp(
            lambda span: advance(now.belief, now.low, span, now.going),
            (now.span,),
            (jnp.ones_like(now.span),),
            has_aux=True,
        )
        new = _judge(now, moved, value, rate, status, limit, first=count == 0)
        return count + 1, jax.tree.map(lambda a, b: jnp.where(now.going, a, b), new, now)

    zero, none = jnp.zeros(active.shape, limit.dtype), jnp.zeros(active.shape, jnp.int32)
    nothing = Crossing(none > 0, zero, zero, zero, none)
    start = _Search(
        belief, zero, zero, zero, zero + jnp.inf, zero + shortest, none, active, nothing
    )
    _, end = lax.while_loop(
        lambda loop: (loop[0] < max_probes) & loop[1].going.any(), probe, (jnp.int32(0), start)
    )
    status = first_failure(end.result.status, status_if(end.going, Status.TOO_MANY_STEPS))
    return end.result._replace(status=status)


def _judge(
    now: _Search,
    moved: GaussianBelief,
    value: Lanes,
    rate: Lanes,
    status: Array,
    limit: Lanes,
    first: Array,
) -> _Search:
    span, step, precision = now.span, moved.step, tolerance(value)
    status = first_failure(status, status_if(~jnp.isfinite(value), Status.NOT_FINITE))
    failed = status != Status.OK
    coarse = jnp.isinf(now.high) & (step < 0.8 * span) & (span > _SHORTEST_PROBE * limit)
    # A peak lies below the point where the tangents at its two sides meet.
    roof = now.value + now.rate * (value - now.value - rate * span) / (now.rate - rate)
    hidden = (now.rate > 0) & (rate < 0) & (value < 0) & (roof >= 0)
    hidden &= roof > jnp.maximum(value, now.value) + precision
    refused = failed | (~first & (coarse | hidden))
    above, below = ~refused & (value >= 0), ~refused & (value < 0)

    time = jnp.where(first, 0, now.low + span)
    low, high = jnp.where(below, time, now.low), jnp.where(above, time, now.high)
    newton = time - value / rate
    inside = (newton > low) & (newton < high)
    bracketed = ~refused & jnp.isfinite(high)
    converged = (jnp.abs(newton - time) <= precision * time) | (high - low <= precision * high)
    converged = bracketed & (converged | (jnp.abs(value) <= 8 * linalg.epsilon(value)))
    cleared = below & ~bracketed & jnp.where(first, limit <= 0, span >= limit - now.low)

    onward = jnp.minimum(jnp.where(first, now.belief.step, step), limit - low)
    closer = jnp.where(inside, newton, (low + high) / 2) - low
    shorter = jnp.where(coarse & ~failed, step, span / 2)
    belief = jax.tree.map(lambda a, b: jnp.where(below & ~first, a, b), moved, now.belief)
    failures = now.failures + failed
    lost = failed & (first | (failures >= _MAX_FAILED_PROBES))
    when = jnp.where(converged, jnp.where(inside, newton, time), low)
    return _Search(
        belief=belief,
        low=low,
        value=jnp.where(below, value, now.value),
        rate=jnp.where(below, rate, now.rate),
        high=high,
        span=jnp.where(refused, shorter, jnp.where(bracketed, closer, onward)),
        failures=failures,
        going=~(converged | cleared | lost),
        result=Crossing(converged, when, value, rate, jnp.where(lost, status, 0)),
    )
