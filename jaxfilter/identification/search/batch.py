"""Searches as generators, so that any number of them share each batch of filter runs.

A search yields the points at which it needs the objective, is sent their values and gradients,
and at last returns its result. It is written as if it were alone.
"""

import operator
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxfilter.identification.parameters.coordinates import Vector
from jaxfilter.spec.progress import Progress

T = TypeVar("T")
Search = Generator[np.ndarray, tuple[np.ndarray, np.ndarray], T]
Function = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
value_of = operator.attrgetter("value")


class Point(NamedTuple):
    z: Vector
    value: float
    """Infinite where the filter fails."""
    gradient: Vector


def lowest(zs: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> Point:
    row = np.argmin(values)
    return Point(zs[row], float(values[row]), gradients[row])


def evaluate(z: np.ndarray) -> Search[Point]:
    """The objective at `z`; or, if `z` has several rows, at the best of them."""
    zs = np.atleast_2d(z)
    return lowest(zs, *(yield zs))


class Batch:
    """Runs searches side by side, and keeps what an interrupt should not lose.

    Attributes:
        results: Each search's result; None until it has ended.
        best: The lowest point that each has seen.
    """

    def __init__(self, searches: Sequence[Search], data_sets: Sequence[int]) -> None:
        self._searches, self._data_sets, self._evaluations = searches, np.asarray(data_sets), 0
        self.results: list[Any] = [None] * len(searches)
        self.best: dict[int, Point] = {}

    def run(self, function: Function, progress: Progress, quantity: str | None = None) -> list[Any]:
        """Run every search to its end. `quantity` names minus the objective, to show its best."""
        answers: dict[int, Any] = dict.fromkeys(range(len(self._searches)))
        with progress:
            while asked := self._advance(answers):
                counts = [len(zs) for zs in asked.values()]
                data_sets = np.repeat(self._data_sets[list(asked)], counts)
                evaluated = function(np.concatenate(list(asked.values())), data_sets)
                parts = (np.split(part, np.cumsum(counts)[:-1]) for part in evaluated)
                answers = dict(zip(asked, zip(*parts, strict=True), strict=True))
                self._evaluations += sum(counts)
                for index, zs in asked.items():
                    point = lowest(zs, *answers[index])
                    self.best[index] = min(self.best.get(index, point), point, key=value_of)
                progress.report(lambda: self._describe(quantity))
        return self.results

    def _advance(self, answers: dict[int, Any]) -> dict[int, np.ndarray]:
        asked = {}
        for index, answer in answers.items():
            try:
                # Far from an optimum gradients can overflow; the searches test for that.
                with np.errstate(all="ignore"):
                    asked[index] = self._searches[index].send(answer)
            except StopIteration as end:
                self.results[index] = end.value
        return asked

    def _describe(self, quantity: str | None) -> str:
        text, count = f"{self._evaluations} evaluations", len(self.results)
        if count > 1:
            text += f", {sum(result is not None for result in self.results)} of {count} done"
        if quantity:
            text += f", {quantity} {-min(map(value_of, self.best.values())):.4f}"
        return text
