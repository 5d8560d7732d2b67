"""The Hessian, by central differences of the exact gradient, and what it resolves."""

from typing import NamedTuple

import numpy as np

from jaxfilter.identification.parameters.coordinates import Coordinates, Mask, Matrix, Vector
from jaxfilter.identification.search.batch import Point, Search
from jaxfilter.spec.checks import float_dtype


class Precision(NamedTuple):
    step: float
    """The step of a finite difference, in the search coordinates."""
    flat: float
    """An eigenvalue of the Hessian, scaled to a unit diagonal, that counts as zero."""
    tolerance: float
    """The gain in log-likelihood that is worth another step."""
    negligible: float
    """A difference in log-likelihood that means nothing."""


def precision() -> Precision:
    if float_dtype() == np.float64:
        return Precision(step=1e-4, flat=1e-7, tolerance=1e-6, negligible=1e-4)
    return Precision(step=1e-2, flat=1e-3, tolerance=1e-4, negligible=1e-2)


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

    def whitening(
        self, point: Point, coordinates: Coordinates, among: Mask | bool = True
    ) -> Matrix:
        """A basis B of the coordinates `among`, such that -B Bᵀ gradient is a safe Newton step."""
        active, scale, values, vectors, _ = self.spectrum(among)
        metric = (vectors * np.maximum(np.abs(values), precision().flat)) @ vectors.T
        full = np.zeros_like(self.matrix)
        full[np.ix_(active, active)] = metric * np.outer(scale, scale)
        # This damping keeps the step within its limit, and vanishes at an optimum.
        limit = coordinates.step_limit(point.z)
        # An unbounded value may move by a standard deviation, as its start may be far off in scale.
        limit[active] = np.maximum(limit[active], ~coordinates.limited[active] / scale)
        full += np.diag(np.abs(point.gradient) / limit)
        active, scale, values, vectors, _ = Curvature(full, self.error).spectrum(among)
        basis = np.zeros_like(full)
        roots = np.sqrt(np.maximum(values, np.finfo(float).eps))
        basis[np.ix_(active, active)] = vectors / roots / scale[:, None]
        return basis


def hessian(point: Point, coordinates: Coordinates) -> Search[Curvature | None]:
    """The Hessian at a point; None if the filter fails however close beside it.

    Each step is adjusted until it is a small part of that coordinate's standard deviation, yet
    large enough to show above rounding, so the parameters' scales do not matter.
    """
    size, usual = len(point.z), precision().step
    steps, rows = np.full(size, usual), np.full((size, size), np.nan)
    used, pending = steps.copy(), np.arange(size)
    for _ in range(4):
        shifts = np.diag(steps)[pending]
        values, gradients = yield np.concatenate([point.z + shifts, point.z - shifts])
        (ahead, behind), finite = np.split(gradients, 2), np.isfinite(values).reshape(2, -1).all(0)
        rows[pending[finite]] = ((ahead - behind) / (2 * steps[pending, None]))[finite]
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
