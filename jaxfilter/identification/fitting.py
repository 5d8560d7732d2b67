"""Maximum likelihood, or maximum a posteriori, through a filter. All starts run as one batch."""

import contextlib
import functools
import numbers
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import optax

from jaxfilter.filters.base import AbstractFilter
from jaxfilter.identification.judging.verdict import FitWarning
from jaxfilter.identification.objective import Objective
from jaxfilter.identification.parameters.constraints import Free
from jaxfilter.identification.parameters.coordinates import Vector
from jaxfilter.identification.parameters.layout import Layout
from jaxfilter.identification.parameters.priors import Priors
from jaxfilter.identification.records import Data, named_records, observation_count
from jaxfilter.identification.result import Fit, Fits
from jaxfilter.identification.search import optimum as reasons
from jaxfilter.identification.search.batch import Batch, Point, Search
from jaxfilter.identification.search.optimum import Optimum, feasible, find_optimum, scattered
from jaxfilter.identification.search.rough import find_rough_optimum
from jaxfilter.spec import FilterError, Model
from jaxfilter.spec.progress import Progress

Starts = int | Sequence[Mapping[str, Any]]

# The Hessian costs two gradients for each free value. For a few values that is no more than the
# descent costs, which without the Hessian can stop far from the optimum if their scales differ.
_ALWAYS_CONFIRMED, _MOST_WITH_ERRORS = 30, 200


def fit(
    model: Model,
    data: Data,
    free: Free,
    *,
    filter: AbstractFilter | None = None,
    priors: Priors | None = None,
    per_experiment: Collection[str] = (),
    experiment_params: Sequence[Mapping[str, Any]] | Mapping[Any, Mapping[str, Any]] | None = None,
    starts: Starts = 1,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 2000,
    std_errors: bool | None = None,
    progress: bool | None = None,
    warn: bool = True,
) -> Fit:
    """Estimate parameters, and their uncertainty, from one or several experiments.

    An interrupt (Ctrl-C) ends the search, and returns the best values so far.

    Args:
        model: Its parameters are the starting values of the free ones, and fix the others.
        data: A record; or several experiments that share the parameters, as a list, a dictionary
            by name, or a record with an axis of runs. For a fit of each, use `fit_each`.
        free: The parameters to estimate, each with `Positive()`, `Real()` or `Bounded(low, high)`.
        filter: By default `KalmanFilter()` if the model is linear, and else `EKF()`.
        priors: By parameter: a `Gaussian`, a JAX function that gives the log density, or an object
            with `log_prob`. The estimate is then the posterior's mode in the parameters' own units.
        per_experiment: The free parameters that take a value of their own in each experiment.
        experiment_params: For each experiment, values that replace the model's: known
            conditions, or the starts of `per_experiment` parameters.
        starts: How many starts, the model's values and others scattered around them; or a list of
            dictionaries of starting values. They run as one batch, and the best is kept.
        optimizer: An optax optimiser, in place of L-BFGS. It works on logarithms of positive
            values, logits of bounded ones, and real ones relative to their starts.
        max_steps: The most steps from each start.
        std_errors: Whether to give error bars; by default, for up to 200 free values. Without them
            the Hessian confirms the optimum of only up to 30.
        progress: Whether to report on standard error; by default, once a fit proves long.
        warn: Whether to issue the result's `warnings` as `FitWarning`s too.
    """
    records = named_records(data)
    own = _for_each(experiment_params, list(records))
    layout = Layout(model, free, list(records), per_experiment, own)
    settings = (filter, priors, starts, optimizer, max_steps, std_errors, progress)
    (result,) = _solve(layout, [records], *settings, diagnose=True)
    for message in result.warnings if warn else ():
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def fit_each(
    model: Model,
    data: Data,
    free: Free,
    *,
    filter: AbstractFilter | None = None,
    priors: Priors | None = None,
    starts: Starts = 1,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 2000,
    std_errors: bool | None = None,
    progress: bool | None = None,
    warn: bool = True,
) -> Fits:
    """Fit every record on its own, all in one batch. A fit that fails harms no other.

    `data` is a record with an axis of runs, or a list or dictionary of records of any lengths.
    The other arguments are those of `fit`. Unlike `fit`, it does not look at the residuals.
    Select by `converged`: the other fits hold the best values so far, at worst the start.
    """
    data_sets = [{name: record} for name, record in named_records(data).items()]
    settings = (filter, priors, starts, optimizer, max_steps, std_errors, progress)
    results = Fits(_solve(Layout(model, free), data_sets, *settings, diagnose=False))
    doubtful = [index for index, result in enumerate(results) if result.warnings]
    if warn and doubtful:
        head = f"{len(doubtful)} of {len(results)} fits have warnings. The first is fit "
        first = f"{doubtful[0]}: " + results[doubtful[0]].warnings[0]
        warnings.warn(head + first, FitWarning, stacklevel=2)
    return results


def _for_each(given: Any, experiments: list[str]) -> list[Mapping[str, Any]] | None:
    if given is None:
        return None
    if isinstance(given, Mapping) and set(map(str, given)) <= set(experiments):
        by_name = {str(name): values for name, values in given.items()}
        given = [by_name.get(name, {}) for name in experiments]
    if len(given) != len(experiments) or not all(isinstance(own, Mapping) for own in given):
        raise ValueError(
            f"experiment_params must give a dictionary of values for each of the "
            f"{len(experiments)} experiments, in order or by name, got {given!r}."
        )
    return list(given)


def _solve(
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
            return Optimum(point, reasons.FAILED)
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
        optimum or Optimum(batch.best.get(index, unseen), reasons.INTERRUPTED)
        for index, optimum in enumerate(batch.results)
    ]
    if diagnose and all(optimum.reason == reasons.FAILED for optimum in optima):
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
            error.add_note(f"The fit cannot begin{place}: {reasons.FAILED}.")
            raise
    if not np.isfinite(objective.log_prior(values)):
        raise ValueError("The priors must give the starting values a density above zero.")
    raise ValueError(
        "The log-likelihood's gradient is not finite at the starting values. Look for a square "
        "root, power or norm of something that is exactly zero."
    )
