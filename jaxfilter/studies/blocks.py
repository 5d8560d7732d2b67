"""One block of a study: simulate it, filter it with each method, and score the results."""

import math
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, UInt32

from jaxfilter.filters.base import AbstractFilter
from jaxfilter.spec.checks import float_dtype
from jaxfilter.spec.model import Model
from jaxfilter.studies import tally
from jaxfilter.studies.design import Design
from jaxfilter.studies.scores import Filtered, score
from jaxfilter.studies.simulation import simulate_runs

# The bytes of history that a device holds at once, and the most runs that it gains from.
_CPU_BYTES, _CPU_RUNS = 24e6, 512
_ACCELERATOR_BYTES, _ACCELERATOR_RUNS = 1e9, 65_536
_VECTOR_WIDTH = 8


def block_size_for(design: Design, runs: int) -> int:
    """The size of equal blocks for `runs`, from the memory that their histories take."""
    n, on_cpu = len(design.state_names), jax.default_backend() == "cpu"
    nodes = len(design.record.times) + len(design.record.knots)
    each = nodes * (n * n + 6 * n + 2 * design.channels + 4) * float_dtype().itemsize
    budget, most = (_CPU_BYTES, _CPU_RUNS) if on_cpu else (_ACCELERATOR_BYTES, _ACCELERATOR_RUNS)
    devices = jax.local_device_count()
    own = max(min(int(budget // each), most), 1)
    unit = devices * (_VECTOR_WIDTH if own >= _VECTOR_WIDTH else 1)
    size = math.ceil(runs / math.ceil(runs / (own * devices)))
    return size if size < unit else math.ceil(size / unit) * unit


def record_of_runs(record: Any, numbers: np.ndarray) -> Any:
    """The record with only these runs' inputs."""
    if record.inputs is None or record.inputs.us.ndim < 3:
        return record
    return eqx.tree_at(lambda r: r.inputs.us, record, record.inputs.us[numbers])


@eqx.filter_jit
def filter_runs(
    method: AbstractFilter, model: Model, data: Any, numbers: UInt32[Any, " runs"]
) -> Filtered:
    """A filter that holds a key gets a key of its own for each run, whatever the block."""

    def filtered(method: AbstractFilter, data: Any) -> Filtered:
        found = method.filter(model, data, throw=False)
        return Filtered(found.mean, found.cov, found.standardised_innovation, found.status)

    key = getattr(method, "key", None)
    if key is None:
        return filtered(method, data)

    def one_run(number: Array, data: Any) -> Filtered:
        own = eqx.tree_at(lambda m: m.key, method, jax.random.fold_in(key, number))
        return filtered(own, data)

    axes = jax.tree.map(lambda leaf: 0 if jnp.ndim(leaf) == 3 else None, data)
    return jax.vmap(one_run, (0, axes))(numbers, data)


class Blocks:
    """Runs blocks of one size, timing each stage apart from its compilation."""

    def __init__(self, design: Design, size: int, announce: Callable[[str], None]) -> None:
        self.design, self.size, self.announce = design, size, announce
        self.deviations = float(scipy.special.ndtri((1 + design.level) / 2))
        self._compiled: dict[Any, Any] = {}
        self._seconds: tally.Tally = {}

    def run(self, first: int, stop: int) -> tally.Tally:
        """The tally of the runs from `first`, up to a block of them but not as far as `stop`."""
        design, self._seconds = self.design, {}
        # A short block is filled with copies of its last run, to need no new compilation.
        numbers = np.minimum(np.arange(first, first + self.size), stop - 1).astype(np.uint32)
        real = np.arange(self.size) < stop - first
        record = record_of_runs(design.record, numbers)
        given = (design.truth, record, design.seed, numbers, design.integrator, True)
        truth = self._timed("simulation", "the simulation", simulate_runs, *given)
        status = np.asarray(truth.status)
        found = tally.of_failures("simulation", status[real], numbers[real])
        wanted, scores = real & (status == 0), []
        for index, (name, method, model, columns) in enumerate(design.entrants):
            filtered = self._timed(index, name, filter_runs, method, model, truth.data, numbers)
            given = (filtered, truth.states, wanted, columns, design.angles, self.deviations)
            scores.append(jax.device_get(self._timed("statistics", "statistics", score, *given)))
            found |= tally.of_failures(index, np.asarray(filtered.status)[wanted], numbers[wanted])
            found |= tally.of_scores(index, scores[-1], numbers, design.divergence)
            del filtered, given
        done = {"sum/study/runs": np.asarray(real.sum())}
        return found | tally.of_pairs(scores) | self._seconds | done

    def _timed(self, stage: Any, label: str, function: Any, *args: Any) -> Any:
        arrays, static = eqx.partition(args, eqx.is_array)
        placed = [getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(arrays)]
        signature = (stage, tuple(placed), tuple(jax.tree.leaves(static[3:])))
        began = time.perf_counter()
        if signature not in self._compiled:
            self.announce(f"compiling {label}")
            try:
                self._compiled[signature] = function.lower(*args).compile()
            except (TypeError, ValueError) as error:
                error.add_note(f"This came from preparing {label} for the study.")
                raise
        compiled = time.perf_counter()
        result = jax.block_until_ready(self._compiled[signature](*args))
        spent = {"compile": compiled - began, "run": time.perf_counter() - compiled}
        spent = {f"sum/{stage}/{kind}_time": np.asarray(value) for kind, value in spent.items()}
        self._seconds = tally.merged(self._seconds, spent)
        return result
