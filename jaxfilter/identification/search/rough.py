"""The search for the optimum of a likelihood that jumps, as that of random points does.

Its slope and curvature at one place mean little. So a quadratic is fitted to its values in a
cloud of places, which is made about as wide as the estimate's error.
"""

import numpy as np

from jaxfilter.identification.parameters.coordinates import Coordinates, Matrix, Vector
from jaxfilter.identification.search.batch import Point, Search, visit
from jaxfilter.identification.search.curvature import Curvature
from jaxfilter.identification.search.optimum import (
    CONVERGED,
    FAILED,
    OUT_OF_STEPS,
    Optimum,
    feasible,
)

TOO_NOISY = (
    "the filter's random error hides the optimum; use more particles or members, and check with a "
    "Gaussian filter that no parameter is undetermined or on a bound"
)
_ROUNDS, _POINTS_PER_TERM = 25, 6
# In standard deviations: the cloud's width, a step that ends the search, and the most that the
# filter's random error may move the optimum.
_WIDTH, _CLOSE, _BLUR = 1.2, 0.4, 0.2
# The first guess of a deviation, in the search coordinates.
_FIRST = 0.15
# Keeps the cloud from more than doubling in a round.
_LEAST_CURVATURE = 0.25


def find_rough_optimum(start: Vector, coordinates: Coordinates, max_steps: int) -> Search[Optimum]:
    """Newton steps on the quadratic, until it confirms both the place and the cloud's shape."""
    point = yield from feasible(start, coordinates)
    if point.value == np.inf:
        return Optimum(point, FAILED)
    size, rng, steps = len(start), np.random.default_rng(0), 0
    basis, terms = _FIRST * np.eye(size), (size + 1) * (size + 2) // 2
    while steps < min(_ROUNDS, max_steps):
        steps += 1
        # Uniform, since far points would tell more of the likelihood's skew than of its peak.
        moves = _WIDTH * np.sqrt(3) * rng.uniform(-1, 1, (_POINTS_PER_TERM * max(terms, 8), size))
        values, _ = yield point.z + moves @ basis.T
        fine = np.isfinite(values)
        if fine.mean() < 0.8:
            basis = basis / 2
            continue
        slope, hessian, noise = _quadratic(moves[fine], values[fine])
        curvatures, axes = np.linalg.eigh(hessian)
        axes = axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        step, inverse, basis = -slope @ axes, np.linalg.inv(basis), basis @ axes
        point = yield from _stepped(point, basis @ step, noise, coordinates)
        shaped = curvatures[0] > 0.6 and curvatures[-1] < 1.6
        if shaped and np.abs(step).max() < _CLOSE and noise / _WIDTH / fine.sum() ** 0.5 < _BLUR:
            curvature = Curvature(inverse.T @ hessian @ inverse, np.zeros_like(hessian))
            return Optimum(point, CONVERGED, steps, curvature)
        if (np.linalg.norm(basis, axis=1) > 2 * coordinates.reach(point.z)).any():
            break
    return Optimum(point, OUT_OF_STEPS if steps >= max_steps else TOO_NOISY, steps)


def _quadratic(moves: np.ndarray, values: np.ndarray) -> tuple[Vector, Matrix, float]:
    """The gradient and Hessian of the best quadratic, and the deviation of the values from it."""
    size = moves.shape[1]
    row, column = np.triu_indices(size)
    table = np.column_stack([np.ones(len(moves)), moves, moves[:, row] * moves[:, column]])
    found = np.linalg.lstsq(table, values)[0]
    half = np.zeros((size, size))
    half[row, column] = found[1 + size :]
    return (
        found[1 : 1 + size],
        half + half.T,
        float(np.std(values - table @ found, ddof=len(found))),
    )


def _stepped(point: Point, move: Vector, noise: float, coordinates: Coordinates) -> Search[Point]:
    """The end of the move, or of a part of it, unless that is worse by more than the noise."""
    move = move / max(1, np.max(np.abs(move) / coordinates.reach(point.z)))
    for share in (1, 0.5, 0.2):
        trial = yield from visit(point.z + share * move)
        if trial.value < point.value + 4 * noise:
            return trial
    return point
