"""From curvature to error bars, withholding those that would mislead."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxfilter.identification.judging.combinations import Unidentified, name_ridges
from jaxfilter.identification.parameters.coordinates import Mask, Matrix, Vector
from jaxfilter.identification.parameters.layout import Layout
from jaxfilter.identification.search.curvature import Curvature, precision

# The relative error beyond which no error bar is given: a 95% interval then spans five decades.
_UNDETERMINED = 3.0
# Other values belie an error bar if their log-likelihood is within half the 95% point of χ² with
# one degree of freedom, although they lie this many standard deviations away.
AS_LIKELY, _FAR_DEVIATIONS = 1.92, 4.0


class Uncertainty(NamedTuple):
    """An estimate `z` and its covariance, in the search coordinates; NaN where none is given."""

    layout: Layout
    z: Vector
    cov: Matrix | None = None
    at_bound: tuple[tuple[str, float], ...] = ()
    unidentified: tuple[Unidentified, ...] = ()
    resolved: Matrix | None = None
    """`cov` with nothing withheld. Flat directions, and values on a bound, have no variance."""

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

    @property
    def resolved_covariance(self) -> Matrix | None:
        """`resolved` in the user's units."""
        derivative = self.layout.coordinates.derivative(self.z)
        return None if self.resolved is None else self.resolved * np.outer(derivative, derivative)

    def far_from(self, z: Vector) -> Mask:
        """The values whose error bars all but rule out those at `z`."""
        values, other = self.values, self.layout.coordinates.values(z)
        reach = _FAR_DEVIATIONS * self.std_errors
        with np.errstate(all="ignore"):
            in_ratio = np.abs(np.log(other / values) * values) > reach
        # A bar that is wide already makes no claim about how near zero the value may lie.
        in_ratio &= (other / values > 1) | (3 * self.std_errors < np.abs(values))
        return np.where(
            self.layout.coordinates.one_signed, in_ratio, np.abs(other - values) > reach
        )

    def without(self, withheld: Mask) -> "Uncertainty":
        assert self.cov is not None
        return self._replace(cov=np.where(withheld | withheld[:, None], np.nan, self.cov))

    def on_one_ridge(self, index: int, moved: Mask) -> "Uncertainty":
        """With the values that `moved` joined to the group of the one that moved them."""
        labels = self.layout.labels
        joined = [group for group in self.unidentified if labels[index] in group.parameters]
        names = {labels[index], *(name for group in joined for name in group.parameters)}
        members = moved | np.isin(labels, list(names))
        group = Unidentified(tuple(labels[k] for k in np.flatnonzero(members)))
        others = (other for other in self.unidentified if other not in joined)
        return self.without(members)._replace(unidentified=(*others, group))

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
    limits = np.where(down, coordinates.low, coordinates.high)
    at_bound = tuple((labels[index], float(limits[index])) for index in np.flatnonzero(bound))
    return Uncertainty(layout, z, cov, at_bound, tuple(groups), cov).without(withheld)
