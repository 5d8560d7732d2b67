"""What the Gaussian filters share: all but their moment rule."""

import abc
import numbers

import equinox as eqx

from jaxfilter.filters.base import AbstractFilter
from jaxfilter.inference.driver import Task
from jaxfilter.inference.gaussian.covariance import Covariance, CovarianceFactor, CovarianceMatrix
from jaxfilter.inference.gaussian.exact import ExactFlow
from jaxfilter.inference.gaussian.flow import MomentFlow
from jaxfilter.inference.gaussian.recursion import GaussianRecursion
from jaxfilter.inference.gaussian.sensor import Sensor
from jaxfilter.inference.recursion import AbstractRecursion, Constants
from jaxfilter.moments.rule import AbstractRule
from jaxfilter.solvers.integrator import Integrator, checked_integrator
from jaxfilter.spec.messages import Diagnosis
from jaxfilter.spec.model import Model
from jaxfilter.symbolic.equations import Equations, first_beyond


class AbstractGaussianFilter(AbstractFilter):
    """A filter that carries a mean and a covariance. Each takes these keyword options.

    Args:
        integrator: How to solve the moment equations.
        square_root: Carry a square root of the covariance, which stays positive semi-definite
            and copes with twice the condition number's digits, at a few times the cost. By
            default it is used with an implicit solver, since stiff models need those digits.
        iterations: How many times to linearise the sensor, each time about the last result.
        gate: Set aside any sampled value more than this many standard deviations from its
            prediction. The estimate's `rejected` shows which.
    """

    integrator: Integrator = eqx.field(default_factory=Integrator, kw_only=True)
    square_root: bool | None = eqx.field(static=True, default=None, kw_only=True)
    iterations: int = eqx.field(static=True, default=1, kw_only=True)
    gate: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        checked_integrator(self.integrator)
        if not isinstance(self.iterations, numbers.Integral) or self.iterations < 1:
            raise ValueError(f"iterations must be a positive integer, got {self.iterations!r}.")
        if self.gate is not None and not self.gate > 0:
            raise ValueError(f"gate must be a positive number of deviations, got {self.gate}.")

    @abc.abstractmethod
    def _rule(self, equations: Equations) -> AbstractRule:
        """How expectations are taken, or an error if they cannot be."""

    def _constants(self, equations: Equations) -> Constants:
        """The values of any symbols that the rule brings in."""
        return {}

    def _prepare(
        self, model: Model, equations: Equations, task: Task
    ) -> tuple[AbstractRecursion, Constants]:
        return self._recursion(equations, task), self._constants(equations)

    def _recursion(self, equations: Equations, task: Task) -> AbstractRecursion:
        if task.signal and self.square_root:
            raise ValueError(
                "square_root=True cannot take a Signal: its update has no square-root form here. "
                "Use the plain form, or pass the signal as Samples with noise_cov divided by the "
                "sampling interval."
            )
        rule = self._rule(equations)
        flow, sensor = self._flow(equations, rule, task), Sensor.of(equations, rule, sampled=True)
        options = (self._form(task), self.iterations, self.gate, task.smoothing)
        return GaussianRecursion(equations, flow, sensor, *options)

    def _form(self, task: Task) -> type[Covariance]:
        by_default = self.integrator.is_implicit and not task.signal
        as_factor = by_default if self.square_root is None else self.square_root
        return CovarianceFactor if as_factor else CovarianceMatrix

    def _flow(self, equations: Equations, rule: AbstractRule, task: Task) -> MomentFlow | ExactFlow:
        options = {"smoothing": task.smoothing, "signal": task.signal}
        return MomentFlow(equations, rule, self.integrator, self._form(task), **options)


def require_degrees(equations: Equations, needs: str, remedy: str, **limits: float) -> None:
    """Refuse a model in which a function, by name, exceeds its polynomial degree."""
    for name, limit in limits.items():
        if (fault := first_beyond(equations.functions()[name], limit)) is not None:
            raise ValueError(Diagnosis(f"{needs}, but the model's {name} {fault}.", remedy))
