"""Where the gradient says nothing: near a limit, far out on a plateau, or between jumps."""

import numpy as np

from jaxfilter.identification.parameters.coordinates import Coordinates, Mask, Matrix, Vector
from jaxfilter.identification.search.batch import Point, Request, Search, evaluate, value_of
from jaxfilter.identification.search.curvature import precision

# The distances, in a logarithm, at which a plateau is searched for its edge.
PLATEAU_DISTANCES = (1, *range(2, 42, 2))
# A rise in the objective that shows that a coordinate matters.
_CLEAR_RISE = 2.0
# The relative changes that are tried on a value whose gradient is zero. If the objective rises on
# both sides within `_NEAR`, it is a step function of that value.
_MOVES, _NEAR = np.array([0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.3, 1, 3]), 0.3


def is_better(trial: Point, point: Point) -> bool:
    return trial.value < point.value - 10 * precision().negligible


def leave_plateau(point: Point, coordinates: Coordinates) -> Search[Point | None]:
    """A better point, if some coordinate has little effect here but more further downhill."""
    if point.information is None:
        groups = [np.arange(len(point.z)) == k for k in np.flatnonzero(coordinates.limited)]
    else:
        diagonal = np.diagonal(point.information)
        promising = point.gradient**2 > 20 * precision().negligible * diagonal
        groups = [promising & (diagonal * coordinates.units(point.z) ** 2 < 1)]
    for moving in groups:
        downhill, last = -np.sign(point.gradient) * coordinates.units(point.z), point
        for distance in PLATEAU_DISTANCES:
            moving = moving & (downhill != 0) & ~coordinates.blocked(last.z, downhill)
            if not moving.any():
                break
            move = downhill * moving * np.where(coordinates.limited, distance, np.expm1(distance))
            trial = yield from evaluate(coordinates.clipped(point.z + move))
            if is_better(trial, point):
                return trial
            moving, last = moving & (trial.gradient / last.gradient > 0.9), trial
    return None


def open_sides(
    point: Point, curvature: Matrix, coordinates: Coordinates
) -> Search[tuple[Point | None, np.ndarray]]:
    """Any better point along an axis; and which axes stay level all the way down, and up."""
    sides = np.stack([point.z <= coordinates.lower, point.z >= coordinates.upper])
    for index in np.flatnonzero(coordinates.limited & (np.diagonal(curvature) < 1)):
        for side, sign in enumerate((-1, 1)):
            axis = sign * (np.arange(len(point.z)) == index)
            best, rise = yield from _walk(point, axis, coordinates)
            if is_better(best, point):
                return best, sides
            sides[side, index] = rise < 10 * precision().negligible
    return None, sides


def _walk(point: Point, axis: Vector, coordinates: Coordinates) -> Search[tuple[Point, float]]:
    """The best point along a line, and the most that the objective rose."""
    best, last, rise = point, point, 0.0
    for distance in PLATEAU_DISTANCES:
        if coordinates.blocked(last.z, axis).any():
            break
        trial = yield from evaluate(coordinates.clipped(point.z + distance * axis))
        if trial.value == np.inf:
            return best, rise if distance > 1 else np.inf
        best, rise = min(best, trial, key=value_of), max(rise, trial.value - point.value)
        levelling = abs(trial.gradient @ axis) < abs(last.gradient @ axis)
        if trial.value > best.value + _CLEAR_RISE or (levelling and distance >= 4):
            break
        last = trial
    return best, rise


def try_without_gradient(
    point: Point, insensitive: Mask, coordinates: Coordinates
) -> Search[tuple[Point | None, bool]]:
    """Move the values whose derivatives are all zero: any better point, and whether they jump."""
    lines, jumps = np.diag(coordinates.units(point.z))[insensitive], False
    if len(lines) > 1:
        # Factors of a product that are all zero have an effect only together. The gradient
        # after a move of all shows the signs that they need.
        trial = yield from evaluate(coordinates.clipped(point.z + _MOVES[0] * lines.sum(axis=0)))
        together = np.where(trial.gradient > 0, -1, 1)[insensitive] * np.ones((2, 1))
        together[1, 0] *= -1
        lines = np.vstack([together @ lines, lines]) if trial.gradient[insensitive].any() else lines
    for line in lines:
        around = yield Request(coordinates.clipped(point.z + np.outer([*-_MOVES, *_MOVES], line)))
        if is_better(best := min(around, key=value_of), point):
            return best, False
        near = np.reshape([trial.value for trial in around], (2, -1))[:, _MOVES <= _NEAR]
        rises = ((near > point.value + _CLEAR_RISE) & (near < np.inf)).any(axis=1)
        jumps |= bool(rises.all() and np.count_nonzero(line) == 1)
    return None, jumps
