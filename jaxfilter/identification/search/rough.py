"""The search for the optimum of a likelihood that jumps, as a particle filter's does.

Its derivatives at one point mean little. So a quadratic is fitted to its values at random points,
in a box that is made about as wide as the estimate's error.
"""

import numpy as np

from jaxfilter.identification.parameters.coordinates import Coordinates, Matrix, Vector
from jaxfilter.identification.search.batch import Point, Request, Search, evaluate
from jaxfilter.identification.search.curvature import Curvature
from jaxfilter.identification.search.optimum import CONVERGED, OUT_OF_STEPS, Optimum

TOO_NOISY = (
    "the filter's random error hides the optimum; use more particles or members, and check with a "
    "Gaussian filter that no parameter is undetermined or on a bound"
)
_ROUNDS, _POINTS_PER_TERM = 25, 6
# In standard deviations of the estimate: those of the points, a step that ends the search, and
# the most that the filter's random error may move the optimum.
_WIDTH, _CLOSE, _MOST_SCATTER = 1.2, 0.4, 0.2
# The first guess of a standard deviation, in the search coordinates.
_FIRST_STD = 0.15
# This keeps the box from more than doubling in a round.
_LEAST_CURVATURE = 0.25


def find_rough_optimum(point: Point, coordinates: Coordinates, max_steps: int) -> Search[Optimum]:
    """Newton steps on the quadratic, until it confirms both the optimum and the box's shape."""
    size, rng, steps = len(point.z), np.random.default_rng(0), 0
    basis, terms = _FIRST_STD * np.eye(size), (size + 1) * (size + 2) // 2
    while steps < min(_ROUNDS, max_steps):
        steps += 1
        # Uniform, since far points would tell more of the likelihood's skew than of its peak.
        moves = _WIDTH * np.sqrt(3) * rng.uniform(-1, 1, (_POINTS_PER_TERM * max(terms, 8), size))
        zs = point.z + moves @ basis.T
        values = np.array([trial.value for trial in (yield Request(zs))])
        values[(coordinates.clipped(zs) != zs).any(axis=1)] = np.inf
        finite = np.isfinite(values)
        if finite.mean() < 0.8:
            basis = basis / 2
            continue
        gradient, hessian, noise = _quadratic(moves[finite], values[finite])
        curvatures, axes = np.linalg.eigh(hessian)
        axes = axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        step, inverse, basis = -gradient @ axes, np.linalg.inv(basis), basis @ axes
        point = yield from _stepped(point, coordinates.shortened(basis @ step, point.z), noise)
        is_close = np.abs(step).max() < _CLOSE and curvatures[0] > 0.6 and curvatures[-1] < 1.6
        if is_close and noise / _WIDTH / finite.sum() ** 0.5 < _MOST_SCATTER:
            curvature = Curvature(inverse.T @ hessian @ inverse, np.zeros_like(hessian))
            return Optimum(point, CONVERGED, steps, curvature)
        if (np.linalg.norm(basis, axis=1) > 2 * coordinates.step_limit(point.z)).any():
            break
    return Optimum(point, OUT_OF_STEPS if steps >= max_steps else TOO_NOISY, steps)


def _quadratic(moves: np.ndarray, values: np.ndarray) -> tuple[Vector, Matrix, float]:
    """The gradient and Hessian of the best quadratic, and the deviation of the values from it."""
    size = moves.shape[1]
    row, column = np.triu_indices(size)
    terms = np.column_stack([np.ones(len(moves)), moves, moves[:, row] * moves[:, column]])
    coefficients = np.linalg.lstsq(terms, values)[0]
    half = np.zeros((size, size))
    half[row, column] = coefficients[1 + size :]
    noise = np.std(values - terms @ coefficients, ddof=len(coefficients))
    return coefficients[1 : 1 + size], half + half.T, float(noise)


def _stepped(point: Point, move: Vector, noise: float) -> Search[Point]:
    """The end of the move, or of a part of it, unless that is worse by more than the noise."""
    for share in (1, 0.5, 0.2):
        trial = yield from evaluate(point.z + share * move)
        if trial.value < point.value + 4 * noise:
            return trial
    return point
