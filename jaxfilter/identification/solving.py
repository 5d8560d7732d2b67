"""From records and settings to fits: every start of every fit, searched as one batch."""

import contextlib
import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optax

from jaxfilter.filters.base import AbstractFilter
from jaxfilter.identification.objective import Objective
from jaxfilter.identification.parameters.coordinates import Vector
from jaxfilter.identification.parameters.layout import Layout
from jaxfilter.identification.parameters.priors import Priors
from jaxfilter.identification.records import observation_count
from jaxfilter.identification.result import Fit
from jaxfilter.identification.search.batch import Batch, Point, Search
from jaxfilter.identification.search.optimum import (
    FAILED,
    INTERRUPTED,
    Optimum,
    feasible,
    find_optimum,
    scattered,
)
from jaxfilter.identification.search.rough import find_rough_optimum
from jaxfilter.spec.failures import FilterError
from jaxfilter.spec.progress import Progress

Starts = int | Sequence[Mapping[str, Any]]

# The Hessian costs two gradients for each free value. For a few values that is no more than the
# descent costs, which without the Hessian can stop far from the optimum if their scales differ.
_ALWAYS_CONFIRMED, _MOST_WITH_ERRORS = 30, 200


def solve(
    layout: Layout,
    data_sets: list[dict[str, Any]],
    method: AbstractFilter | None,
    priors: Priors | None,
    starts: Starts,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    std_errors: bool | None,
    progress: bool | None,
    *,
    diagnose: bool,
) -> list[Fit]:
    """A fit for each data set, which holds the records of its experiments by name.

    With `diagnose`, a start at which the filter fails raises, and the residuals are checked.
    """
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise TypeError(f"optimizer must be like optax.adam(0.05), got {optimizer!r}.")
    if not isinstance(max_steps, numbers.Integral) or max_steps < 1:
        raise ValueError(f"max_steps must be a positive integer, got {max_steps!r}.")
    records = [list(named.values()) for named in data_sets]
    if not any(observation_count(record) for some in records for record in some):
        raise ValueError("There is nothing to fit: every observation is missing (NaN).")
    size, coordinates = len(layout.start), layout.coordinates
    points = _starting_points(layout, starts)
    owners = [data_set for data_set in range(len(data_sets)) for _ in points]
    objective = Objective(layout, records, method, priors, len(owners))
    with_errors = size <= _MOST_WITH_ERRORS if std_errors is None else std_errors
    confirm = with_errors or size <= _ALWAYS_CONFIRMED

    def search(data_set: int, start: Vector) -> Search[Optimum]:
        point = yield from feasible(start, coordinates)
        if point.value == np.inf:
            return Optimum(point, FAILED)
        if not objective.has_gradient:
            if optimizer is not None:
                raise ValueError(
                    "This filter's likelihood is rough and has its own search: omit optimizer."
                )
            return (yield from find_rough_optimum(point, coordinates, max_steps))
        at = functools.partial(objective.at, data_set)
        return (yield from find_optimum(point, coordinates, max_steps, confirm, optimizer, at))

    batch = Batch(list(map(search, owners, points * len(data_sets))), owners)
    quantity = "log posterior" if priors else "log-likelihood"
    with contextlib.suppress(KeyboardInterrupt):
        batch.run(objective, Progress("Fitting", progress), None if data_sets[1:] else quantity)
    unseen = Point(points[0], np.inf, np.zeros(size))
    optima = [
        optimum or Optimum(batch.best.get(index, unseen), INTERRUPTED)
        for index, optimum in enumerate(batch.results)
    ]
    if diagnose and all(optimum.reason == FAILED for optimum in optima):
        _explain_failure(objective, points[0], list(data_sets[0]))
    count = len(points)
    return [
        Fit(objective, k, tuple(named), optima[k * count : (k + 1) * count], with_errors, diagnose)
        for k, named in enumerate(data_sets)
    ]


def _starting_points(layout: Layout, starts: Any) -> list[Vector]:
    if isinstance(starts, list | tuple) and starts:
        return [layout.start_from(params) for params in starts]
    if not isinstance(starts, numbers.Integral) or starts < 1:
        raise ValueError(
            f"starts must be a positive count or a list of dictionaries of values, got {starts!r}."
        )
    return [layout.start, *scattered(layout.start, int(starts) - 1, layout.coordinates, seed=1)]


def _explain_failure(objective: Objective, start: Vector, experiments: list[str]) -> None:
    values = objective.layout.coordinates.values(start)
    for index, name in enumerate(experiments):
        try:
            objective.estimate(values, 0, index)
        except FilterError as error:
            place = f" in experiment {name}" if len(experiments) > 1 else ""
            error.add_note(f"The fit cannot begin{place}: {FAILED}.")
            raise
    if not np.isfinite(objective.log_prior(values)):
        raise ValueError("The priors must give the starting values a density above zero.")
    raise ValueError(
        "The log-likelihood's gradient is not finite at the starting values. Look for a square "
        "root, power or norm of something that is exactly zero."
    )
