"""The search for one optimum, which ends only once the curvature confirms it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfilter.identification.parameters.coordinates import Coordinates, Mask, Matrix, Vector
from jaxfilter.identification.search.batch import Point, Search, visit
from jaxfilter.identification.search.curvature import Curvature, measure, precision
from jaxfilter.identification.search.descent import follow, lbfgs

CONVERGED = "no step can raise the likelihood further"
OUT_OF_STEPS = "it reached max_steps"
STALLED = (
    "no step raised the likelihood, although it still slopes; it may be rough here, or rise "
    "towards values at which the filter fails"
)
IDLE = "the optimizer made no more headway, although the likelihood still slopes"
JUMPS = "the likelihood changes in jumps with a parameter, which gives the search no slope"
INTERRUPTED = "it was interrupted"
FAILED = "the filter fails at the start and at all values tried around it"

# A rise in the objective that shows a coordinate to matter.
_CLEAR_RISE = 2.0
# The steps of L-BFGS that check an optimiser which has stopped gaining.
_PROBE = 10
# The distances, in a logarithm, at which a plateau is searched for its edge.
WALK = (1, *range(2, 42, 2))
# The moves, as parts of its size, that are tried on a value without slope; and those that are near.
_MOVES, _NEAR = np.array([0.01, 0.03, 0.1, 0.3, 1, 3]), 0.3


class Optimum(NamedTuple):
    point: Point
    reason: str
    steps: int = 0
    curvature: Curvature | None = None
    open_sides: np.ndarray | None = None
    """Shape (2, free): whether the objective stays level all the way down, and all the way up."""


def scattered(z: Vector, count: int, coordinates: Coordinates, seed: int = 0) -> np.ndarray:
    """Points around `z`, with positive values typically a factor of three away."""
    spread = np.where(coordinates.limited, 1.1, np.maximum(np.abs(z), 1))
    return z + spread * np.random.default_rng(seed).standard_normal((count, len(z)))


def find_optimum(
    start: Vector,
    coordinates: Coordinates,
    *,
    max_steps: int,
    with_curvature: bool,
    optimizer: Any,
    evaluate: Callable[[Vector], Point],
) -> Search[Optimum]:
    """Alternate descent with measuring the curvature, which rescales the next descent."""
    point = yield from feasible(start, coordinates)
    if point.value == np.inf:
        return Optimum(point, FAILED)
    _, _, tolerance, negligible = precision()
    basis, steps, stalled = None, 0, STALLED if optimizer is None else IDLE
    while True:
        before, left = point, max_steps - steps
        if optimizer is not None:
            descent = yield from follow(optimizer, point, evaluate, tolerance, left)
        else:
            left = min(left, 30 + 5 * len(start)) if with_curvature else left
            descent = yield from lbfgs(point, coordinates, basis, tolerance, left)
        point, steps = descent.point, steps + max(descent.steps, 1)
        unfinished = OUT_OF_STEPS if steps >= max_steps else stalled
        if not with_curvature:
            if not descent.settled:
                return Optimum(point, unfinished, steps)
            if optimizer is not None:
                probe = yield from lbfgs(point, coordinates, None, tolerance, _PROBE)
                if probe.point.value < point.value - max(negligible, 0.01):
                    return Optimum(point, unfinished, steps)
            better, _ = yield from _off_plateau(point, coordinates.limited)
            if better is None:
                return Optimum(point, CONVERGED, steps)
            if steps >= max_steps:
                return Optimum(better, OUT_OF_STEPS, steps)
            point = better
            continue
        point, curvature = yield from _polished(point, coordinates)
        if curvature is None:
            return Optimum(point, unfinished, steps)
        rescaled, basis = basis is not None, curvature.whitening(point, coordinates)
        if _gain_in_sight(point, basis) < negligible:
            better, open_sides = yield from _look_around(point, curvature, coordinates)
            if better is None:
                better, jumps = yield from _without_slope(point, curvature, coordinates)
                if better is None:
                    reason = JUMPS if jumps else CONVERGED
                    return Optimum(point, reason, steps, curvature, open_sides)
            point, basis = better, None
        if steps >= max_steps or (rescaled and before.value - point.value < tolerance):
            return Optimum(point, unfinished, steps)


def feasible(start: Vector, coordinates: Coordinates) -> Search[Point]:
    point = yield from visit(start)
    for width in (1, 3):
        if point.value == np.inf:
            around = start + width * (scattered(start, 16, coordinates) - start)
            values, gradients = yield around
            row = np.argmin(values)
            if values[row] < np.inf:
                point = Point(around[row], float(values[row]), gradients[row])
    return point


def _gain_in_sight(point: Point, basis: Matrix) -> float:
    return float(np.sum((point.gradient @ basis) ** 2) / 2)


def _polished(point: Point, coordinates: Coordinates) -> Search[tuple[Point, Curvature | None]]:
    """Close to an optimum, Newton steps, judged by the gradient as rounding blurs the value."""
    curvature = yield from measure(point, coordinates)
    if curvature is None:
        return point, None
    basis, negligible = curvature.whitening(point, coordinates), precision().negligible
    first, gain = point, _gain_in_sight(point, basis)
    if gain > 0.05:
        return point, curvature
    # Beside a curved ridge, the least slope gives the flat direction a false curvature.
    delicate = curvature.spectrum().values.min(initial=1) < 1e-3
    moved = delicate or gain > negligible
    for _ in range(6 if moved else 1):
        trial = yield from visit(point.z - basis @ (point.gradient @ basis))
        if trial.value > first.value + negligible or not _gain_in_sight(trial, basis) < gain:
            break
        point, gain = trial, _gain_in_sight(trial, basis)
    if moved and point is not first:
        curvature = yield from measure(point, coordinates)
    return point, curvature


def _look_around(
    point: Point, curvature: Curvature, coordinates: Coordinates
) -> Search[tuple[Point | None, np.ndarray]]:
    """A better point, if this is only a saddle or a plateau; and which sides are open."""
    size, negligible = len(point.z), precision().negligible
    open_sides = np.zeros((2, size), bool)
    live, scale, values, vectors, resolution = curvature.spectrum()
    if (values < -resolution).any():
        move = np.zeros(size)
        move[live] = vectors[:, 0] / scale / np.sqrt(abs(values[0]))
        move /= max(np.max(np.abs(move) / coordinates.reach(point.z)), 1)
        around = point.z + np.outer([1, -1, 0.3, -0.3, 0.05, -0.05], move)
        found, gradients = yield around
        if found[row := np.argmin(found)] < point.value - negligible:
            return Point(around[row], float(found[row]), gradients[row]), open_sides
    level = coordinates.limited & (np.diagonal(curvature.matrix) < 1)
    return (yield from _off_plateau(point, level))


def _without_slope(
    point: Point, curvature: Curvature, coordinates: Coordinates
) -> Search[tuple[Point | None, bool]]:
    """Try the values that derivatives cannot see: a better point, and whether any lies in a pit."""
    blind = (point.gradient == 0) & (np.diagonal(curvature.matrix) == 0)
    sizes = np.where(coordinates.limited, 1, np.maximum(np.abs(point.z), 1))
    lines, jumps = np.diag(sizes)[blind], False
    # Factors of a product that are all zero have an effect only together.
    if (mixed := curvature.matrix[np.ix_(blind, blind)]).any():
        lines = np.vstack([np.linalg.eigh(mixed)[1][:, 0] @ lines, lines])
    for line in lines:
        around = point.z + np.outer([*-_MOVES, *_MOVES], line)
        found, gradients = yield around
        if found[row := np.argmin(found)] < point.value - 10 * precision().negligible:
            return Point(around[row], float(found[row]), gradients[row]), False
        near = found.reshape(2, -1)[:, _MOVES <= _NEAR]
        jumps |= bool(((near > point.value + _CLEAR_RISE) & (near < np.inf)).any(axis=1).all())
    return None, jumps


def _off_plateau(point: Point, among: Mask) -> Search[tuple[Point | None, np.ndarray]]:
    """Near a limit the coordinates flatten every slope, so only a long walk shows what is there."""
    size, negligible = len(point.z), precision().negligible
    open_sides = np.zeros((2, size), bool)
    for index in np.flatnonzero(among):
        for side, sign in enumerate((-1, 1)):
            best, rise = yield from _walk(point, sign * np.eye(size)[index])
            if best.value < point.value - 10 * negligible:
                return best, open_sides
            open_sides[side, index] = rise < 10 * negligible
    return None, open_sides


def _walk(point: Point, direction: Vector) -> Search[tuple[Point, float]]:
    """The best point along a line, and the most that the objective rose."""
    best, last, rise = point, point, 0.0
    for distance in WALK:
        trial = yield from visit(point.z + distance * direction)
        if trial.value == np.inf:
            return best, rise if distance > 1 else np.inf
        best, rise = min(best, trial, key=lambda p: p.value), max(rise, trial.value - point.value)
        levelling = abs(trial.gradient @ direction) < abs(last.gradient @ direction)
        if trial.value > best.value + _CLEAR_RISE or (levelling and distance >= 4):
            break
        last = trial
    return best, rise
