"""The Hessian, by differences of the exact gradient, and what it resolves."""

from typing import NamedTuple

import numpy as np

from jaxfilter.identification.parameters.coordinates import Coordinates, Mask, Matrix, Vector
from jaxfilter.identification.search.batch import Point, Request, Search
from jaxfilter.spec.checks import float_dtype

# The share by which two measurements of a mixed derivative may differ.
_MOST_ASYMMETRY = 0.05
# On a unit diagonal, the curvature that the bend of a ridge can feign.
_FALSE_CURVATURE = 1e-3


class Precision(NamedTuple):
    step: float
    """The step of a finite difference, in the search coordinates."""
    flat: float
    """An eigenvalue of the Hessian, scaled to a unit diagonal, that counts as zero."""
    tolerance: float
    """The gain in log-likelihood that is worth another step."""
    negligible: float
    """A difference in log-likelihood that means nothing."""
    probe: float
    """The step of a one-sided difference, in standard deviations with the others held."""


def precision() -> Precision:
    if float_dtype() == np.float64:
        return Precision(step=1e-4, flat=1e-7, tolerance=1e-6, negligible=1e-4, probe=1e-3)
    return Precision(step=1e-2, flat=1e-3, tolerance=1e-4, negligible=1e-2, probe=3e-2)


class Spectrum(NamedTuple):
    """The eigensystem of the `active` coordinates' Hessian, divided by `outer(scale, scale)`."""

    active: Mask
    scale: Vector
    values: np.ndarray
    vectors: np.ndarray
    resolution: np.ndarray
    """For each eigenvalue, the size below which it cannot be told from zero."""


class Curvature(NamedTuple):
    """A Hessian, and an estimate of the error in each entry."""

    matrix: Matrix
    error: Matrix

    def spectrum(self, among: Mask | bool = True) -> Spectrum:
        diagonal = np.abs(np.diagonal(self.matrix))
        active = (diagonal > 0) & among
        scale, block = np.sqrt(diagonal[active]), np.ix_(active, active)
        units = np.outer(scale, scale)
        values, vectors = np.linalg.eigh(self.matrix[block] / units)
        error = np.sum(np.abs(vectors) * (self.error[block] / units @ np.abs(vectors)), axis=0)
        return Spectrum(active, scale, values, vectors, precision().flat + 3 * error)

    def metric(self) -> Matrix:
        """The matrix with its negative curvatures turned positive, for a step that descends."""
        active, scale, values, vectors, _ = self.spectrum()
        metric, axes = np.zeros_like(self.matrix), vectors * scale[:, None]
        metric[np.ix_(active, active)] = (axes * np.abs(values)) @ axes.T
        return metric


def hessian(point: Point, coordinates: Coordinates) -> Search[Curvature | None]:
    """The Hessian from gradients alone; None if the filter fails however close beside the point.

    Each step is adjusted until it is a small part of that coordinate's standard deviation, yet
    large enough to show above rounding, so the parameters' scales do not matter.
    """
    size, usual = len(point.z), precision().step
    steps, rows = np.full(size, usual), np.full((size, size), np.nan)
    used, pending = steps.copy(), np.arange(size)
    for _ in range(4):
        shifts = np.diag(steps)[pending]
        ends = coordinates.clipped(np.concatenate([point.z + shifts, point.z - shifts]))
        _, values, gradients, _ = map(np.array, zip(*(yield Request(ends)), strict=True))
        (ahead, behind), finite = np.split(gradients, 2), np.isfinite(values).reshape(2, -1).all(0)
        widths = np.subtract(*np.split(ends, 2)).sum(axis=1, keepdims=True)
        rows[pending[finite]] = ((ahead - behind) / widths)[finite]
        used[pending[finite]] = steps[pending[finite]]
        deviations = steps[pending] * np.sqrt(np.abs(rows[pending, pending]))
        too_long = deviations > 30 * np.sqrt(usual)
        too_short = (deviations < usual / 10) & ~coordinates.limited[pending]
        factors = np.clip(np.where(too_long, np.sqrt(usual), usual) / deviations, 1e-6, 1e3)
        steps[pending] *= np.where(finite, factors, 0.03)
        pending = pending[~finite | too_long | too_short]
        if not len(pending):
            break
    if not np.isfinite(rows).all():
        return None
    # Each mixed derivative is measured twice; the step that changed the objective more weighs more.
    weight = used**2 * np.abs(np.diagonal(rows)) + np.finfo(float).tiny
    share = weight[:, None] / (weight[:, None] + weight)
    error = np.abs(rows - rows.T) * np.sqrt(share * share.T)
    return Curvature(share * rows + (share * rows).T, error)


def hessian_from_information(
    point: Point, coordinates: Coordinates, among: Mask
) -> Search[Curvature]:
    """The Hessian of the coordinates `among`, from one step along each axis of the information.

    Along those axes a one-sided difference is accurate to its step times the relative error of the
    estimate. The information stands in where the difference cannot be trusted, and along a ridge:
    there it is exactly singular, whereas the least gradient gives the Hessian a false curvature.
    """
    assert point.information is not None
    z, block, matrix = point.z, np.ix_(among, among), np.zeros_like(point.information)
    # Against the least scale, a coordinate without effect keeps an axis to itself.
    scale = np.maximum(np.diagonal(point.information) ** 0.5, 1 / coordinates.units(z))[among]
    expected, axes = np.linalg.eigh(point.information[block] / np.outer(scale, scale))
    moves = np.zeros((len(scale), len(z)))
    moves[:, among] = (axes / scale[:, None]).T
    inside = coordinates.clipped(z + moves * precision().probe) == z + moves * precision().probe
    steps = np.where(inside.all(axis=1), 1, -1) * precision().probe
    trials = (yield Request(z + steps[:, None] * moves)) if among.any() else []
    # A limit nearby bends the coordinates but not the likelihood, so the bend is taken out.
    changes = [
        trial.gradient * coordinates.derivative(z) / coordinates.derivative(trial.z)
        - point.gradient
        if trial.value < np.inf
        else z * np.nan
        for trial in trials
    ]
    rows = np.reshape(changes, moves.shape) @ moves.T / steps[:, None]

    # Each mixed derivative is measured twice, and the step along the stiffer axis does it better.
    measured, rounding = np.tril(rows) + np.tril(rows, -1).T, np.finfo(float).tiny
    size = np.sqrt(np.maximum(np.abs(np.diagonal(rows)), expected) + rounding)
    asymmetry = np.triu(np.abs(rows - rows.T)) / np.outer(size, size)
    failed = np.isnan(np.diagonal(rows))
    doubtful = failed | (asymmetry > _MOST_ASYMMETRY).any(axis=1)
    flat = expected < precision().flat * (axes**2).T @ (
        np.diagonal(point.information)[among] / scale**2
    )
    false = _FALSE_CURVATURE + 10 * np.linalg.norm(point.gradient[among] / scale)
    doubtful |= flat & ~(np.abs(np.diagonal(rows)) > false)
    measured = np.where(doubtful[:, None] | doubtful, np.diag(expected), measured)
    matrix[block] = axes @ measured @ axes.T * np.outer(scale, scale)
    # Rounding in the axes must not lend curvature to a coordinate that has none.
    lost = np.diagonal(matrix)[among] < 1e-14 * scale**2
    lost = np.flatnonzero(among)[lost & (np.diagonal(matrix)[among] > -1e-14 * scale**2)]
    matrix[lost, :] = matrix[:, lost] = 0
    return Curvature(matrix, np.zeros_like(matrix))
