"""A record as a sequence of nodes: every time at which something is seen, changes or is asked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter.backend import linalg
from jaxfilter.spec.record import AbstractRecord
from jaxfilter.spec.samples import Samples
from jaxfilter.spec.signal import Signal
from jaxfilter.spec.times import Times
from jaxfilter.symbolic.equations import INPUTS, TIME

# Arrays here have the axes (runs or 1, nodes, ...). Inside the loop they have (..., lanes).


class SignalPiece(NamedTuple):
    """A signal over one segment. NaN in `rate` marks a gap."""

    rate: Float[Array, "... m"]
    slope: Float[Array, "... m"] | None
    width: Float[Array, "..."]
    """The length of the signal's own interval, of which the segment may be a part."""
    reported: Float[Array, "... m"]
    """The signal's value at the segment's end, where that is one of its times."""


class Segment(NamedTuple):
    """The stretch of time that leads up to a node. Nothing jumps inside it."""

    start: Float[Array, "..."]
    span: Float[Array, "..."]
    inputs: Float[Array, "... inputs"]
    input_slope: Float[Array, "... inputs"] | None
    signal: SignalPiece | None

    def symbols(self, elapsed: Float[Array, " lanes"]) -> dict[str, Array]:
        """The time and the inputs, `elapsed` into the segment."""
        inputs = self.inputs
        if self.input_slope is not None:
            inputs = inputs + self.input_slope * elapsed[None]
        return {TIME: self.start + elapsed, INPUTS: inputs}


class Node(NamedTuple):
    """An instant, and the segment before it. `y` is NaN where nothing was sampled."""

    segment: Segment
    time: Float[Array, "..."]
    inputs: Float[Array, "... inputs"]
    y: Float[Array, "... m"] | None

    def symbols(self) -> dict[str, Array]:
        return {TIME: self.time, INPUTS: self.inputs}


class Timeline(NamedTuple):
    nodes: Node
    times: Times
    reported: Int[Array, " T"] | None
    """The nodes at which results are wanted, or None for all."""

    def failure_times(self, start: Times, passed: Array, reached: Array) -> Times:
        """When each run failed, `reached` of the way past `passed` nodes, if it did."""
        edges = jax.lax.stop_gradient(Times.join([start, self.times]))
        index = jnp.minimum(passed, len(edges) - 2)
        length = edges[index + 1] - edges[index]
        return edges[index].later(jax.lax.stop_gradient(reached * length))


def with_runs(table: Float[Array, "*runs T k"]) -> Float[Array, "runs T k"]:
    return table if table.ndim == 3 else table[None]


def build_timeline(
    data: AbstractRecord,
    default_inputs: Float[Array, " inputs"] | None,
    at: Times | None = None,
    *,
    angles: tuple[int, ...] = (),
) -> Timeline:
    """Merge a record's times, its inputs' knots and the times `at` which results are wanted.

    A signal's channels in `angles` are interpolated the short way round.
    """
    if data.doses is not None:
        raise NotImplementedError("Doses are not supported.")
    signal = data if isinstance(data, Signal) else None
    samples: Any = data if isinstance(data, Samples) else signal and signal.samples
    asked = [times for times in (signal and signal.times, at) if times is not None]
    # Of equal times, the samples come before the times that report on them.
    groups = ([] if samples is None else [samples.times]) + asked
    if len(data.knots):
        groups.insert(0, _clipped(data.knots, data.start, Times.join(groups)))
    times, order, reported = Times.join(groups), None, None
    if len(groups) > 1:
        order = times.order()
        times, reported = times[order], jnp.argsort(order)[-len(groups[-1]) :]

    def at_nodes(table: Array, first: int) -> Array:
        """A group's rows at their nodes, with NaN at the others."""
        table = with_runs(table)
        if order is None:
            return table
        gaps = ((0, 0), (first, len(times) - first - table.shape[1]), (0, 0))
        return jnp.pad(table, gaps, constant_values=jnp.nan)[:, order]

    edges = Times.join([data.start, times])
    starts = edges[:-1]
    if data.inputs is None:
        constant = jnp.zeros(0) if default_inputs is None else default_inputs
        inputs, slope = jnp.broadcast_to(constant, (1, len(edges), len(constant))), None
    else:
        inputs, slope = map(with_runs, data.inputs.at(edges))
        slope = slope[:, :-1] if "linear" in data.inputs.hold else None
    piece = None
    if signal is not None:
        first = len(data.knots) + (0 if samples is None else len(samples.times))
        piece = _signal_piece(signal, starts, at_nodes(signal.ys, first), angles)
    span = (times - starts)[None]
    # Traced times cannot be checked beforehand; one that goes backwards fails its run.
    span = jnp.where(span >= 0, span, jnp.nan)
    segment = Segment(starts.high[None], span, inputs[:, :-1], slope, piece)
    y = None if samples is None else at_nodes(samples.ys, len(data.knots))
    return Timeline(Node(segment, times.high[None], inputs[:, 1:], y), times, reported)


def _clipped(knots: Times, first: Times, others: Times) -> Times:
    last = others[jnp.argmax(others - first)]
    early, late = (knots - first) < 0, (knots - last) > 0
    return jax.tree.map(
        lambda knot, low, high: jnp.where(early, low, jnp.where(late, high, knot)),
        knots,
        first,
        last,
    )


def _signal_piece(
    signal: Signal, starts: Times, reported: Array, angles: tuple[int, ...]
) -> SignalPiece:
    ys, count = with_runs(signal.ys), len(signal.times)
    passed = signal.times.count_up_to(starts)
    end = jnp.minimum(passed, count - 1)
    begin = Times.join([signal.start, signal.times])[end]
    # Before the first time there may be no interval at all; the next one then sets the width.
    width = signal.times[end] - begin
    width = jnp.where(width > 0, width, 1)
    inside, slope = passed < count, None
    if signal.function is not None:
        rate = jnp.zeros((1, len(starts), ys.shape[-1]), ys.dtype)
    elif signal.held:
        rate = ys[:, end]
    else:
        inside &= passed > 0
        left, right = ys[:, jnp.maximum(end - 1, 0)], ys[:, end]
        known = ~jnp.isnan(left + right)
        slope = (
            linalg.wrap_angles(jnp.where(known, right - left, 0).T, angles).T / width[None, :, None]
        )
        rate = jnp.where(known, left + slope * (starts - begin)[None, :, None], jnp.nan)
    return SignalPiece(
        jnp.where(inside[None, :, None], rate, jnp.nan), slope, width[None], reported
    )
