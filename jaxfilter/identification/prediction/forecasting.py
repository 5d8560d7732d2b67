"""Forecasts whose bands hold the errors of the fitted parameters too.

By the law of total variance, to first order in those errors,

    Cov(x) = P + J C Jᵀ

with P the filter's covariance, C that of the parameters, and J the derivative of the forecast's
mean with respect to them. J is taken by central differences of about one standard error, which
serve every filter, reuse its compiled code, and see the model over the range that matters.
"""

import dataclasses
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfilter.identification.parameters.coordinates import Matrix, Vector
from jaxfilter.inference.estimate import Estimate
from jaxfilter.spec import FilterError, FilterWarning, Model
from jaxfilter.spec.checks import index_of
from jaxfilter.spec.messages import Diagnosis

# A difference moves no value further than this share of the way to its limit.
_REACH = 0.5
# Where the filter fails, the difference is taken again over these parts of its length.
_SHORTER = (1.0, 0.1, 0.01)


class Estimated(NamedTuple):
    """Fitted values with their covariance, and the limits within which they must stay."""

    values: Vector
    covariance: Matrix
    low: Vector
    high: Vector


def widened_forecast(
    forecast: Callable[[Model], Estimate], model_at: Callable[[Vector], Model], fitted: Estimated
) -> Estimate:
    """The forecast at the fitted values, with J C Jᵀ added to its covariances."""
    model = model_at(fitted.values)
    centre = forecast(model)
    states = [index_of(key, centre.state_names, "state") for key in model.state_angles]
    channels = [index_of(key, centre.channel_names, "channel") for key in model.channel_angles]
    cov, innovation_cov = np.asarray(centre.cov), np.asarray(centre.innovation_cov)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FilterWarning)  # they would be of models that nobody stated
        for axis in _principal_axes(fitted.covariance):
            up, down, length = _either_side(lambda values: forecast(model_at(values)), fitted, axis)
            cov = cov + _outer(up.mean, down.mean, length, states)
            innovation_cov = innovation_cov + _outer(
                up.observation_mean, down.observation_mean, length, channels
            )
    return dataclasses.replace(
        centre, cov=jnp.asarray(cov), innovation_cov=jnp.asarray(innovation_cov)
    )


def undetermined(labels: Collection[str]) -> Diagnosis:
    cause = (
        f"The fit left {', '.join(labels)} undetermined or on a bound. The bands hold only the "
        "errors that the data limit, so they are too narrow for whatever depends on the rest, such "
        "as a state that is not observed."
    )
    return Diagnosis(cause, "Fix what is known from elsewhere, and fit again.")


def _principal_axes(covariance: Matrix) -> np.ndarray:
    """Rows a with Σ a aᵀ = C. They come from the correlations, as the values differ in scale."""
    deviations = np.sqrt(np.diagonal(covariance))
    units = np.where(deviations > 0, deviations, 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
    kept = variances > len(units) * np.finfo(float).eps
    return (axes[:, kept] * np.sqrt(variances[kept])).T * deviations


def _either_side(
    forecast: Callable[[Vector], Estimate], fitted: Estimated, axis: Vector
) -> tuple[Estimate, Estimate, float]:
    """Forecasts on both sides of the estimate, and how many standard errors lie between them."""
    values, _, low, high = fitted
    room, moved = _REACH * np.minimum(values - low, high - values), axis != 0
    reach = min(1.0, *(room[moved] / np.abs(axis[moved])))
    # Rates and scales act by their logarithms, in which a ridge such as k1·k2 is straight.
    by_ratio = moved & ((low >= 0) | (high <= 0))
    relative = np.where(by_ratio, axis / np.where(by_ratio, values, 1), 0)

    def at(step: float) -> Estimate:
        point = np.where(by_ratio, values * np.exp(step * relative), values + step * axis)
        return forecast(np.clip(point, low, high))

    for part in _SHORTER:
        try:
            return at(part * reach), at(-part * reach), 2 * part * reach
        except FilterError as error:
            if part == _SHORTER[-1]:
                error.add_note("That was with the parameters moved a little, to widen the bands.")
                raise
    raise AssertionError


def _outer(up: np.ndarray, down: np.ndarray, length: float, angles: list[int]) -> np.ndarray:
    change = np.asarray(up, float) - np.asarray(down, float)
    change[..., angles] = (change[..., angles] + np.pi) % (2 * np.pi) - np.pi
    return change[..., :, None] * change[..., None, :] / length**2
