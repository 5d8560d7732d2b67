"""A search that follows a growing horizon.

Over a short stretch of a record, a wrong frequency or growth rate has not yet put the prediction
out of step, so the likelihood has few optima. The best of them starts the fit of a longer stretch.
"""

from collections.abc import Sequence

import numpy as np

from jaxfilter.identification.parameters.coordinates import Coordinates, Vector
from jaxfilter.identification.search.batch import Point, Search, T, evaluate
from jaxfilter.identification.search.optimum import FAILED, Optimum, approach
from jaxfilter.identification.search.trust_region import trust_region

# What a short stretch leaves open is held near the start by a prior this wide, in units.
_PRIOR_STD = 1.0
_STEPS_PER_HORIZON, _TOLERANCE = 8, 0.3


def through_horizons(
    start: Vector, horizons: Sequence[float], coordinates: Coordinates, max_steps: int
) -> Search[Optimum]:
    """Approach the optimum of the whole record that the `horizons` lead to, in `max_steps` more."""

    def roughly(z: Vector) -> Search[tuple[Vector, int]]:
        point = yield from evaluate(z)
        if point.value == np.inf:
            return z, 0
        end = yield from trust_region(point, coordinates, _STEPS_PER_HORIZON, tolerance=_TOLERANCE)
        return end.point.z, end.steps

    z, steps, weights = start, 0, (_PRIOR_STD * coordinates.units(start)) ** -2.0
    for horizon in horizons:
        z, taken = yield from _within(roughly(z), horizon, start, weights)
        steps += taken
    point = yield from evaluate(z)
    if point.value == np.inf:
        return Optimum(point, FAILED, steps)
    return (yield from approach(point, coordinates, steps + max_steps, steps))


def _within(search: Search[T], horizon: float, centre: Vector, weights: Vector) -> Search[T]:
    """Run a search on the records up to a horizon, with a Gaussian prior about `centre`."""

    def with_prior(point: Point) -> Point:
        assert point.information is not None
        pull = weights * (point.z - centre)
        value = point.value + float(pull @ (point.z - centre)) / 2
        return Point(point.z, value, point.gradient + pull, point.information + np.diag(weights))

    try:
        request = next(search)
        while True:
            points = yield request._replace(horizon=horizon)
            request = search.send(list(map(with_prior, points)))
    except StopIteration as end:
        return end.value
