"""The filters. Each picks a moment rule and holds its own method's mathematics."""

from jaxfilter.filters.base import AbstractFilter
from jaxfilter.filters.cubature import CubatureFilter
from jaxfilter.filters.extended import EKF
from jaxfilter.filters.gauss_hermite import GaussHermiteFilter
from jaxfilter.filters.gaussian import AbstractGaussianFilter
from jaxfilter.filters.kalman import KalmanFilter
from jaxfilter.filters.online import FilterState
from jaxfilter.filters.polynomial import PolynomialFilter
from jaxfilter.filters.unscented import UKF

__all__ = [
    "EKF",
    "UKF",
    "AbstractFilter",
    "AbstractGaussianFilter",
    "CubatureFilter",
    "FilterState",
    "GaussHermiteFilter",
    "KalmanFilter",
    "PolynomialFilter",
]
