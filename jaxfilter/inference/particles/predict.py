"""Moving every point of a cloud along its own path of the model's stochastic equation."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import linalg, streams
from jaxfilter.backend.fusion import computed_once
from jaxfilter.backend.streams import Seed
from jaxfilter.inference.recursion import Constants
from jaxfilter.inference.timeline import Segment
from jaxfilter.solvers.sde import SDE, Path
from jaxfilter.spec.status import Status

# On a CPU the points go in blocks. The solver's stages then stay in cache, and a point that
# needs many steps holds up only its own block.
_BLOCK_FLOATS, _FEWEST_PATHS, _MOST_PATHS = 8_000, 64, 256
_VECTOR_WIDTH = 8


def advance(
    sde: SDE,
    points: Float[Array, "n points lanes"],
    steps: Float[Array, "points lanes"],
    seed: Seed,
    constants: Constants,
    segment: Segment,
    alive: Bool[Array, " lanes"],
    reverse: bool,
) -> Path:
    """The points and their step sizes, and for each run the failure of its first point to fail."""
    _, count, lanes = points.shape
    size = _block_size(count, lanes, sde.floats_per_run)
    blocks = math.ceil(count / size)

    def for_each_point(array: Array) -> Array:
        return array if array.shape[-1] == 1 else jnp.tile(array, (1,) * (array.ndim - 1) + (size,))

    def split(array: Array) -> Array:
        """The last block is filled up with copies of the last point."""
        extra = (*array.shape[:-2], blocks * size - count, lanes)
        array = jnp.concatenate([array, jnp.broadcast_to(array[..., -1:, :], extra)], axis=-2)
        return jnp.moveaxis(array.reshape(*array.shape[:-2], blocks, size * lanes), -2, 0)

    def joined(array: Array) -> Array:
        whole = jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], blocks * size, lanes)
        return whole[..., :count, :]

    stopped = jnp.where(alive, Status.OK, Status.NOT_FINITE).astype(jnp.int32)
    seed, stopped = for_each_point(seed), for_each_point(stopped)
    constants, segment = jax.tree.map(for_each_point, (constants, segment))

    def one_block(block: Any) -> Path:
        state, step, numbers = block
        path = sde.start(state)._replace(step=step, status=linalg.widen(stopped, len(step)))
        return sde.advance(
            path, computed_once(streams.run_seeds(seed, numbers)), constants, segment, reverse
        )

    numbers = linalg.widen(jnp.arange(count, dtype=np.uint32)[:, None], lanes)
    end = jax.tree.map(joined, lax.map(one_block, jax.tree.map(split, (points, steps, numbers))))
    reached = lax.stop_gradient(end.reached)
    first = reached.min(axis=0)
    status = jnp.where(reached > first[None], 0, end.status).max(axis=0)
    return end._replace(status=jnp.where(status > 0, status, end.status.max(axis=0)), reached=first)


def _block_size(count: int, lanes: int, floats_per_path: int) -> int:
    if jax.default_backend() != "cpu":
        return count
    paths = min(max(_BLOCK_FLOATS // floats_per_path, _FEWEST_PATHS), _MOST_PATHS)
    size = math.ceil(count / math.ceil(count / max(paths // lanes, 1)))
    return size if lanes > 1 else math.ceil(size / _VECTOR_WIDTH) * _VECTOR_WIDTH
