"""Expectations taken at the mean."""

from jaxfilter.moments.rule import AbstractRule, Linearisation
from jaxfilter.symbolic import algebra
from jaxfilter.symbolic.derivatives import jacobian
from jaxfilter.symbolic.graph import Entries


class FirstOrderRule(AbstractRule):
    """The EKF's rule: each function is replaced by its tangent at the mean."""

    def linearise(
        self, function: Entries, n: int, *, residual: bool, angles: tuple[int, ...] = ()
    ) -> Linearisation:
        return Linearisation(function, jacobian(function, n), None)

    def mean(self, function: Entries, n: int) -> Entries:
        return function

    def expected_diffusion(self, matrix: Entries, n: int) -> Entries:
        return algebra.matmul(matrix, matrix.T)
