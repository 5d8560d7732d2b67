"""A diagonally implicit Runge-Kutta step with an explicit first stage, as in Kværnø (2004).

    z_i = Σ_{j<i} a_ij k_j + g k_i,    k_i = h f(t + c_i h, y + z_i)

Each z_i is found by a simplified Newton iteration (Hairer and Wanner, 1996, section IV.8), and
all stages share one inverse of I - g h ∂f/∂y. diffrax's own iteration gives up as soon as a
correction grows, which is usual where one part of the state drives another.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend.lanes import Lanes, over_lanes
from jaxfilter.solvers.newton import Linear, NewtonSystem
from jaxfilter.solvers.steps import Equation, State, Vector, rate_of_one_run

# As fractions of the step's tolerance: the error that a stage may keep, and a correction so
# small that its rate of convergence is only rounding.
_REMAINING, _NEGLIGIBLE = 0.01, 1e-4


def implicit_step(
    tableau: diffrax.ButcherTableau,
    equation: Equation,
    t: Lanes,
    h: Lanes,
    y: State,
    args: Any,
    *,
    tolerance: Callable[[State, State], State],
    atol: State,
    iterations: int,
) -> tuple[State, State]:
    """The new state and its error, which is infinite where a stage did not converge."""
    assert tableau.a_diagonal is not None
    count, g = len(tableau.b_sol), float(tableau.a_diagonal[-1])
    a = np.array([np.pad(a_i, (0, count - len(a_i))) for a_i in tableau.a_lower])
    # The first guess at each z is the one before, extrapolated to its own time.
    extrapolations = tableau.c / np.append(1, tableau.c[:-1])
    tables = (np.asarray(table, y.dtype) for table in (a, tableau.c, extrapolations))
    stages: Any = (np.arange(1, count), *tables)

    def one_run(t: Array, h: Array, y: Vector, args: Any, atol: Vector) -> tuple[Vector, Vector]:
        def allowed(new: Vector) -> Vector:
            return atol + tolerance(*lax.stop_gradient((y[:, None], new[:, None])))[:, 0]

        # z and k are in units of the tolerance, so that the model's units cannot spoil a pivot.
        unit = jnp.where(allowed(y) > 0, allowed(y), 1)

        def rate(c_i: Any, z: Vector) -> Vector:
            return h * rate_of_one_run(equation, t + c_i * h, y + unit * z, args) / unit

        def norm(z: Vector, correction: Vector) -> Array:
            scale = allowed(y + unit * z) + jnp.finfo(y.dtype).tiny
            return jnp.max(jnp.abs(unit * correction) / scale)

        zero = jnp.zeros_like(y)
        k_0, system = rate(0, zero), NewtonSystem(getattr(equation, "blocks", None), unit)
        inverse = system.approximate_inverse(
            lambda z: z - g * jax.jvp(functools.partial(rate, 0), (zero,), (z,))[1]
        )

        def stage(carry: tuple[Array, Vector], each: tuple[Array, ...]) -> tuple[Any, Array]:
            (k, previous), (i, a_i, c_i, extrapolation) = carry, each
            known = (a_i[:, None] * k).sum(axis=0)
            z, failed = lax.custom_root(
                lambda z: z - known - g * rate(c_i, z),
                extrapolation * previous,
                functools.partial(_simplified_newton, inverse, norm, iterations),
                system.solve,
                has_aux=True,
            )
            return (k.at[i].set((z - known) / g), z), failed

        k = jnp.zeros((count, len(y)), y.dtype).at[0].set(k_0)
        (k, _), failed = lax.scan(stage, (k, zero), stages)
        change, error = (
            unit * (weights.astype(y.dtype)[:, None] * k).sum(axis=0)
            for weights in (tableau.b_sol, tableau.b_error)
        )
        return y + change, jnp.where(failed.any(), jnp.inf, error)

    return over_lanes(one_run, t, h, y, args, atol)


def _simplified_newton(
    inverse: Linear, norm: Callable, limit: int, residual: Callable[[Vector], Vector], guess: Vector
) -> tuple[Vector, Float[Array, ""]]:
    """Newton's method with a fixed Jacobian: the root, and 1 if it did not converge."""

    def iterate(loop: tuple) -> tuple:
        count, z, previous, _ = loop
        correction = inverse(residual(z))
        size = norm(z - correction, correction)
        # The corrections still to come sum as a geometric series.
        close = (count > 0) & (size < 1) & (size * size < _REMAINING * (previous - size))
        return count + 1, z - correction, size, close | (size < _NEGLIGIBLE)

    start = (0, guess, jnp.zeros((), guess.dtype), False)
    _, root, _, done = lax.while_loop(lambda s: (s[0] < limit) & ~s[3], iterate, start)
    return root, jnp.logical_not(done).astype(guess.dtype)
