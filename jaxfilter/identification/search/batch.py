"""Searches as generators, so that any number of them share each batch of filter runs.

A search yields the points at which it needs the objective, is sent their values and gradients,
and at last returns its result. It is written as if it were alone.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxfilter.identification.parameters.coordinates import Vector

T = TypeVar("T")
Search = Generator[np.ndarray, tuple[np.ndarray, np.ndarray], T]
Function = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Point(NamedTuple):
    z: Vector
    value: float
    """Infinite where the filter fails."""
    gradient: Vector


def visit(z: Vector) -> Search[Point]:
    values, gradients = yield z[None]
    return Point(z, float(values[0]), gradients[0])


class Batch:
    """Runs searches side by side, and keeps what an interrupt should not lose.

    Attributes:
        results: Each search's result; None until it has ended.
        best: The lowest point that each has seen.
        evaluations: How many points each has asked for.
    """

    def __init__(self, searches: Sequence[Search], data_sets: Sequence[int]) -> None:
        self._searches, self._data_sets = searches, np.asarray(data_sets)
        self.results: list[Any] = [None] * len(searches)
        self.best: list[Point | None] = [None] * len(searches)
        self.evaluations = np.zeros(len(searches), int)

    def run(self, function: Function, report: Callable[["Batch"], None] | None = None) -> list[Any]:
        answers: dict[int, Any] = dict.fromkeys(range(len(self._searches)))
        while asked := self._advance(answers):
            counts = [len(points) for points in asked.values()]
            data_sets = np.repeat(self._data_sets[list(asked)], counts)
            found = function(np.concatenate(list(asked.values())), data_sets)
            parts = (np.split(part, np.cumsum(counts)[:-1]) for part in found)
            answers = dict(zip(asked, zip(*parts, strict=True), strict=True))
            for index, (values, gradients) in answers.items():
                self.evaluations[index] += len(values)
                row, best = np.argmin(values), self.best[index]
                if best is None or values[row] < best.value:
                    self.best[index] = Point(asked[index][row], float(values[row]), gradients[row])
            if report is not None:
                report(self)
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
