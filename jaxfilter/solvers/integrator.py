"""The user's choice of solver and accuracy."""

import dataclasses
import numbers

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.backend import linalg
from jaxfilter.spec.messages import Message, Option

ANY_ODE = diffrax.ODETerm(lambda t, y, args: y)
"""diffrax asks for an equation before it tells a solver's order."""

SUBSTEPS = Option("Integrator", "substeps")


class Integrator(eqx.Module):
    """How a filter's moment equations, or a simulation's paths, are solved between times.

    Args:
        solver: A diffrax ODE solver; by default `Tsit5()`. For stiff models use an implicit
            one such as `Kvaerno5()`.
        rtol: The error allowed in one step, relative to the standard deviations (and to a
            hundredth of the mean), so that no choice of units changes the result. By default
            1e-6 in float64 and 1e-4 in float32.
        atol: An absolute error that is also allowed, in the units of the states.
        substeps: Take this many equal steps in each interval, with no control of the error.
        max_steps: The most steps to try in one interval.
    """

    solver: diffrax.AbstractSolver = eqx.field(static=True, default_factory=diffrax.Tsit5)
    _: dataclasses.KW_ONLY
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float = eqx.field(static=True, default=0.0)
    substeps: int | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=16_000)

    def __check_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractSolver):
            raise TypeError(f"solver must be like diffrax.Tsit5(), got {self.solver!r}.")
        is_split = self.is_implicit and isinstance(self.solver, diffrax.AbstractRungeKutta)
        if is_split and tableau_of(self.solver, diffrax.AbstractESDIRK) is None:
            raise ValueError(
                f"{type(self.solver).__name__} needs an equation split into two parts. For a stiff "
                "model use diffrax.Kvaerno3(), Kvaerno4() or Kvaerno5()."
            )
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, got {self.rtol}.")
        if not self.atol >= 0:
            raise ValueError(f"atol must not be negative, got {self.atol}.")
        for name in ("substeps", "max_steps"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= 1):
                raise ValueError(f"{name} must be a positive integer, got {value!r}.")
        if self.substeps is None and not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            name = type(self.solver).__name__
            raise ValueError(Message("{} has no error estimate, so it needs {}.", name, SUBSTEPS))
        if self.substeps is not None and (self.rtol is not None or self.atol):
            raise ValueError(
                Message("Give either {}, for fixed steps, or tolerances, not both.", SUBSTEPS)
            )

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)


def solver_option(name: str) -> Option:
    """A solver that a message proposes."""
    return Option("Integrator", "solver", name.lower(), f"{name}()")


def relative_tolerance(integrator: Integrator, state: Array) -> float:
    default = 1e-6 if state.dtype == jnp.float64 else 1e-4
    return max(integrator.rtol or default, 4 * linalg.epsilon(state))


def tableau_of(solver: diffrax.AbstractSolver, kind: type) -> diffrax.ButcherTableau | None:
    """The coefficients of a solver of this kind, unless it has a set for each of several terms."""
    tableau = getattr(solver, "tableau", None)
    is_plain = isinstance(solver, kind) and isinstance(tableau, diffrax.ButcherTableau)
    return tableau if is_plain else None


def checked_integrator(value: object) -> Integrator:
    """`value`, or a TypeError if the user passed something else as an `integrator`."""
    if not isinstance(value, Integrator):
        raise TypeError(
            f"integrator must be a jaxfilter.Integrator, got {type(value).__name__}. "
            "A diffrax solver goes in Integrator(solver=...)."
        )
    return value
