"""One step of an `Integrator`'s solver, with its own size for each run."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfilter.backend.lanes import Lanes, over_lanes
from jaxfilter.solvers.explicit import explicit_step
from jaxfilter.solvers.implicit import implicit_step
from jaxfilter.solvers.integrator import Integrator, relative_tolerance, tableau_of
from jaxfilter.solvers.steps import State, Vector, scaled_rate

# The fraction of a step's tolerance that a root finder may use.
_NEWTON_SHARE = 0.1


def take_step(
    integrator: Integrator,
    step: tuple[Any, Lanes, Lanes, State, Any],
    *,
    tolerance: Callable[[State, State], State],
    atol: State,
    reverse: bool,
) -> tuple[State, State | None]:
    """The new state and its error, for step = (equation, t, h, y, args).

    An implicit solver finds its stages to within `atol + tolerance(old, new)`.
    """
    solver, adaptive = integrator.solver, integrator.substeps is None
    if (tableau := tableau_of(solver, diffrax.AbstractERK)) is not None:
        return explicit_step(tableau, *step, with_error=adaptive, reverse=reverse)
    if (tableau := tableau_of(solver, diffrax.AbstractESDIRK)) is not None:
        return implicit_step(tableau, *step, tolerance=tolerance, atol=atol)

    def one_run(t: Array, h: Array, y: Vector, args: Any, allowed: Vector) -> Any:
        # The unknown is the change over the step, in units of its tolerance where that is known.
        # Newton's iteration is then well scaled whatever the model's units.
        unit = lax.stop_gradient(jnp.where(allowed > 0, allowed, 1))
        rate, own = scaled_rate(step[0], t, h, y, args, unit), solver
        if integrator.is_implicit:
            share: Any = jnp.where(allowed > 0, _NEWTON_SHARE, jnp.inf).astype(y.dtype)
            finder = diffrax.VeryChord(rtol=relative_tolerance(integrator, y), atol=share)
            own = eqx.tree_at(lambda s: s.root_finder, solver, finder)
        term, zero = diffrax.ODETerm(lambda s, z, _: rate(s, z)), jnp.zeros_like(y)
        start = (term, jnp.zeros((), y.dtype), jnp.ones((), y.dtype), zero, None)
        change, error, _, _, result = own.step(*start, own.init(*start), False)
        error = zero if error is None else error
        return y + unit * change, jnp.where(diffrax.is_okay(result), unit * error, jnp.inf)

    old = lax.stop_gradient(step[3])
    return over_lanes(one_run, *step[1:], atol + tolerance(old, old))
