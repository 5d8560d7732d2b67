"""The engine under every filter: one propagation, one update, one loop over time."""

from jaxfilter.engine.estimate import Estimate
from jaxfilter.engine.integrator import Integrator
from jaxfilter.engine.status import FilterError, FilterWarning, Status

__all__ = ["Estimate", "FilterError", "FilterWarning", "Integrator", "Status"]
