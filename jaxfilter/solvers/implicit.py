"""A step of one of diffrax's Kvaerno methods, from its tableau.

Their own `step` does not suit the moment equations. Its Newton iteration gives up when a
correction grows, as the covariance's does one iteration after the mean's, and its derivative
raises from compiled code on a run that has failed.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from jaxfilter.backend.lanes import Lanes, over_lanes
from jaxfilter.solvers.steps import Equation, State, Vector, scaled_gain

# As shares of the step's tolerance: the error that a stage may keep, and a correction so small
# that its trend is only rounding.
_REMAINING, _NEGLIGIBLE = 0.01, 1e-4
_MAX_ITERATIONS = 10


def implicit_step(
    tableau: diffrax.ButcherTableau,
    equation: Equation,
    time: Lanes,
    size: Lanes,
    state: State,
    args: Any,
    *,
    tolerance: Callable[[State, State], State],
    floor: State,
) -> tuple[State, State]:
    """The new state and its error, which is infinite where a stage did not converge."""
    assert tableau.a_diagonal is not None
    count, diagonal = len(tableau.b_sol), float(tableau.a_diagonal[-1])
    mixes = np.array([np.pad(row, (0, count - len(row))) for row in tableau.a_lower])
    # Each stage starts from the one before, extended to its own time.
    stretches = tableau.c / np.append(1, tableau.c[:-1])
    tables = (np.asarray(part, state.dtype) for part in (mixes, tableau.c, stretches))
    stages: Any = (np.arange(1, count), *tables)

    def one_run(time: Array, size: Array, state: Vector, args: Any, floor: Vector) -> Any:
        def allowed(new: Vector) -> Vector:
            return floor + tolerance(*lax.stop_gradient((state[:, None], new[:, None])))[:, 0]

        # Changes are in units of the tolerance, so that the model's units cannot spoil a pivot.
        unit = jnp.where(allowed(state) > 0, allowed(state), 1)

        gain = scaled_gain(equation, time, size, state, args, unit)

        def measure(change: Vector, correction: Vector) -> Array:
            scale = allowed(state + unit * change) + jnp.finfo(state.dtype).tiny
            return jnp.max(jnp.abs(unit * correction) / scale)

        zero = jnp.zeros_like(state)
        slope, first = jax.jacfwd(lambda change: (gain(0, change),) * 2, has_aux=True)(zero)
        factors = lu_factor(lax.stop_gradient(jnp.eye(len(state)) - diagonal * slope))

        def stage(carry: tuple[Array, Vector], each: tuple[Array, ...]) -> tuple[Any, Array]:
            (gains, before), (index, mix, fraction, stretch) = carry, each
            known = (mix[:, None] * gains).sum(axis=0)
            change, unsettled = lax.custom_root(
                lambda change: change - known - diagonal * gain(fraction, change),
                stretch * before,
                lambda residual, start: _chord(residual, start, factors, measure),
                lambda linear, right: jnp.linalg.solve(jax.jacfwd(linear)(right), right),
                has_aux=True,
            )
            return (gains.at[index].set((change - known) / diagonal), change), unsettled

        gains = jnp.zeros((count, len(state)), state.dtype).at[0].set(first)
        (gains, _), unsettled = lax.scan(stage, (gains, zero), stages)
        change, error = (
            unit * (weights.astype(state.dtype)[:, None] * gains).sum(axis=0)
            for weights in (tableau.b_sol, tableau.b_error)
        )
        return state + change, jnp.where(unsettled.any(), jnp.inf, error)

    return over_lanes(one_run, time, size, state, args, floor)


def _chord(
    residual: Callable[[Vector], Vector], start: Vector, factors: Any, measure: Callable
) -> tuple[Vector, Float[Array, ""]]:
    """Newton's method with a fixed Jacobian: the root, and 1 if it was not found."""

    def iterate(loop: tuple) -> tuple:
        count, point, previous, _ = loop
        correction = lu_solve(factors, residual(point))
        size = measure(point - correction, correction)
        # The corrections still to come sum as a geometric series.
        fading = (count > 0) & (size < 1) & (size * size < _REMAINING * (previous - size))
        return count + 1, point - correction, size, fading | (size < _NEGLIGIBLE)

    begin = (0, start, jnp.zeros((), start.dtype), False)
    _, root, _, found = lax.while_loop(lambda s: (s[0] < _MAX_ITERATIONS) & ~s[3], iterate, begin)
    return root, jnp.logical_not(found).astype(start.dtype)
