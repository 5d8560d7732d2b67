"""Simulation, and the comparison of filters on simulated runs.

It may use the filters and all that lies below them. It knows nothing of fitting or of data files.
"""

from jaxfilter.studies.bound.cramer_rao import CramerRaoBound, cramer_rao_bound
from jaxfilter.studies.comparison import monte_carlo
from jaxfilter.studies.external.function import ExternalFilter
from jaxfilter.studies.external.runs import write_runs
from jaxfilter.studies.external.stored import StoredEstimates, read_estimates
from jaxfilter.studies.performance import Consistency, Difference, Performance
from jaxfilter.studies.simulation import Simulation, simulate
from jaxfilter.studies.study import Study

__all__ = [
    "Consistency",
    "CramerRaoBound",
    "Difference",
    "ExternalFilter",
    "Performance",
    "Simulation",
    "StoredEstimates",
    "Study",
    "cramer_rao_bound",
    "monte_carlo",
    "read_estimates",
    "simulate",
    "write_runs",
]
