"""One block of a study: simulate it, filter it with each method, and score the results."""

import functools
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, UInt32

from jaxfilter.backend.histories import runs_per_block
from jaxfilter.filters.base import AbstractFilter
from jaxfilter.spec.model import Model
from jaxfilter.studies import arguments, tally
from jaxfilter.studies.design import Design
from jaxfilter.studies.scores import Filtered, score
from jaxfilter.studies.simulation import Simulation, simulate_runs


def block_size_for(design: Design, runs: int) -> int:
    """From the size of one run's truth, estimate and scores."""
    n, m, record = design.scored.n, design.scored.m, design.record
    return runs_per_block(
        runs, (len(record.times) + len(record.knots)) * (n * n + 6 * n + 2 * m + 4)
    )


def simulate_block(
    design: Design, numbers: np.ndarray, run: Callable = simulate_runs
) -> Simulation:
    """The runs with these numbers, each under its own inputs. `run` stands for `simulate_runs`."""
    record = design.record
    if record.inputs is not None and record.inputs.us.ndim == 3:
        record = eqx.tree_at(lambda r: r.inputs.us, record, record.inputs.us[numbers])
    return run(
        design.truth, record, arguments.seed_of(design.key), numbers, design.integrator, True
    )


@eqx.filter_jit
def filter_runs(
    method: AbstractFilter, model: Model, data: Any, numbers: UInt32[Any, " runs"]
) -> Filtered:
    """A filter that holds a key gets a key of its own for each run, whatever the block."""

    def filtered(method: AbstractFilter, data: Any) -> Filtered:
        result = method.filter(model, data, throw=False)
        return Filtered(result.mean, result.cov, result.standardised_innovation, result.status)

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
        self.quantile = float(scipy.special.ndtri((1 + design.level) / 2))
        self._compiled: dict[Any, Any] = {}
        self._seconds: tally.Tally = {}

    def run(self, first: int, stop: int) -> tally.Tally:
        """The tally of one block of runs, which begins at `first` and ends before `stop`."""
        design, self._seconds = self.design, {}
        # A short block is filled with copies of its last run, to need no new compilation.
        numbers = np.minimum(np.arange(first, first + self.size), stop - 1).astype(np.uint32)
        is_distinct = np.arange(self.size) < stop - first
        timed = functools.partial(self._timed, "simulation", "the simulation", simulate_runs)
        truth = simulate_block(design, numbers, timed)
        status = np.asarray(truth.status)
        totals = tally.of_failures("simulation", status[is_distinct], numbers[is_distinct])
        wanted, scores = is_distinct & (status == 0), []
        for index, (name, method, model, columns) in enumerate(design.entrants):
            filtered = self._timed(index, name, filter_runs, method, model, truth.data, numbers)
            given = (
                filtered,
                truth.states,
                wanted,
                columns,
                design.scored.state_angles,
                self.quantile,
            )
            scores.append(jax.device_get(self._timed("statistics", "statistics", score, *given)))
            totals |= tally.of_failures(index, np.asarray(filtered.status)[wanted], numbers[wanted])
            totals |= tally.of_scores(index, scores[-1], numbers, design.divergence)
            # Only one filter's history is held at a time.
            del filtered, given
        done = {"sum/study/runs": np.asarray(is_distinct.sum())}
        return totals | tally.of_pairs(scores) | self._seconds | done

    def _timed(self, stage: Any, label: str, function: Any, *args: Any) -> Any:
        arrays, static = eqx.partition(args, eqx.is_array)
        # Compiled code is tied to its arrays' devices. Of the other arguments, only those of
        # `score`, from the fourth on, vary within a stage.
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
