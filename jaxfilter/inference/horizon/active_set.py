"""A linear smoothing problem within bounds on its states, by a dual active-set method.

An active bound is one more channel, which reads the bound with almost no noise. Its multiplier must
push inwards. The multipliers move towards those of the present set only as far as they all do, and
a bound whose multiplier reaches zero is released. Once none is, every crossed bound joins the set.
Each such round improves the dual problem, so the sets cannot cycle.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import linalg, sequences
from jaxfilter.backend.lanes import select
from jaxfilter.inference.horizon.riccati import Readings, Smoothed, Steps, joined, smoothed

_SWEEPS_PER_BOUND = 4
# A state that stays this many standard deviations beyond an active bound cannot be held by it.
_OUT_OF_REACH = 0.05


class Limits(NamedTuple):
    """The bounds on each node's bounded states; infinite where there is none."""

    low: Float[Array, "nodes k lanes"]
    high: Float[Array, "nodes k lanes"]
    magnitude: Float[Array, "nodes k lanes"]
    """The size of the values that these were subtracted from, which sets their rounding."""


class _Search(NamedTuple):
    sweeps: Array
    side: Float[Array, "nodes k lanes"]
    """+1 on a lower bound, -1 on an upper one, and else 0."""
    push: Float[Array, "nodes k lanes"]
    """The multipliers times `side`, which are never negative."""
    pending: Bool[Array, " lanes"]
    solution: tuple[Array, Array]


def within_bounds(
    problem: tuple[Steps, Readings],
    free: Smoothed,
    bounded: list[int],
    limits: Limits,
    guess: Float[Array, "nodes k lanes"],
    reverse: bool,
) -> tuple[Smoothed, Bool[Array, " lanes"]]:
    """The solution `free` moved within the limits, and whether that succeeded.

    Its covariances stay as they are, and its predicted means take in the push of earlier bounds.
    `bounded` lists the states that have limits, and `guess` the sides that are likely to be active.
    """
    own = sequences.picked(free.states, bounded)
    return lax.cond(
        sequences.any_of((own < limits.low) | (own > limits.high)).any(),
        lambda: _pushed_within(problem, free, bounded, limits, guess, reverse),
        lambda: (free, jnp.ones(own.shape[-1], bool)),
    )


def _pushed_within(
    problem: tuple[Steps, Readings],
    free: Smoothed,
    bounded: list[int],
    limits: Limits,
    guess: Array,
    reverse: bool,
) -> tuple[Smoothed, Bool[Array, " lanes"]]:
    eps, n = linalg.epsilon(free.states), free.states.shape[1]
    variances = sequences.picked(sequences.diagonals(lax.stop_gradient(free.filtered_cov)), bounded)
    # Without any noise, bounds that depend on each other would have no unique multipliers.
    noise = eps ** (2 / 3) * jnp.minimum(variances, variances[-1:]) + 256 * eps * variances
    deviations = sequences.stored(linalg.safe_sqrt(variances))
    # A state without variance cannot be moved.
    margin = jnp.where(variances > 0, eps**0.5 * deviations + 4 * eps * limits.magnitude, jnp.inf)
    rows = np.broadcast_to(np.eye(n)[bounded][..., None], (len(noise), len(bounded), n, 1))

    def crossed(states: Array, margin: Array) -> Array:
        own, (low, high, _) = lax.stop_gradient((sequences.picked(states, bounded), limits))
        return (own < low - margin).astype(own.dtype) - (own > high + margin).astype(own.dtype)

    def on_bounds(side: Array, problem: tuple[Steps, Readings], limits: Limits) -> Smoothed:
        value = jnp.where(side > 0, limits.low, jnp.where(side < 0, limits.high, 0))
        bounds = Readings(jnp.asarray(rows, noise.dtype), value, noise, side != 0)
        return smoothed(problem[0], joined([problem[1], bounds]))

    # Backwards, only the last sweep is differentiated.
    given = lax.stop_gradient((problem, limits)) if reverse else (problem, limits)

    def sweep(now: _Search) -> _Search:
        new = on_bounds(now.side, *given)
        wanted = lax.stop_gradient(now.side * new.multipliers[:, -len(bounded) :])
        pulls = wanted < 0
        reach = jnp.where(pulls, now.push / jnp.where(pulls, now.push - wanted, 1), 1)
        share, is_blocked = -sequences.largest(-reach), sequences.any_of(pulls)
        released = pulls & (reach <= share)
        push = jnp.where(released, 0, jnp.maximum(now.push + share * (wanted - now.push), 0))
        joining = jnp.where(is_blocked | (now.side != 0), 0, crossed(new.states, margin))
        side = jnp.where(released, 0, now.side + joining)
        after = (
            side,
            push,
            is_blocked | sequences.any_of(joining != 0),
            (new.states, new.costates),
        )
        return _Search(now.sweeps + 1, *select(now.pending, after, now[1:]))

    has_limit = jnp.isfinite(jnp.where(guess > 0, limits.low, limits.high))
    outside = crossed(free.states, margin)
    needed, guess = sequences.any_of(outside != 0), jnp.where((variances > 0) & has_limit, guess, 0)
    side = jnp.where(needed & sequences.any_of(guess != 0), guess, outside)
    solution = (free.states, free.costates)
    first = lax.stop_gradient(solution) if reverse else solution
    limit = _SWEEPS_PER_BOUND * len(noise) * len(bounded)
    end = lax.while_loop(
        lambda now: now.pending.any() & (now.sweeps < limit),
        sweep,
        _Search(jnp.int32(0), side, jnp.zeros_like(side), needed, first),
    )
    states, costates = on_bounds(end.side, problem, limits)[:2] if reverse else end.solution
    moved = states - sequences.matvec(free.predicted_cov, costates)
    held = free._replace(states=states, costates=costates, predicted_mean=moved)
    unheld = sequences.any_of(crossed(states, margin + _OUT_OF_REACH * deviations) != 0)
    return select(needed, held, free), ~end.pending & ~unheld
