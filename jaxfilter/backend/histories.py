"""Whole histories of many runs: how many to hold at once, and how to sum over them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfilter.backend.fusion import computed_once
from jaxfilter.backend.lanes import VECTOR_WIDTH
from jaxfilter.spec.checks import float_dtype

# The bytes that a device holds at once, and the number of runs beyond which it is no faster.
_CPU_LIMITS, _ACCELERATOR_LIMITS = (24e6, 512), (1e9, 65_536)
_AVERAGED_FLOATS, _FEWEST_AVERAGED = 8_000_000, 32


def runs_per_block(runs: int, floats_per_run: int) -> int:
    """The size of equal blocks that fit in the devices' memory and fill their vector units."""
    memory, most = _CPU_LIMITS if jax.default_backend() == "cpu" else _ACCELERATOR_LIMITS
    devices = jax.local_device_count()
    per_device = max(min(int(memory // (floats_per_run * float_dtype().itemsize)), most), 1)
    unit = devices * (VECTOR_WIDTH if per_device >= VECTOR_WIDTH else 1)
    size = math.ceil(runs / math.ceil(runs / (per_device * devices)))
    return size if size < unit else math.ceil(size / unit) * unit


def reusable_batch_size(runs: int) -> int:
    """One of a few sizes, so that compiled code is reused. On a CPU a tiny batch gains nothing."""
    if jax.default_backend() != "cpu":
        return min(1 << (runs - 1).bit_length(), 4096)
    if runs < 8:
        return 1
    return 16 if runs <= 64 else 32 * min(jax.local_device_count(), runs // 64)


def blocks_to_average(runs: int, floats_per_run: int) -> int:
    """How many blocks to use for sample moments. It is the same on every platform."""
    return math.ceil(runs / max(_AVERAGED_FLOATS // floats_per_run, _FEWEST_AVERAGED))


def grouped_for_sums(arrays: list[Array]) -> list[Array]:
    """Split the first axis, of runs, into parallel groups whose runs are summed one by one.

    A CPU device takes one group, so that its totals stay in cache. Elsewhere each run is a group.
    """
    runs = len(arrays[0])
    groups = math.gcd(runs, jax.local_device_count()) if jax.default_backend() == "cpu" else runs
    return [array.reshape(groups, -1, *array.shape[1:]) for array in arrays]


def over_times(function: Callable[..., Any], *histories: Array) -> PyTree[Array]:
    """Apply a function of lanes at every time: shapes (T, ..., lanes) give (..., T, lanes)."""
    times, lanes = len(histories[0]), histories[0].shape[-1]
    flat = [jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1) for a in histories]
    results = computed_once(function(*computed_once(flat)))
    return jax.tree.map(lambda a: a.reshape(*a.shape[:-1], times, lanes), results)
