"""One step of a diffrax solver, with its own size for each run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.symbolic.evaluate import over_lanes

State = Float[Array, "size lanes"]
Lanes = Float[Array, " lanes"]
Rate = Callable[[Lanes, State, Any], State]

# The share of a step's tolerance that an implicit stage may use.
_NEWTON_SHARE = 0.1


def explicit_tableau(solver: diffrax.AbstractSolver) -> diffrax.ButcherTableau | None:
    tableau = getattr(solver, "tableau", None)
    is_plain = isinstance(solver, diffrax.AbstractERK) and isinstance(
        tableau, diffrax.ButcherTableau
    )
    return tableau if is_plain else None


def explicit_step(
    tableau: diffrax.ButcherTableau,
    rate: Rate,
    time: Lanes,
    size: Lanes,
    state: State,
    args: Any,
    *,
    with_error: bool,
) -> tuple[State, State | None]:
    """An explicit Runge-Kutta step from the solver's tableau.

    This gives what `solver.step` gives, but in half the time: it has no matrix product, and
    leaves out a last stage that only the error estimate needs.
    """
    weights = np.asarray(tableau.b_sol)
    count = len(weights) if with_error else int(np.flatnonzero(weights)[-1]) + 1
    # Row i makes the point of stage i + 1, and the last row makes the solution.
    mixes = np.zeros((count, count))
    for i, row in enumerate(tableau.a_lower[: count - 1]):
        mixes[i, : i + 1] = row
    mixes[-1] = weights[:count]
    offsets = np.concatenate([[0.0], tableau.c])[:count]
    rate = jax.checkpoint(rate, prevent_cse=False)

    def mixed(mix: Any, rates: Array, used: Any) -> State:
        terms = [mix[j] * rates[j] for j in np.flatnonzero(used)]
        return size * sum(terms[1:], terms[0])

    def stage(carry: tuple[State, Array], each: tuple[Array, ...]) -> tuple[Any, None]:
        point, rates = carry
        index, offset, mix = each
        latest = rate(time + offset * size, point, args)
        rates = lax.dynamic_update_index_in_dim(rates, latest, index, 0)
        return (state + mixed(mix, rates, mixes.any(axis=0)), rates), None

    each = (np.arange(count), offsets.astype(state.dtype), mixes.astype(state.dtype))
    (new, rates), _ = lax.scan(stage, (state, jnp.zeros((count, *state.shape), state.dtype)), each)
    if not with_error:
        return new, None
    return new, mixed(tableau.b_error.astype(state.dtype), rates, tableau.b_error)


def solver_step(
    solver: diffrax.AbstractSolver,
    rate: Rate,
    time: Lanes,
    size: Lanes,
    state: State,
    args: Any,
    *,
    tolerance: State,
    rtol: float,
    reverse: bool,
) -> tuple[State, State]:
    """A step of any other solver, run by run, so that an implicit one never couples the runs."""
    if isinstance(solver, diffrax.AbstractRungeKutta):
        solver = dataclasses.replace(solver, scan_kind="bounded" if reverse else "lax")

    def one_run(time: Array, size: Array, state: Array, args: Any, tolerance: Array) -> Any:
        # The unknown is the change over the step, in units of its tolerance where that is known.
        # Newton's iteration is then well scaled whatever the model's units.
        def field(fraction: Any, change: Array, _: None) -> Array:
            point = (time + fraction * size, state + unit * change, args)
            return size * rate(*jax.tree.map(lambda a: a[..., None], point))[..., 0] / unit

        unit = lax.stop_gradient(jnp.where(tolerance > 0, tolerance, 1))
        own = solver
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            atol = jnp.where(tolerance > 0, _NEWTON_SHARE, jnp.inf).astype(state.dtype)
            finder = diffrax.VeryChord(rtol=rtol, atol=atol)  # pyright: ignore[reportArgumentType]
            own = eqx.tree_at(lambda s: s.root_finder, solver, finder)
        term, zero = diffrax.ODETerm(field), jnp.zeros_like(state)
        span = (jnp.zeros((), state.dtype), jnp.ones((), state.dtype))
        start = own.init(term, *span, zero, None)
        change, error, _, _, result = own.step(term, *span, zero, None, start, False)
        error = zero if error is None else error
        return state + unit * change, jnp.where(diffrax.is_okay(result), unit * error, jnp.inf)

    return over_lanes(one_run, time, size, state, args, tolerance)
