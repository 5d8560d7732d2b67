"""Profile-likelihood intervals."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxfilter.identification.judging.uncertainty import Uncertainty, normal_quantile
from jaxfilter.identification.judging.verdict import FitWarning
from jaxfilter.identification.objective import AbstractObjective
from jaxfilter.identification.parameters.coordinates import Coordinates, Vector
from jaxfilter.identification.search.batch import Batch, Point, Search, evaluate
from jaxfilter.identification.search.curvature import precision
from jaxfilter.identification.search.optimum import Optimum
from jaxfilter.identification.search.plateaus import PLATEAU_DISTANCES
from jaxfilter.identification.search.quadratic import tangent
from jaxfilter.identification.search.trust_region import trust_region
from jaxfilter.spec.presentation import Printable, number, table
from jaxfilter.spec.progress import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# How far a profile must stay low and level before its end counts as open: in a logarithm, and in
# multiples of a real value's size.
_OPEN_DISTANCE, _OPEN_MULTIPLE = 8.0, 1e4
# Where √(2 drop) is below this, the profile's derivative is only the error of fitting the others.
_LEVEL = 0.1
_MOST_POINTS = 60


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """The likelihood along one parameter; `Profiles` describes the fields."""

    estimate: float
    low: float
    high: float
    values: Float[np.ndarray, " points"]
    drops: Float[np.ndarray, " points"]
    cutoff: float


class Profiles(Printable, dict[str, Profile]):
    """By label, the likelihood along a parameter, with the others fitted again at each value.

    It is a dictionary, and the attributes are those of each entry, as in `profiles["k"].low`.

    Attributes:
        estimate: The fitted value.
        low: The interval's lower end. It is the parameter's own limit if the data set none, and
            NaN if it could not be found.
        high: The upper end, likewise.
        values: The values that were tried, in increasing order.
        drops: How far below its maximum the log-likelihood (with any priors) lies at each.
        cutoff: The drop at which the interval ends.
    """

    def summary(self) -> str:
        """The intervals as a table."""
        rows = [[name, *map(number, (p.estimate, p.low, p.high))] for name, p in self.items()]
        return table([["", "estimate", "profile from", "to"], *rows])

    def plot(self) -> "Figure":
        """Each profile, with its interval."""
        from jaxfilter.plots.fit import plot_profiles

        return plot_profiles(self)


def profile(
    objective: AbstractObjective,
    data_set: int,
    optimum: Optimum,
    uncertainty: Uncertainty,
    names: Sequence[str],
    level: float,
    progress: bool | None,
) -> Profiles:
    layout, best, quantile = objective.layout, optimum.point, normal_quantile(level)
    coordinates, chosen = layout.coordinates, layout.chosen(names).tolist()
    searches = [_side(optimum, uncertainty, i, sign, quantile) for i in chosen for sign in (-1, 1)]
    batch, profiles = Batch(searches, [data_set] * len(searches)), Profiles()
    with Progress("Profiling", progress) as shown:
        sides = batch.run(objective, shown)
    for index, (low, below), (high, above) in zip(chosen, sides[::2], sides[1::2], strict=True):
        points = sorted([*below, best, *above], key=lambda point, index=index: point.z[index])
        values = np.array([coordinates.values(point.z)[index] for point in points])
        drops = np.array([point.value - best.value for point in points])
        label, estimate = layout.labels[index], float(coordinates.values(best.z)[index])
        if drops.min() < -100 * precision().negligible:
            low = high = np.nan
            message = (
                f"The log-likelihood is higher by {-drops.min():.3g} at {label} = "
                f"{values[np.argmin(drops)]:.6g}, so the fit found only a local optimum. Fit again "
                "from there, or with more starts."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
        elif np.isnan([low, high]).any():
            message = (
                f"An end of the interval of {label} was not found: before it, the filter fails or "
                "the other parameters cannot be fitted."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
        profiles[label] = Profile(estimate, low, high, values, drops, quantile**2 / 2)
    return profiles


def _side(
    optimum: Optimum, uncertainty: Uncertainty, index: int, sign: int, quantile: float
) -> Search[tuple[float, list[Point]]]:
    """One end of an interval, and the points on the way to it.

    Newton's method solves √(2 drop) = `quantile`, whose left side is nearly linear in the distance.
    """
    best, curvature, coordinates = optimum.point, optimum.curvature, uncertainty.layout.coordinates
    width = quantile * uncertainty.deviations.item(index)
    others, limited = np.arange(len(best.z)) != index, coordinates.limited[index]
    direction = sign * (~others).astype(float)
    distance, horizon = yield from _distances(best, direction, coordinates, width)
    metric = np.eye(len(others)) if curvature is None else curvature.metric()
    direction = sign * tangent(best.z, metric, coordinates, index)
    limit = float((coordinates.high if sign > 0 else coordinates.low)[index])
    room = abs((coordinates.upper if sign > 0 else coordinates.lower)[index] - best.z[index])
    if room == 0:
        return limit, []
    options = {"tolerance": 10 * precision().tolerance, "held": ~others, "metric": metric}
    inner, near, far, points = best, 0.0, np.inf, []
    for _ in range(_MOST_POINTS):
        distance = min(distance, room)
        move = (distance - near) * direction
        step_limit = np.where(others, coordinates.step_limit(inner.z), np.inf)
        z = coordinates.clipped(inner.z + np.clip(move, -step_limit, step_limit))
        point, settled = (yield from evaluate(z)), False
        if point.value == np.inf:
            point = yield from evaluate(np.where(others, inner.z, z))
        if point.value < np.inf:
            steps = 100 + 10 * len(others)
            point, _, settled, _ = yield from trust_region(point, coordinates, steps, **options)
        points += [point] if settled else []
        root = np.sqrt(2 * max(point.value - best.value, 0))
        derivative = sign * point.gradient[index]
        is_rising = derivative > 0 and root > _LEVEL
        correction = (quantile - root) * root / derivative if is_rising else np.inf
        if settled and abs(root - quantile) < max(1e-3, precision().negligible):
            z = point.z + sign * (correction if abs(correction) < 0.01 * distance else 0)
            return float(coordinates.values(z)[index]), points
        if root < quantile:
            levelling = root < _LEVEL or derivative <= max(sign * inner.gradient[index], 0)
            if distance == room or (far == np.inf and distance > horizon and levelling):
                return limit, points
            direction = (point.z - inner.z) / (distance - near)
            inner, near = point, distance
        else:
            far = distance
        if far - near < 1e-6 * near:
            break
        longest = min(distance, 2.0) if limited else distance * (1 if root > _LEVEL else 3)
        distance += min(correction, longest)
        if not near < distance < far:
            distance = (near + far) / 2
    return np.nan, points


def _distances(
    best: Point, axis: Vector, coordinates: Coordinates, width: float
) -> Search[tuple[float, float]]:
    """The first distance to try, and that beyond which an end may be open. `width` may be NaN."""
    if not coordinates.limited[axis != 0].all():
        # The coordinate's unit is the start, which may be far from the estimate in size.
        size = float(np.nanmax([1, abs(float(best.z @ axis)), width]))
        return width / 3 if np.isfinite(width) else 0.2 * size, _OPEN_MULTIPLE * size
    if np.isfinite(width):
        return min(width / 3, 1), _OPEN_DISTANCE
    # An estimate on a bound may have to move by many decades before the likelihood changes.
    last, level = best, 0
    for distance in PLATEAU_DISTANCES:
        trial = yield from evaluate(coordinates.clipped(best.z + distance * axis))
        if trial.value > best.value + _LEVEL**2 / 2:
            return level + 0.2, level + _OPEN_DISTANCE
        if distance >= 4 and abs(trial.gradient @ axis) < abs(last.gradient @ axis):
            break
        last, level = trial, distance
    return 0.2, _OPEN_DISTANCE
