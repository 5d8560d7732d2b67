"""The filters, a short file each. A filter picks its steps from `inference`, and its moment rule.

It knows nothing of studies, fits or files of data.
"""

from jaxfilter.filters.base import AbstractFilter
from jaxfilter.filters.carleman import CarlemanFilter
from jaxfilter.filters.cubature import CubatureFilter
from jaxfilter.filters.embedding import carleman_embedding
from jaxfilter.filters.ensemble import EnsembleFilter
from jaxfilter.filters.extended import EKF
from jaxfilter.filters.gauss_hermite import GaussHermiteFilter
from jaxfilter.filters.gaussian import AbstractGaussianFilter
from jaxfilter.filters.imm import IMM
from jaxfilter.filters.kalman import KalmanFilter
from jaxfilter.filters.mhe import MHE
from jaxfilter.filters.mixed import MixedFilter
from jaxfilter.filters.online import FilterState
from jaxfilter.filters.particle import ParticleFilter
from jaxfilter.filters.polynomial import PolynomialFilter
from jaxfilter.filters.sigma_point import SigmaPointFilter
from jaxfilter.filters.sle import SLE, HurwitzReport
from jaxfilter.filters.stepwise import AbstractStepFilter
from jaxfilter.filters.unscented import UKF

__all__ = [
    "EKF",
    "IMM",
    "MHE",
    "SLE",
    "UKF",
    "AbstractFilter",
    "AbstractGaussianFilter",
    "AbstractStepFilter",
    "CarlemanFilter",
    "CubatureFilter",
    "EnsembleFilter",
    "FilterState",
    "GaussHermiteFilter",
    "HurwitzReport",
    "KalmanFilter",
    "MixedFilter",
    "ParticleFilter",
    "PolynomialFilter",
    "SigmaPointFilter",
    "carleman_embedding",
]
