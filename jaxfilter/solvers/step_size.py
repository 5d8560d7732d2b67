"""Judging a step by its error and sizing the next, for the filters and for simulation alike."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxfilter.backend import linalg
from jaxfilter.backend.fusion import computed_once
from jaxfilter.backend.lanes import Lanes
from jaxfilter.solvers.steps import State
from jaxfilter.spec.status import Status

# What is exactly zero has no scale to be accurate to. It may leave zero unchecked, but only in
# a step this small a part of the interval.
_FIRST_MOVE = 1e-4
_SMALLEST_STEP = 1e-30
_MIN_FACTOR = 0.1


def excess(old: State, new: State, error: State, allowed: State, part: Lanes) -> Lanes:
    """The largest ratio of an error to what is allowed; not finite if the step was not.

    The step covers this `part` of the interval, and `allowed` is positive.
    """
    excused = (old == 0) & (part <= _FIRST_MOVE)[None]
    # Multiplying by zero keeps a NaN, and makes one of an infinity.
    counted = jnp.where(excused, 0 * error, jnp.abs(error)) + 0 * new
    return computed_once(linalg.fold(lax.max, computed_once(counted / allowed)))


def factor(excess: Lanes, order: float, *, safety: float, most: float) -> Lanes:
    """What to multiply a step by, for an error that grows as its size to the power `order`."""
    # Single precision is ample here, and its logarithm is vectorised.
    rough = jnp.where(jnp.isfinite(excess), excess, jnp.inf).astype(jnp.float32)
    ideal = jnp.exp(jnp.log(rough) * np.float32(-1 / order))
    return jnp.clip(safety * ideal, _MIN_FACTOR, most).astype(excess.dtype)


def is_too_small(part: Lanes, position: Lanes) -> Bool[Array, " lanes"]:
    """Whether a step is lost in the rounding of where it starts, both as parts of the interval."""
    return part <= 4 * linalg.epsilon(part) * position + _SMALLEST_STEP


def cause_of_stall(excess: Lanes) -> Int[Array, " lanes"]:
    """The status of a run whose step can shrink no further."""
    return jnp.where(jnp.isfinite(excess), Status.BLOW_UP, Status.NOT_FINITE).astype(jnp.int32)
