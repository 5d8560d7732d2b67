"""Expectations taken at the mean."""

from jaxfilter.moments.rule import AbstractRule, Linearisation, covariance_entries
from jaxfilter.symbolic import algebra, graph
from jaxfilter.symbolic.derivatives import jacobian
from jaxfilter.symbolic.edges import edges_of
from jaxfilter.symbolic.graph import Entries, apply


class FirstOrderRule(AbstractRule):
    """Each function is replaced by its tangent at the mean."""

    def linearise(
        self, function: Entries, n: int, *, residual: bool, angles: tuple[int, ...] = ()
    ) -> Linearisation:
        return Linearisation(function, jacobian(function, n), None)

    def mean(self, function: Entries, n: int) -> Entries:
        return function

    def expected_diffusion(self, matrix: Entries, n: int) -> Entries:
        return algebra.matmul(matrix, matrix.T)


class ExtendedRule(FirstOrderRule):
    """The EKF's rule. It is the same, but for a sensor or a map on the edge of its domain."""

    def linearise(
        self, function: Entries, n: int, *, residual: bool, angles: tuple[int, ...] = ()
    ) -> Linearisation:
        return Linearisation(function, _off_the_edges(jacobian(function, n), function, n), None)

    def linearise_drift(self, drift: Entries, n: int) -> Linearisation:
        return Linearisation(drift, jacobian(drift, n), None)


def _off_the_edges(matrix: Entries, function: Entries, n: int) -> Entries:
    """The Jacobian, taken one deviation inside for a mean that lies on an edge of the domain.

    A root has no tangent there. With the zero that stands in for it, a sensor would tell nothing.
    """
    if not (edges := edges_of(function, n)):
        return matrix
    state = graph.symbol(graph.STATE, (n,))
    mean, point, cov = graph.items(state), graph.items(state), covariance_entries(n)
    for k, position, inward in edges:
        moves = apply("and", apply("eq", mean[k], position), apply("gt", cov[k, k], 0.0))
        sd = apply("sqrt", apply("where", moves, cov[k, k], 1.0))
        point[k] = apply("where", moves, mean[k] + inward * sd, point[k])
    return algebra.substitute(matrix, {state: point})
