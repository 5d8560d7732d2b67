"""Following the ridges of the likelihood, to see which other values move along them.

The curvature shows a ridge only where the fit ended. If that is a turning point, or an end at which
a value has run to zero, another value can look well determined and yet move far once the ridge
bends. So each loose value is moved step by step, with the others fitted again.
"""

import numpy as np
from scipy.linalg import cho_solve

from jaxfilter.identification.judging.uncertainty import AS_LIKELY, Uncertainty
from jaxfilter.identification.parameters.coordinates import Coordinates, Mask, Matrix
from jaxfilter.identification.search.batch import Point, Search, evaluate
from jaxfilter.identification.search.optimum import Optimum
from jaxfilter.identification.search.quadratic import cholesky, tangent
from jaxfilter.identification.search.trust_region import trust_region

# A value is loose if its standard deviation is this many units.
_LOOSE = 0.5
# How far, in units, a ridge is followed at least; and its most steps, and failed ones.
_LEAST_DISTANCE, _MOST_STEPS, _MOST_FAILURES = 4.0, 20, 4
# The steps and the tolerance of each fit of the other values.
_REFIT_STEPS, _REFIT_TOLERANCE = 8, 0.02
# A gain that is worth a new search.
_BETTER = 0.05


def follow_ridges(
    optimum: Optimum, uncertainty: Uncertainty
) -> Search[tuple[Uncertainty, Point | None]]:
    """The uncertainty without the error bars that a ridge belies; and any better point on one."""
    assert optimum.curvature is not None and optimum.open_sides is not None
    best, coordinates, sides = optimum.point, uncertainty.layout.coordinates, optimum.open_sides
    matrix = optimum.curvature.metric() if best.information is None else best.information
    better = best
    for index in _loose(best, matrix, coordinates):
        for side in np.flatnonzero(~sides[:, index]).tolist():
            walk = _walk(best, matrix, uncertainty, index, 2 * side - 1, any(sides[:, index]))
            moved, lowest = yield from walk
            uncertainty = uncertainty.on_one_ridge(index, moved) if moved.any() else uncertainty
            better = lowest if lowest.value < better.value - _BETTER else better
    return uncertainty, None if better is best else better


def _loose(point: Point, matrix: Matrix, coordinates: Coordinates) -> list[int]:
    """A value for each loose direction: the loosest, then the loosest with that held, and so on."""
    units, diagonal = coordinates.units(point.z), np.diagonal(matrix)
    if point.information is not None:
        # An unlimited value near zero is loose only if the information ties it to others.
        deviations = np.where(~coordinates.limited & (diagonal > 0), diagonal, np.inf) ** -0.5
        units = np.maximum(units, 5 * deviations)
    factor = cholesky(matrix * np.outer(units, units), 0.01)
    cov, chosen = cho_solve((factor, False), np.eye(len(units))), []
    while np.diagonal(cov).max() > _LOOSE**2:
        chosen.append(k := int(np.diagonal(cov).argmax()))
        cov = cov - np.outer(cov[k], cov[k] / cov[k, k])
    return [k for k in chosen if diagonal[k] > 0 or coordinates.limited[k]]


def _walk(
    best: Point, metric: Matrix, uncertainty: Uncertainty, index: int, sign: int, from_limit: bool
) -> Search[tuple[Mask, Point]]:
    """Move one value until the fit is clearly worse: who left their bars, and the lowest point."""
    coordinates, held = uncertainty.layout.coordinates, np.arange(len(best.z)) == index
    here, lowest, moved = best, best, np.zeros(len(held), bool)
    length, distance, failures, pace = 2.0, 0.0, 0, np.inf
    direction = tangent(best.z, metric, coordinates, index)
    for _ in range(_MOST_STEPS):
        watched, unit = np.isfinite(uncertainty.deviations) & ~moved, coordinates.units(here.z)
        if not watched.any() or coordinates.blocked(here.z, sign * held).any():
            break
        if here.information is not None:
            direction = tangent(here.z, here.information, coordinates, index)
            # Nothing lies further on if the watched values move slowly, and are not speeding up.
            pace, before = np.max(np.abs(direction / uncertainty.deviations)[watched]), pace
            pace *= unit[index]
            is_idle = pace < min(0.1, 1.5 * before + 1e-10)
            if distance >= _LEAST_DISTANCE and is_idle and not from_limit:
                break
        move = coordinates.shortened(sign * length * unit[index] * direction, here.z)
        trial, length = (yield from evaluate(here.z + move)), abs(move[index]) / unit[index]
        settled = False
        if trial.value < np.inf:
            options = {"tolerance": _REFIT_TOLERANCE, "held": held, "metric": metric}
            trial, _, settled, _ = yield from trust_region(
                trial, coordinates, _REFIT_STEPS, **options
            )
        far = uncertainty.far_from(trial.z)
        if trial.value < best.value + AS_LIKELY and length > 0:
            direction = (trial.z - here.z) / move[index]
            here, moved, distance = trial, moved | far, distance + length
            lowest = trial if trial.value < lowest.value else lowest
            length *= 1 if failures else 2
        else:
            length, failures = length / 2, failures + 1
            if failures == _MOST_FAILURES or (settled and not (far & watched).any()):
                break
    return moved, lowest
