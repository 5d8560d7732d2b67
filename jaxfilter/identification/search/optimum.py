"""The search for one optimum, which ends only once the curvature confirms it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfilter.identification.parameters.coordinates import Coordinates, Mask, Matrix, Vector
from jaxfilter.identification.search.batch import Point, Search, evaluate, lowest, value_of
from jaxfilter.identification.search.curvature import Curvature, hessian, precision
from jaxfilter.identification.search.descent import lbfgs, optax_descent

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

# A rise in the objective that shows that a coordinate matters.
_CLEAR_RISE = 2.0
# How many steps of L-BFGS check that an optax optimiser has stopped at an optimum.
_CHECKING_STEPS = 10
# The distances, in a logarithm, at which a plateau is searched for its edge.
PLATEAU_DISTANCES = (1, *range(2, 42, 2))
# The relative changes that are tried on a value whose gradient is zero. If the objective rises on
# both sides within `_NEAR`, it is a step function of that value.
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
    std = np.where(coordinates.limited, 1.1, np.maximum(np.abs(z), 1))
    return z + std * np.random.default_rng(seed).standard_normal((count, len(z)))


def find_optimum(
    point: Point,
    coordinates: Coordinates,
    max_steps: int,
    with_curvature: bool,
    optimizer: Any,
    objective: Callable[[Vector], Point],
) -> Search[Optimum]:
    """Alternate descent with measuring the curvature, which rescales the next descent."""
    _, _, tolerance, negligible = precision()
    basis, steps, stalled = None, 0, STALLED if optimizer is None else IDLE
    while True:
        before, left = point, max_steps - steps
        if optimizer is not None:
            descent = yield from optax_descent(optimizer, point, objective, left)
        else:
            left = min(left, 30 + 5 * len(point.z)) if with_curvature else left
            descent = yield from lbfgs(point, coordinates, basis, left)
        point, steps = descent.point, steps + max(descent.steps, 1)
        unfinished = OUT_OF_STEPS if steps >= max_steps else stalled
        if not with_curvature:
            if not descent.settled:
                return Optimum(point, unfinished, steps)
            if optimizer is not None:
                check = yield from lbfgs(point, coordinates, None, _CHECKING_STEPS)
                if check.point.value < point.value - max(negligible, 0.01):
                    return Optimum(point, unfinished, steps)
            better, _ = yield from _leave_plateau(point, coordinates.limited)
            if better is None:
                return Optimum(point, CONVERGED, steps)
            if steps >= max_steps:
                return Optimum(better, OUT_OF_STEPS, steps)
            point = better
            continue
        point, curvature = yield from _refined(point, coordinates)
        if curvature is None:
            return Optimum(point, unfinished, steps)
        rescaled, basis = basis is not None, curvature.whitening(point, coordinates)
        if _newton_gain(point, basis) < negligible:
            better, open_sides = yield from _leave_saddle_or_plateau(point, curvature, coordinates)
            if better is None:
                better, jumps = yield from _try_without_gradient(point, curvature, coordinates)
                if better is None:
                    reason = JUMPS if jumps else CONVERGED
                    return Optimum(point, reason, steps, curvature, open_sides)
            point, basis = better, None
        if steps >= max_steps or (rescaled and before.value - point.value < tolerance):
            return Optimum(point, unfinished, steps)


def feasible(start: Vector, coordinates: Coordinates) -> Search[Point]:
    """The start; or, if the filter fails there, the best of some points around it."""
    point = yield from evaluate(start)
    for width in (1, 3):
        if point.value == np.inf:
            around = start + width * (scattered(start, 16, coordinates) - start)
            point = min(point, (yield from evaluate(around)), key=value_of)
    return point


def _newton_gain(point: Point, basis: Matrix) -> float:
    """The decrease in the objective that a Newton step promises."""
    return float(np.sum((point.gradient @ basis) ** 2) / 2)


def _refined(point: Point, coordinates: Coordinates) -> Search[tuple[Point, Curvature | None]]:
    """Newton steps near an optimum. The gradient judges them, as rounding hides the gain."""
    curvature = yield from hessian(point, coordinates)
    if curvature is None:
        return point, None
    basis, negligible = curvature.whitening(point, coordinates), precision().negligible
    first, gain = point, _newton_gain(point, basis)
    if gain > 0.05:
        return point, curvature
    # Beside a curved ridge, even a tiny gradient gives the flat direction a false curvature.
    near_ridge = curvature.spectrum().values.min(initial=1) < 1e-3
    moved = near_ridge or gain > negligible
    for _ in range(6 if moved else 1):
        trial = yield from evaluate(point.z - basis @ (point.gradient @ basis))
        if trial.value > first.value + negligible or not _newton_gain(trial, basis) < gain:
            break
        point, gain = trial, _newton_gain(trial, basis)
    if moved and point is not first:
        curvature = yield from hessian(point, coordinates)
    return point, curvature


def _leave_saddle_or_plateau(
    point: Point, curvature: Curvature, coordinates: Coordinates
) -> Search[tuple[Point | None, np.ndarray | None]]:
    """A better point, if this is only a saddle or a plateau; else `Optimum.open_sides`."""
    active, scale, values, vectors, resolution = curvature.spectrum()
    if (values < -resolution).any():
        move = np.zeros(len(point.z))
        move[active] = vectors[:, 0] / scale / np.sqrt(abs(values[0]))
        moves = np.outer([1, -1, 0.3, -0.3, 0.05, -0.05], coordinates.shortened(move, point.z))
        best = yield from evaluate(point.z + moves)
        if best.value < point.value - precision().negligible:
            return best, None
    level = coordinates.limited & (np.diagonal(curvature.matrix) < 1)
    return (yield from _leave_plateau(point, level))


def _try_without_gradient(
    point: Point, curvature: Curvature, coordinates: Coordinates
) -> Search[tuple[Point | None, bool]]:
    """Move the values whose derivatives are all zero: any better point, and whether they jump."""
    insensitive = (point.gradient == 0) & (np.diagonal(curvature.matrix) == 0)
    sizes = np.where(coordinates.limited, 1, np.maximum(np.abs(point.z), 1))
    lines, jumps = np.diag(sizes)[insensitive], False
    # Factors of a product that are all zero have an effect only together.
    if (mixed := curvature.matrix[np.ix_(insensitive, insensitive)]).any():
        lines = np.vstack([np.linalg.eigh(mixed)[1][:, 0] @ lines, lines])
    for line in lines:
        around = point.z + np.outer([*-_MOVES, *_MOVES], line)
        values, gradients = yield around
        if values.min() < point.value - 10 * precision().negligible:
            return lowest(around, values, gradients), False
        near = values.reshape(2, -1)[:, _MOVES <= _NEAR]
        jumps |= bool(((near > point.value + _CLEAR_RISE) & (near < np.inf)).any(axis=1).all())
    return None, jumps


def _leave_plateau(point: Point, among: Mask) -> Search[tuple[Point | None, np.ndarray]]:
    """Near a limit every gradient in the coordinates vanishes, so search far along each one."""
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
    for distance in PLATEAU_DISTANCES:
        trial = yield from evaluate(point.z + distance * direction)
        if trial.value == np.inf:
            return best, rise if distance > 1 else np.inf
        best, rise = min(best, trial, key=value_of), max(rise, trial.value - point.value)
        levelling = abs(trial.gradient @ direction) < abs(last.gradient @ direction)
        if trial.value > best.value + _CLEAR_RISE or (levelling and distance >= 4):
            break
        last = trial
    return best, rise
