"""A Gaussian filter on a user's own sigma points."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfilter.filters.gaussian import AbstractGaussianFilter
from jaxfilter.moments.rule import AbstractRule
from jaxfilter.moments.sigma_points import AbstractSigmaPointRule, UnitPoints
from jaxfilter.spec.checks import as_host_floats, check_finite, is_traced
from jaxfilter.symbolic.equations import Equations


class SigmaPointFilter(AbstractGaussianFilter):
    """A Gaussian filter from your own rule, with all that the UKF can do.

    The sigma points are m + L ξ, where L is the lower Cholesky factor of the covariance. The
    rule need not be symmetric, and its weights may be negative.

    Args:
        points: `points(n)` returns, for n states, the unit points ξ with shape (k, n), the k
            weights w for means, and the k weights c for covariances. They must reproduce
            N(0, I): Σ w = 1, Σ w ξ = 0 and Σ c ξ ξᵀ = I. They are constants, which take no
            gradient.
    """

    points: Callable[[int], tuple[Any, Any, Any]] = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not callable(self.points):
            raise TypeError(
                "points must be a function of the number of states, which returns the unit "
                f"points and two sets of weights, got {type(self.points).__name__}."
            )

    def _rule(self, equations: Equations) -> AbstractRule:
        with jax.ensure_compile_time_eval():
            return _GivenRule(_checked(self.points(equations.n), equations.n))


class _GivenRule(AbstractSigmaPointRule):
    unit: UnitPoints

    def unit_points(self, n: int) -> UnitPoints:
        return self.unit


def _checked(given: Any, n: int) -> UnitPoints:
    if not isinstance(given, tuple | list) or len(given) != 3:
        raise TypeError(
            f"points({n}) must return three arrays: the unit points, the weights for means and "
            "the weights for covariances."
        )
    if is_traced(given):
        raise TypeError(f"points({n}) must return constants, but they depend on a traced value.")
    unit = UnitPoints(*(as_host_floats(part, f"What points({n}) returns") for part in given))
    k, shapes = unit.weights.size, tuple(part.shape for part in unit)
    if shapes != ((k, n), (k,), (k,)) or k == 0:
        raise ValueError(
            f"points({n}) must return the shapes (k, {n}), (k,) and (k,), got {shapes}."
        )
    check_finite(np.column_stack(unit), f"What points({n}) returns")
    conditions = {
        "its weights for means must sum to 1": (unit.weights, 0),
        "its points' weighted mean must be 0": (unit.weights, 1),
        "its points' covariance, under the second weights, must be I": (unit.cov_weights, 2),
    }
    for condition, moment in conditions.items():
        if not unit.matches(*moment):
            raise ValueError(f"points({n}) is no rule for N(0, I): {condition}.")
    # Angles are measured from the first point, which should be the one nearest the mean.
    order = np.argsort(np.linalg.norm(unit.points, axis=1), kind="stable")
    return UnitPoints(*(part[order] for part in unit))
