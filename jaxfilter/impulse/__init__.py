"""Impulse control: choosing when to measure, and how precisely, to bound the variance.

It may use the studies, the filters and all below them. `controller` states the procedure.
"""

from jaxfilter.impulse.control import ImpulseControl
from jaxfilter.impulse.jump import impulse_intensity, impulse_jump
from jaxfilter.impulse.periodic import PeriodicComparison
from jaxfilter.impulse.schedule import Schedule
from jaxfilter.impulse.stability import Stability, impulse_stability

__all__ = [
    "ImpulseControl",
    "PeriodicComparison",
    "Schedule",
    "Stability",
    "impulse_intensity",
    "impulse_jump",
    "impulse_stability",
]
