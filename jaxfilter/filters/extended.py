"""The extended Kalman filter."""

from jaxfilter.filters.gaussian import AbstractGaussianFilter
from jaxfilter.moments.first_order import ExtendedRule
from jaxfilter.moments.rule import AbstractRule
from jaxfilter.symbolic.equations import Equations


class EKF(AbstractGaussianFilter):
    """The extended Kalman filter: every function is linearised at the mean."""

    def _rule(self, equations: Equations) -> AbstractRule:
        return ExtendedRule()
