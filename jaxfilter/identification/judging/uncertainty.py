"""From curvature to error bars, withholding those that would mislead."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxfilter.identification.judging.combinations import Unidentified, name_ridges
from jaxfilter.identification.parameters.coordinates import Coordinates, Mask, Matrix, Vector
from jaxfilter.identification.parameters.layout import Layout
from jaxfilter.identification.search.curvature import Curvature, precision

# With this deviation in a logarithm, a 95% interval spans five orders of magnitude.
_HOPELESS = 3.0


class Uncertainty(NamedTuple):
    """The spread about `z`, in the search coordinates. It is NaN where none can be given."""

    z: Vector
    coordinates: Coordinates
    spread: Matrix | None = None
    at_bound: tuple[tuple[str, float], ...] = ()
    unidentified: tuple[Unidentified, ...] = ()

    @property
    def deviations(self) -> Vector:
        return self.z * np.nan if self.spread is None else np.sqrt(np.diagonal(self.spread))

    @property
    def std_errors(self) -> Vector:
        return self.deviations * self.coordinates.slope(self.z)

    @property
    def correlation(self) -> Matrix:
        units = np.outer(self.deviations, self.deviations)
        return units if self.spread is None else self.spread / units

    @property
    def covariance(self) -> Matrix:
        return self.correlation * np.outer(self.std_errors, self.std_errors)

    def interval(self, level: float) -> tuple[Vector, Vector]:
        """Symmetric in the value or its logarithm, then cut at the limits.

        The search coordinates would not do: a nearby limit bends them, but not the likelihood.
        """
        coordinates = self.coordinates
        values = coordinates.values(self.z)
        moves = np.outer([-1, 1], normal_quantile(level) * self.std_errors)
        with np.errstate(all="ignore"):
            ends = np.where(coordinates.one_signed, values * np.exp(moves / values), values + moves)
        low, high = np.clip(ends, coordinates.low, coordinates.high)
        return low, high


def normal_quantile(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, got {level}.")
    return float(ndtri((1 + level) / 2))


def assess(
    layout: Layout,
    z: Vector,
    curvature: Curvature,
    open_sides: np.ndarray | None = None,
    is_level: Callable[[Vector], bool] | None = None,
) -> Uncertainty:
    """Invert the curvature where it is resolved, and say what is wrong with the rest."""
    coordinates, labels, size = layout.coordinates, layout.labels, len(z)
    down, up = np.zeros((2, size), bool) if open_sides is None else open_sides
    # Parameters at a limit take part, since a ridge may have led them there.
    usable = (np.diagonal(curvature.matrix) > 0) & ~(down & up)
    live, scale, values, vectors, resolution = curvature.spectrum(usable)
    flat = values < resolution
    columns, units = np.zeros((size, len(values))), np.ones(size)
    columns[live], units[live] = vectors, 1 / scale
    scaled = (columns[:, ~flat] / values[~flat]) @ columns[:, ~flat].T
    # On a ridge is what the flat directions would move, even if they were only just flat.
    on_ridge = np.sum(columns[:, flat] ** 2, axis=1) / precision().flat > np.diagonal(scaled)
    spread, estimate = scaled * np.outer(units, units), coordinates.values(z)
    to_user = coordinates.slope(z)
    found = []
    if on_ridge.any():
        ridges = columns[:, flat] * on_ridge[:, None]
        found += name_ridges(labels, estimate, ridges, units * to_user, is_level)
    bound = (down ^ up) & ~on_ridge
    # An error is judged against a value that keeps its sign, and against a range; else not at all.
    yardstick = np.where(coordinates.one_signed, np.abs(estimate), np.inf)
    yardstick = np.minimum(yardstick, (coordinates.high - coordinates.low) / _HOPELESS)
    judged = (yardstick > 0) & np.isfinite(yardstick) & ~on_ridge & ~bound
    yardstick = np.where(judged, yardstick, 1)
    shrink = judged * to_user / yardstick
    relative = spread * np.outer(shrink, shrink)
    vague = np.diagonal(relative) > _HOPELESS**2
    if vague.any():
        loose = _loose_directions(relative, vague)
        found += name_ridges(labels, estimate, loose, yardstick, None)
        vague |= loose.any(axis=1)
    found += [Unidentified((labels[index],)) for index in np.flatnonzero(~live & ~bound)]
    withheld = ~live | on_ridge | bound | vague
    spread[withheld, :] = spread[:, withheld] = np.nan
    limits = np.where(down, coordinates.low, coordinates.high)
    at_bound = tuple((labels[index], float(limits[index])) for index in np.flatnonzero(bound))
    return Uncertainty(z, coordinates, spread, at_bound, tuple(found))


def _loose_directions(spread: Matrix, vague: Mask) -> np.ndarray:
    """The long axes of the spread, in the coordinates that they move appreciably."""
    variances, axes = np.linalg.eigh(spread)
    long = variances > _HOPELESS**2
    moved = vague | (axes[:, long] ** 2 @ variances[long] > 1)
    return axes[:, long] * moved[:, None]
