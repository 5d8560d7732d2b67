"""Simulation, and the comparison of filters on simulated runs.

It may use the filters and all that lies below them. It knows nothing of fitting or of data files.
"""

from jaxfilter.studies.bound.cramer_rao import CramerRaoBound, cramer_rao_bound
from jaxfilter.studies.comparison import monte_carlo
from jaxfilter.studies.performance import Consistency, Difference, Performance
from jaxfilter.studies.simulation import Simulation, simulate
from jaxfilter.studies.study import Study

__all__ = [
    "Consistency",
    "CramerRaoBound",
    "Difference",
    "Performance",
    "Simulation",
    "Study",
    "cramer_rao_bound",
    "monte_carlo",
    "simulate",
]
