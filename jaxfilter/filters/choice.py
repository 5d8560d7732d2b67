"""The filter to use when none is named."""

from typing import Any

from jaxfilter.filters.base import AbstractFilter
from jaxfilter.filters.extended import EKF
from jaxfilter.filters.kalman import KalmanFilter
from jaxfilter.spec.inputs import Inputs
from jaxfilter.spec.model import Model
from jaxfilter.spec.nans import compiled
from jaxfilter.symbolic.equations import input_count, read_model


def chosen_filter(given: Any, model: Model, inputs: Inputs | None) -> AbstractFilter:
    """The given filter, or else the Kalman filter where it applies, or else the EKF."""
    if isinstance(given, AbstractFilter):
        return given
    if given is not None:
        raise TypeError(f"filter must be a filter such as jaxfilter.UKF(), got {given!r}.")
    return kalman_or_extended(model, input_count(model, inputs))()


def kalman_or_extended(model: Model, n_inputs: int) -> type[KalmanFilter | EKF]:
    return KalmanFilter if _is_linear(model, n_inputs) else EKF


@compiled
def _is_linear(model: Model, n_inputs: int) -> bool:
    """It is compiled only so that the answer is remembered."""
    equations, _ = read_model(model, n_inputs)
    try:
        KalmanFilter()._rule(equations)
    except ValueError:
        return False
    return True


def refuse_conditions(model: Model, subject: str) -> None:
    """For a filter that moves its Gaussians by other means than one flow and its updates."""
    if any(event.kind == "when" for event in model.events):
        raise ValueError(
            f"{subject} cannot take an event on a condition: it would not see that an update, or a "
            "step of its own, had carried the state across. Use the EKF, the UKF or a particle "
            "filter."
        )
