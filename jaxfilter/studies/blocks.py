"""One block of a study: simulate it, filter it with each method, and score the results."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.special

from jaxfilter.spec.nans import expecting_nans
from jaxfilter.studies import tally
from jaxfilter.studies.design import Design
from jaxfilter.studies.scenario import block_numbers
from jaxfilter.studies.scores import score


class Blocks:
    """Runs blocks of one size, timing each stage apart from its compilation."""

    def __init__(self, design: Design, size: int, announce: Callable[[str], None]) -> None:
        self.design, self.size, self.announce = design, size, announce
        quantile = float(scipy.special.ndtri((1 + design.level) / 2))
        self._scoring = (design.columns, design.scored.state_angles, quantile)
        self._compiled: dict[Any, Any] = {}
        self._seconds: tally.Tally = {}

    def run(self, first: int, stop: int) -> tally.Tally:
        """The tally of one block of runs, which begins at `first` and ends before `stop`."""
        design, self._seconds = self.design, {}
        numbers = block_numbers(first, stop, self.size)
        is_distinct = np.arange(self.size) < stop - first
        with self._stage("simulation", "the simulation") as call:
            truth = design.simulate(numbers, call)
        status = np.asarray(truth.status)
        totals = tally.of_failures("simulation", status[is_distinct], numbers[is_distinct])
        wanted, scores = is_distinct & (status == 0), []
        for index, entrant in enumerate(design.entrants):
            with self._stage(index, entrant.name) as call:
                filtered, failures = entrant.filter_block(truth.data, numbers, wanted, call)
            with self._stage("statistics", "statistics") as call:
                scores.append(call(score, filtered, truth.states, wanted, *self._scoring))
            scores[-1] = jax.device_get(scores[-1])
            totals |= tally.of_failures(index, np.asarray(filtered.status)[wanted], numbers[wanted])
            totals |= tally.of_errors(index, failures)
            totals |= tally.of_scores(index, scores[-1], numbers, design.divergence)
            # Only one filter's history is held at a time.
            del filtered
        done = {"sum/study/runs": np.asarray(is_distinct.sum())}
        return totals | tally.of_pairs(scores) | self._seconds | done

    @contextlib.contextmanager
    def _stage(self, who: Any, label: str) -> Iterator[Callable[..., Any]]:
        """Time a stage. It gets a way to call compiled functions that sets compilation apart."""
        began, compiling = time.perf_counter(), []

        def call(function: Any, *args: Any) -> Any:
            # Compiled code is tied to its arrays' devices. Only the solver may change in a stage.
            arrays = jax.tree.leaves(eqx.filter(args, eqx.is_array))
            signature = (
                who,
                jax.tree.structure(args),
                *(getattr(array, "sharding", None) for array in arrays),
            )
            if signature not in self._compiled:
                self.announce(f"compiling {label}")
                start = time.perf_counter()
                try:
                    self._compiled[signature] = function.lower(*args).compile()
                except (TypeError, ValueError) as error:
                    error.add_note(f"This came from preparing {label} for the study.")
                    raise
                compiling.append(time.perf_counter() - start)
            return jax.block_until_ready(self._compiled[signature](*args))

        with expecting_nans():
            yield call
        elapsed = time.perf_counter() - began
        spent = {"compile": sum(compiling, 0.0), "run": elapsed - sum(compiling)}
        spent = {f"sum/{who}/{kind}_time": np.asarray(value) for kind, value in spent.items()}
        self._seconds = tally.merged(self._seconds, spent)
