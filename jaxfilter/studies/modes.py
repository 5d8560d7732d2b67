"""Sample paths whose mode follows a Markov chain, for runs on the last axis.

A run stays in a mode for an exponential time, and then draws the next in proportion to the rates.
The path is solved up to each switch and on from it, so the switches are exact in time.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxfilter.backend import linalg, streams
from jaxfilter.backend.lanes import Lanes, select, widened
from jaxfilter.backend.loops import attempt_until
from jaxfilter.backend.streams import Seed
from jaxfilter.inference.particles.jump import Dynamics
from jaxfilter.inference.timeline import Segment
from jaxfilter.solvers.sde import Path
from jaxfilter.spec.checks import as_floats
from jaxfilter.spec.model import Model
from jaxfilter.spec.status import Status, first_failure, status_if
from jaxfilter.spec.switching import Switching

_MOST_SWITCHES = 100_000


class Chain(NamedTuple):
    rates: Float[Array, "modes modes lanes"]
    """With zeros on the diagonal."""
    probabilities: Float[Array, "modes lanes"]

    @staticmethod
    def of(switching: Switching, model: Model) -> "Chain":
        """For one run."""
        probabilities = as_floats(switching.probabilities, "probabilities")
        return Chain(switching._between(model), probabilities)


class Stay(NamedTuple):
    """Each run's present mode."""

    mode: Int[Array, " lanes"]
    left: Lanes
    """The time until it ends."""
    draws: UInt32[Array, " lanes"]


class _Progress(NamedTuple):
    path: Path
    stay: Stay
    elapsed: Lanes
    pending: Bool[Array, " lanes"]
    is_first: Bool[Array, " lanes"]


def first_stay(chain: Chain, seed: Seed) -> Stay:
    return _drawn(chain, chain.probabilities, seed, jnp.zeros(seed.shape[-1], jnp.uint32))


def in_mode(by_mode: Any, stay: Stay | None) -> Any:
    """Of arrays with a first axis of modes, each run's own. Without modes they stay as they are."""
    if stay is None:
        return by_mode

    def own(array: Array) -> Array:
        chosen = array[0]
        for mode in range(1, len(array)):
            chosen = jnp.where(stay.mode == mode, array[mode], chosen)
        return chosen

    return jax.tree.map(own, by_mode)


def advance(
    dynamics: Dynamics,
    path: Path,
    stay: Stay,
    args: tuple[Chain, Seed, Any, Segment],
    reverse: bool,
) -> tuple[Path, Stay]:
    """Cross a segment. `args` holds the chain, the seed, the constants by mode and the segment."""
    chain, seed, constants, segment = args
    is_discrete = dynamics.whole_model.step is not None
    invalid = status_if((chain.rates < 0).any(axis=(0, 1)), Status.NEGATIVE_RATE)
    path = path._replace(status=first_failure(path.status, invalid))

    def to_next_switch(state: Array, now: _Progress, args: Any, reverse: bool) -> Any:
        chain, seed, constants, segment = args
        rest, path = segment.span - now.elapsed, now.path._replace(state=state)
        switches = now.stay.left < rest
        span = jnp.where(now.pending, jnp.where(switches, now.stay.left, rest), 0)
        if not is_discrete:
            part, own = _part(segment, now, span), in_mode(constants, now.stay)
            path = dynamics.advance(path, seed, own, part, reverse)
            reached = linalg.safe_divide(now.elapsed + path.reached * span, segment.span)
            path = path._replace(reached=reached)
        following = _drawn(chain, in_mode(chain.rates, now.stay), seed, now.stay.draws)
        stay = select(switches, following, now.stay._replace(left=now.stay.left - span))
        goes_on, never = switches & (path.status == Status.OK), jnp.zeros_like(switches)
        after = _Progress(path._replace(state=None), stay, now.elapsed + span, goes_on, never)
        return path.state, now.pending, select(now.pending, after, now)

    alive = path.status == Status.OK
    start = _Progress(path._replace(state=None), stay, jnp.zeros_like(stay.left), alive, alive)
    state, end = attempt_until(
        lambda now: now.pending,
        functools.partial(to_next_switch, reverse=reverse),
        widened(path.state, start, args),
        widened(start, path.state, args),
        args,
        limit=_MOST_SWITCHES,
        reverse=reverse,
        forwards=functools.partial(to_next_switch, reverse=False),
    )
    status = first_failure(end.path.status, status_if(end.pending, Status.TOO_MANY_STEPS))
    path = end.path._replace(state=state, status=status)
    if is_discrete:
        # A step is taken in the mode of the sample that it leads to, as the IMM assumes.
        path = dynamics.advance(path, seed, in_mode(constants, end.stay), segment, reverse)
    return path, end.stay


def _part(segment: Segment, now: _Progress, span: Lanes) -> Segment:
    """The next part of a segment. Only the first has its jumps."""
    inputs, jumps = segment.inputs, segment.jumps
    if segment.input_slope is not None:
        inputs = inputs + segment.input_slope * now.elapsed[None]
    if jumps is not None:
        due = jax.tree.map(lambda part: part * now.is_first, (jumps.fired, jumps.dose))
        jumps = jumps._replace(fired=due[0], dose=due[1])
    return segment._replace(
        start=segment.start + now.elapsed, span=span, inputs=inputs, jumps=jumps
    )


def _drawn(chain: Chain, weights: Float[Array, "modes lanes"], seed: Seed, draws: Array) -> Stay:
    """A stay in a mode that is drawn in proportion to the `weights`."""
    chain, weights = lax.stop_gradient((chain, weights))
    which, how_long = streams.uniforms(seed, streams.MODE, draws, 2, weights.dtype)
    edges = jnp.cumsum(weights, axis=0)
    mode = (edges[:-1] < which * edges[-1]).sum(axis=0).astype(jnp.int32)
    stay = Stay(mode, how_long, draws + np.uint32(1))
    rate = in_mode(chain.rates.sum(axis=1), stay)
    left = -jnp.log(how_long) / jnp.where(rate > 0, rate, 1)
    return stay._replace(left=jnp.where(rate > 0, left, jnp.inf))
