"""Normal numbers addressed by run and counter, with runs last.

The hash is Threefry-2x32, as in `jax.random`. It is written out here because JAX's CPU version
is a loop of its own and its float64 normals do not vectorise, which would make drawing the
noise cost several times as much as solving the equation.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxfilter.backend.fusion import computed_once

Seed = UInt32[Array, "2 lanes"]

# Streams that never overlap, so that the draws of one kind do not shift those of another.
PRIOR, PROCESS, MEASUREMENT, JUMP, MODE = range(5)

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_SINE = [np.float32((-1) ** k / math.factorial(2 * k + 1)) for k in range(5, -1, -1)]


def threefry(seed: Any, first: Any, second: Any) -> tuple[Array, Array]:
    """Two random words for each pair of counter words (Salmon and others, 2011)."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    a, b = jnp.broadcast_arrays(first + keys[0], second + keys[1])
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + np.uint32(group))
    return a, b


def run_seeds(seed: Seed, runs: UInt32[Array, " lanes"]) -> Seed:
    """A seed for each run, from the runs' numbers."""
    return computed_once(jnp.stack(threefry(seed, runs, np.uint32(0))))


def law_key(seed: Seed, counter: UInt32[Array, " lanes"], channel: int) -> Seed:
    """The data of a JAX key for a sample's law, from the far end of the measurements' stream."""
    return jnp.stack(threefry(seed, counter, np.uint32((MEASUREMENT + 1 << 28) - 1 - channel)))


def uniforms_of(time: Array, y: Float[Array, "m lanes"], prediction: Array) -> Array:
    """A uniform number for each value, which is the same in a batch, alone and on line.

    The prediction tells runs apart. Its last digits depend on the order of sums, and are dropped.
    """
    t, y_bits, predicted = (
        lax.bitcast_convert_type(lax.stop_gradient(part).astype(jnp.float32), jnp.uint32)
        for part in (time, y, prediction)
    )
    channel = np.arange(len(y), dtype=np.uint32)[:, None]
    word, _ = threefry((t, channel), y_bits, predicted >> 8)
    return ((word >> 9).astype(y.dtype) + 0.5) / 2.0**23


def uniforms(
    seed: Seed, stream: int, counter: UInt32[Array, " lanes"], count: int, dtype: Any
) -> Float[Array, "count lanes"]:
    """Numbers strictly between 0 and 1, with so few digits that both precisions get the same."""
    rows = (np.arange(count, dtype=np.uint32) + np.uint32(stream << 28))[:, None]
    word, _ = threefry(seed[:, None], counter[None], rows)
    return ((word >> 9).astype(dtype) + 0.5) / 2.0**23


def normals(
    seed: Seed, stream: int, counter: UInt32[Array, " lanes"], count: int, dtype: Any
) -> Float[Array, "count lanes"]:
    """Box and Muller's transform in single precision, so both precisions get the same numbers."""
    rows = (np.arange(count, dtype=np.uint32) + np.uint32(stream << 28))[:, None]
    words = threefry(seed[:, None], counter[None], rows)
    uniform, turn = (
        ((w >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) / 2.0**31 for w in words
    )
    # Half a turn gives the sine its full range, and there a short Taylor series is enough.
    angle = (turn - 0.5) * math.pi
    series = _SINE[0]
    for coefficient in _SINE[1:]:
        series = series * (angle * angle) + coefficient
    radius = jnp.sqrt(jnp.abs(2 * jnp.log(uniform)))
    return computed_once((radius * angle * series).astype(dtype))
