"""Profile-likelihood intervals."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilter.identification.judging.uncertainty import Uncertainty, normal_quantile
from jaxfilter.identification.judging.verdict import FitWarning
from jaxfilter.identification.objective import Objective
from jaxfilter.identification.parameters.coordinates import Coordinates, Matrix, Vector
from jaxfilter.identification.progress import SearchProgress
from jaxfilter.identification.search.batch import Batch, Point, Search, visit
from jaxfilter.identification.search.curvature import Curvature, measure, precision
from jaxfilter.identification.search.descent import lbfgs
from jaxfilter.identification.search.optimum import WALK, Optimum
from jaxfilter.identification.tables import Printable, number, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# How far a profile must stay low and level before its end counts as open: in a logarithm, and in
# multiples of a real value's size.
_OPEN_DISTANCE, _OPEN_MULTIPLE = 8.0, 1e4
# Below this height a profile's slope is only what the other parameters' fit left over.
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


class _Side(NamedTuple):
    end: float
    points: list[Point]


def profile(
    objective: Objective,
    data_set: int,
    optimum: Optimum,
    uncertainty: Uncertainty,
    names: Sequence[str],
    level: float,
    progress: bool | None,
) -> Profiles:
    layout, best, root = objective.layout, optimum.point, normal_quantile(level)
    coordinates, chosen = layout.coordinates, layout.chosen(names).tolist()
    searches = [
        _side(
            best,
            optimum.curvature,
            coordinates,
            index,
            sign,
            uncertainty.deviations.item(index),
            root,
        )
        for index in chosen
        for sign in (-1, 1)
    ]
    with SearchProgress("Profiling", progress) as report:
        sides = Batch(searches, [data_set] * len(searches)).run(objective, report)
    found = Profiles()
    for index, below, above in zip(chosen, sides[::2], sides[1::2], strict=True):
        points = [p for p in (*below.points, best, *above.points) if p.value < np.inf]
        points.sort(key=lambda point, index=index: point.z[index])
        values = np.array([coordinates.values(point.z)[index] for point in points])
        drops = np.array([point.value - best.value for point in points])
        label, estimate = layout.labels[index], float(coordinates.values(best.z)[index])
        ends = (below.end, above.end)
        if drops.min() < -100 * precision().negligible:
            ends = (np.nan, np.nan)
            message = (
                f"The log-likelihood is higher by {-drops.min():.3g} at {label} = "
                f"{values[np.argmin(drops)]:.6g}, so the fit found only a local optimum. Fit again "
                "from there, or with more starts."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
        elif np.isnan(ends).any():
            message = (
                f"An end of the interval of {label} was not found: before it, the filter fails or "
                "the other parameters cannot be fitted."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
        found[label] = Profile(estimate, *ends, values, drops, root**2 / 2)
    return found


def _side(
    best: Point,
    curvature: Curvature | None,
    coordinates: Coordinates,
    index: int,
    sign: int,
    deviation: float,
    root: float,
) -> Search[_Side]:
    """Walk out until √(2 drop), which is nearly linear, reaches `root`."""
    others, limited = np.arange(len(best.z)) != index, coordinates.limited[index]
    trend = sign * (~others).astype(float)
    distance, horizon = yield from _range(best, trend, limited, root * deviation)
    basis = np.diag(others).astype(float)
    if curvature is not None:
        basis = curvature.whitening(best, coordinates, others)
        trend -= sign * basis @ (curvature.matrix[index] @ basis)
    inner, near, far, points = best, 0.0, np.inf, []
    for _ in range(_MOST_POINTS):
        move = (distance - near) * trend
        reach = np.where(others, coordinates.reach(inner.z), np.inf)
        point = yield from visit(inner.z + np.clip(move, -reach, reach))
        if point.value == np.inf:
            point = yield from visit(inner.z + move * ~others)
        point, settled = yield from _refitted(point, coordinates, basis, others)
        points += [point] if settled else []
        height = np.sqrt(2 * max(point.value - best.value, 0))
        slope = sign * point.gradient[index]
        correction = (root - height) * height / slope if slope > 0 and height > _LEVEL else np.inf
        if settled and abs(height - root) < max(1e-3, precision().negligible):
            z = point.z + sign * (correction if abs(correction) < 0.01 * distance else 0)
            return _Side(float(coordinates.values(z)[index]), points)
        if height < root:
            levelling = height < _LEVEL or slope <= max(sign * inner.gradient[index], 0)
            if far == np.inf and distance > horizon and levelling:
                return _Side(
                    float((coordinates.high if sign > 0 else coordinates.low)[index]), points
                )
            trend = (point.z - inner.z) / (distance - near)
            inner, near = point, distance
        else:
            far = distance
        if far - near < 1e-6 * near:
            break
        longest = min(distance, 2.0) if limited else distance * (1 if height > _LEVEL else 3)
        distance += min(correction, longest)
        if not near < distance < far:
            distance = (near + far) / 2
    return _Side(np.nan, points)


def _range(best: Point, axis: Vector, limited: bool, width: float) -> Search[tuple[float, float]]:
    """The first distance to try, and that beyond which an end may be open. `width` may be NaN."""
    if not limited:
        # The start, which is the coordinate's unit, may say nothing of the value's size.
        size = float(np.nanmax([1, abs(float(best.z @ axis)), width]))
        return width / 3 if np.isfinite(width) else 0.2 * size, _OPEN_MULTIPLE * size
    if np.isfinite(width):
        return min(width / 3, 1), _OPEN_DISTANCE
    # An estimate on a bound may lie any number of decades short of having an effect.
    last, level = best, 0
    for distance in WALK:
        trial = yield from visit(best.z + distance * axis)
        if trial.value > best.value + _LEVEL**2 / 2:
            return level + 0.2, level + _OPEN_DISTANCE
        if distance >= 4 and abs(trial.gradient @ axis) < abs(last.gradient @ axis):
            break
        last, level = trial, distance
    return 0.2, _OPEN_DISTANCE


def _refitted(
    point: Point, coordinates: Coordinates, basis: Matrix, others: np.ndarray
) -> Search[tuple[Point, bool]]:
    """The optimum over the `others`. If the descent is slow, its scaling is out of date."""
    for _ in range(3):
        if point.value == np.inf:
            break
        steps = 30 + 5 * len(others)
        point, _, settled = yield from lbfgs(
            point, coordinates, basis, precision().tolerance, steps
        )
        if settled:
            return point, True
        if (curvature := (yield from measure(point, coordinates))) is None:
            break
        basis = curvature.whitening(point, coordinates, others)
    return point, False
