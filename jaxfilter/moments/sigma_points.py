"""Expectations taken on a set of points."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.moments.polynomial import PolynomialRule
from jaxfilter.moments.rule import COVARIANCE, AbstractRule, Linearisation
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.derivatives import jacobian
from jaxfilter.symbolic.evaluate import Evaluator
from jaxfilter.symbolic.graph import Entries


class UnitPoints(NamedTuple):
    """Points for N(0, I), placed symmetrically, with their weights for means and covariances."""

    points: Float[np.ndarray, "points n"]
    weights: Float[np.ndarray, " points"]
    cov_weights: Float[np.ndarray, " points"]

    def for_function(self, function: Entries) -> "UnitPoints":
        """These points in only the leading states, up to the last that `function` is curved in.

        The square root of the covariance is triangular, so the other axes leave those states
        alone. Points that differ only along them add nothing, and are merged.
        """
        leading = self.points[:, : 1 + max(graph.curved_variables(function), default=0)]
        _, first, group = np.unique(leading, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(first)
        weights = (np.bincount(group, each)[order] for each in (self.weights, self.cov_weights))
        return UnitPoints(leading[first[order]], *weights)


class AbstractSigmaPointRule(AbstractRule):
    """A rule that averages over points.

    Such a rule is exact for polynomials up to degree 3, so the entries that need no more are
    taken in closed form: the same numbers, without a matrix square root.
    """

    @abc.abstractmethod
    def unit_points(self, n: int) -> UnitPoints:
        """The points and weights for `n` states."""

    def linearise(
        self, function: Entries, n: int, *, residual: bool, angles: tuple[int, ...] = ()
    ) -> Linearisation:
        limit = 1 if residual else 2
        hard = [i for i, entry in enumerate(function) if graph.degree(entry) > limit]
        easy = np.where(np.isin(np.arange(len(function)), hard), 0.0, function)
        value, slope, _ = PolynomialRule().linearise(easy, n, residual=False)
        if not hard:
            return Linearisation(value, slope, None)
        unit, k = self.unit_points(n).for_function(function[hard]), len(hard)
        hard_angles = tuple(hard.index(i) for i in angles if i in hard)

        def compute(evaluate: Evaluator) -> tuple[Array, ...]:
            spread = _spread(evaluate, unit)
            values = spread.evaluate(function[hard])
            # Taken from one of the points, the differences neither cancel nor wrap around.
            changes = linalg.wrap_angles(values - values[:, :1], hard_angles).swapaxes(0, 1)
            shift = _weighted(unit.weights[None], changes)[0]
            unit_slope = _weighted(unit.points.T * unit.weights, changes)
            widths = spread.widths[:, None]
            slope = spread.factors.solve_upper(linalg.safe_divide(unit_slope, widths))
            fitted = (values[:, 0] + shift, linalg.transpose(slope))
            if not residual:
                return fitted
            misfit = changes - shift[None] - _weighted(unit.points, unit_slope)
            weighted = misfit * unit.cov_weights[:, None, None].astype(misfit.dtype)
            return *fitted, linalg.matmul(linalg.transpose(weighted), misfit)

        curved = unit.points.shape[1]
        if curved < n:
            slope[hard, curved:] = jacobian(function[hard], n)[:, curved:]
        shapes = ((k,), (k, curved), (k, k))
        value[hard], slope[hard, :curved], spread = graph.deferred(compute, *shapes)
        if not residual:
            return Linearisation(value, slope, None)
        full = np.full((len(function),) * 2, 0.0, dtype=object)
        full[np.ix_(hard, hard)] = spread
        return Linearisation(value, slope, full)

    def mean(self, function: Entries, n: int) -> Entries:
        if graph.max_degree(function) <= 3:
            return PolynomialRule().mean(function, n)
        return self._average(function, n)

    def mean_gram(self, matrix: Entries, n: int) -> Entries:
        if graph.max_degree(matrix) <= 1:
            return PolynomialRule().mean_gram(matrix, n)
        return self._average(matrix @ matrix.T, n)

    def _average(self, function: Entries, n: int) -> Entries:
        varying = list(dict.fromkeys(e for e in function.flat if graph.degree(e) > 0))
        unit = self.unit_points(n).for_function(function)

        def compute(evaluate: Evaluator) -> tuple[Array]:
            values = _spread(evaluate, unit).evaluate(graph.entries_of(varying))
            return (_weighted(unit.weights[None], values.swapaxes(0, 1))[0],)

        means = dict(zip(varying, graph.deferred(compute, (len(varying),))[0], strict=True))
        return graph.entries_of((means.get(e, e) for e in function.flat), function.shape)


class _Spread(NamedTuple):
    evaluate: Callable[[Entries], Float[Array, "k points lanes"]]
    factors: linalg.Factors
    widths: Float[Array, "n lanes"]


def _spread(evaluate: Evaluator, unit: UnitPoints) -> _Spread:
    """Place the points on the mean and the covariance that `evaluate` holds."""
    whole, leading = evaluate.symbols[graph.STATE], unit.points.shape[1]
    mean, cov = whole[:leading], linalg.unpack(evaluate.symbols[COVARIANCE], leading)
    factors = linalg.factorise(cov)
    # Where the covariance is singular the points still part by a hair, to see the slope there.
    eps = linalg.epsilon(mean)
    hair = eps**0.75 * jnp.abs(mean) + jnp.sqrt(eps * jnp.abs(linalg.diagonal(cov)))
    widths = jnp.maximum(linalg.safe_sqrt(jnp.abs(factors.pivots)), lax.stop_gradient(hair))
    axes = linalg.transpose(factors.lower()) * widths[:, None]
    points = mean[:, None] + _weighted(unit.points, axes).swapaxes(0, 1)
    if leading < len(whole):
        rest = jnp.broadcast_to(whole[leading:, None], (len(whole) - leading, *points.shape[1:]))
        points = jnp.concatenate([points, rest])
    symbols = {name: value[..., None, :] for name, value in evaluate.symbols.items()}
    return _Spread(Evaluator(symbols | {graph.STATE: points}, axes=2), factors, widths)


def _weighted(weights: np.ndarray, array: Float[Array, "j k lanes"]) -> Float[Array, "i k lanes"]:
    """`weights @ array` over the first axis, for constant weights that are often sparse."""
    return Evaluator({}).sparse(weights.astype(object)).times(array)
