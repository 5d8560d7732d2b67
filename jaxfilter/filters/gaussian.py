"""What the Gaussian filters share: all but their moment rule."""

import abc
import numbers

import equinox as eqx

from jaxfilter.filters.base import AbstractFilter
from jaxfilter.inference.driver import Task
from jaxfilter.inference.gaussian.exact import ExactFlow
from jaxfilter.inference.gaussian.predict import MomentFlow
from jaxfilter.inference.gaussian.recursion import GaussianRecursion
from jaxfilter.inference.gaussian.sensor import Sensor
from jaxfilter.inference.recursion import AbstractRecursion
from jaxfilter.moments.rule import AbstractRule
from jaxfilter.solvers.integrator import Integrator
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
        if not isinstance(self.integrator, Integrator):
            raise TypeError(
                f"integrator must be a jaxfilter.Integrator, got {type(self.integrator).__name__}. "
                "A diffrax solver goes in Integrator(solver=...)."
            )
        if not isinstance(self.iterations, numbers.Integral) or self.iterations < 1:
            raise ValueError(f"iterations must be a positive integer, got {self.iterations!r}.")
        if self.gate is not None and not self.gate > 0:
            raise ValueError(f"gate must be a positive number of deviations, got {self.gate}.")

    @abc.abstractmethod
    def _rule(self, equations: Equations) -> AbstractRule:
        """How expectations are taken, or an error if they cannot be."""

    def _recursion(self, equations: Equations, task: Task) -> AbstractRecursion:
        if task.signal and self.square_root:
            raise ValueError(
                "square_root=True cannot take a Signal: its update has no square-root form here. "
                "Use the plain form, or pass the signal as Samples with noise_cov divided by the "
                "sampling interval."
            )
        rule = self._rule(equations)
        return GaussianRecursion(
            equations,
            self._flow(equations, rule, task),
            Sensor.of(equations, rule, sampled=True),
            self._in_root_form(task),
            self.iterations,
            self.gate,
            linked=task.smoothing,
        )

    def _in_root_form(self, task: Task) -> bool:
        if self.square_root is None:
            return self.integrator.is_implicit and not task.signal
        return self.square_root

    def _flow(self, equations: Equations, rule: AbstractRule, task: Task) -> MomentFlow | ExactFlow:
        return MomentFlow(
            equations,
            rule,
            self.integrator,
            square_root=self._in_root_form(task),
            linked=task.smoothing,
            with_signal=task.signal,
        )


def require_degrees(equations: Equations, needs: str, remedy: str, **limits: float) -> None:
    """Refuse a model in which a function, by name, exceeds its polynomial degree."""
    for name, limit in limits.items():
        if (fault := first_beyond(equations.functions()[name], limit)) is not None:
            raise ValueError(f"{needs}, but the model's {name} {fault}. {remedy}")
