"""From curvature to error bars, withholding those that would mislead."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxfilter.identification.judging.combinations import Unidentified, name_ridges
from jaxfilter.identification.parameters.coordinates import Matrix, Vector
from jaxfilter.identification.parameters.layout import Layout
from jaxfilter.identification.search.curvature import Curvature, precision

# The relative error beyond which no error bar is given: a 95% interval then spans five decades.
_UNDETERMINED = 3.0


class Uncertainty(NamedTuple):
    """An estimate `z` and its covariance, in the search coordinates; NaN where none is given."""

    layout: Layout
    z: Vector
    cov: Matrix | None = None
    at_bound: tuple[tuple[str, float], ...] = ()
    unidentified: tuple[Unidentified, ...] = ()

    @property
    def values(self) -> Vector:
        return self.layout.coordinates.values(self.z)

    @property
    def deviations(self) -> Vector:
        return self.z * np.nan if self.cov is None else np.sqrt(np.diagonal(self.cov))

    @property
    def std_errors(self) -> Vector:
        return self.deviations * self.layout.coordinates.derivative(self.z)

    @property
    def correlation(self) -> Matrix:
        units = np.outer(self.deviations, self.deviations)
        return units if self.cov is None else self.cov / units

    @property
    def covariance(self) -> Matrix:
        return self.correlation * np.outer(self.std_errors, self.std_errors)

    def interval(self, level: float) -> tuple[Vector, Vector]:
        """Symmetric in the value or its logarithm, then cut at the limits.

        The search coordinates would not do: a nearby limit bends them, but not the likelihood.
        """
        coordinates, values = self.layout.coordinates, self.values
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
    active, scale, values, vectors, resolution = curvature.spectrum(usable)
    flat = values < resolution
    columns, units = np.zeros((size, len(values))), np.ones(size)
    columns[active], units[active] = vectors, 1 / scale
    scaled = (columns[:, ~flat] / values[~flat]) @ columns[:, ~flat].T
    # A value is on a ridge if the flat directions would dominate its variance even if barely flat.
    on_ridge = np.sum(columns[:, flat] ** 2, axis=1) / precision().flat > np.diagonal(scaled)
    cov, estimate = scaled * np.outer(units, units), coordinates.values(z)
    to_user = coordinates.derivative(z)
    groups = []
    if on_ridge.any():
        ridges = columns[:, flat] * on_ridge[:, None]
        groups += name_ridges(labels, estimate, ridges, units * to_user, is_level)
    bound = (down ^ up) & ~on_ridge
    # An error is compared with the value if that cannot cross zero, and with its range if finite.
    reference = np.where(coordinates.one_signed, np.abs(estimate), np.inf)
    reference = np.minimum(reference, (coordinates.high - coordinates.low) / _UNDETERMINED)
    judged = (reference > 0) & np.isfinite(reference) & ~on_ridge & ~bound
    reference = np.where(judged, reference, 1)
    to_relative = judged * to_user / reference
    relative = cov * np.outer(to_relative, to_relative)
    too_wide = np.diagonal(relative) > _UNDETERMINED**2
    if too_wide.any():
        # The covariance's long axes are described as ridges, in the values that they move much.
        variances, axes = np.linalg.eigh(relative)
        long = variances > _UNDETERMINED**2
        loose = axes[:, long] * (too_wide | (axes[:, long] ** 2 @ variances[long] > 1))[:, None]
        groups += name_ridges(labels, estimate, loose, reference, None)
        too_wide |= loose.any(axis=1)
    groups += [Unidentified((labels[index],)) for index in np.flatnonzero(~active & ~bound)]
    withheld = ~active | on_ridge | bound | too_wide
    cov[withheld, :] = cov[:, withheld] = np.nan
    limits = np.where(down, coordinates.low, coordinates.high)
    at_bound = tuple((labels[index], float(limits[index])) for index in np.flatnonzero(bound))
    return Uncertainty(layout, z, cov, at_bound, tuple(groups))
