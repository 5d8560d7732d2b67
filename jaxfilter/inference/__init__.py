"""Bayesian filtering: the timeline of a record, and the one loop over it.

`gaussian` and `particles` hold the steps of the two families of filters. Nothing here knows a
particular filter.
"""

from jaxfilter.inference.estimate import Estimate
from jaxfilter.inference.single_steps import LinearisedSensor, kalman_update

__all__ = ["Estimate", "LinearisedSensor", "kalman_update"]
