"""The cubature Kalman filter."""

from jaxfilter.filters.gaussian import AbstractGaussianFilter
from jaxfilter.filters.unscented import UnscentedRule
from jaxfilter.moments.rule import AbstractRule
from jaxfilter.symbolic.equations import Equations


class CubatureFilter(AbstractGaussianFilter):
    """The third-degree spherical-radial cubature filter, on 2n points of equal weight."""

    def _rule(self, equations: Equations) -> AbstractRule:
        return UnscentedRule(alpha=1.0, beta=0.0, kappa=0.0)
