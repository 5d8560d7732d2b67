"""Searches as generators, so that any number of them share each batch of filter runs.

A search yields the points at which it needs the objective, is sent the objective there, and at
last returns its result. It is written as if it were alone.
"""

import itertools
import operator
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxfilter.identification.parameters.coordinates import Matrix, Vector
from jaxfilter.spec.progress import Progress


class Point(NamedTuple):
    z: Vector
    value: float
    """Infinite where the filter fails."""
    gradient: Vector
    information: Matrix | None = None
    """A positive semi-definite approximation of the Hessian, if the objective has one."""


class Request(NamedTuple):
    zs: np.ndarray
    horizon: float = 1.0
    """The leading share of each record that counts."""


T = TypeVar("T")
Search = Generator[Request, list[Point], T]
Function = Callable[[np.ndarray, np.ndarray, np.ndarray], list[Point]]
"""Takes coordinates, data sets and horizons, each with a row for every point."""
value_of = operator.attrgetter("value")


def evaluate(z: np.ndarray) -> Search[Point]:
    """The objective at `z`; or, if `z` has several rows, at the best of them."""
    return min((yield Request(np.atleast_2d(z))), key=value_of)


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
        while asked := self._advance(answers):
            zs, horizons = zip(*asked.values(), strict=True)
            counts = list(map(len, zs))
            data_sets = np.repeat(self._data_sets[list(asked)], counts)
            points = iter(function(np.concatenate(zs), data_sets, np.repeat(horizons, counts)))
            answers = {k: list(itertools.islice(points, len(r.zs))) for k, r in asked.items()}
            self._evaluations += sum(counts)
            for index, seen in answers.items():
                if asked[index].horizon == 1:
                    self.best[index] = min(self.best.get(index, seen[0]), *seen, key=value_of)
            progress.report(lambda: self._describe(quantity))
        return self.results

    def _advance(self, answers: dict[int, Any]) -> dict[int, Request]:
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
        if quantity and self.best:
            text += f", {quantity} {-min(map(value_of, self.best.values())):.4f}"
        return text
