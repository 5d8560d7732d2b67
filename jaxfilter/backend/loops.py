"""A loop that ends when the data say so, and can still be differentiated backwards."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import select

Attempt = Callable[[Any, Any, Any], tuple[Any, Bool[Array, " lanes"], Any]]


def attempt_until(
    pending: Callable[[Any], Bool[Array, " lanes"]],
    attempt: Attempt,
    state: Any,
    control: Any,
    args: Any,
    *,
    limit: int,
    reverse: bool,
    forwards: Attempt | None = None,
) -> tuple[Any, Any]:
    """Repeat `attempt` while any run is `pending(control)`, at most `limit` times.

    `attempt(state, control, args)` returns a new state, the runs that keep it, and a new
    control. Derivatives pass through `state` and `args` only, and never through an attempt that
    was discarded. All arrays have runs last, and `attempt` closes over no traced value.

    If `attempt` holds such a loop itself, `forwards` is the same with `reverse=False`. A second
    derivative goes forwards through the passes that only recompute, which JAX otherwise refuses.
    """

    def advance(carry: tuple[Any, Any], args: Any) -> tuple[Any, Any]:
        new, keep, control = (forwards or attempt)(*carry, args)
        return select(keep, new, carry[0]), lax.stop_gradient(control)

    def forward(state: Any, control: Any, args: Any) -> tuple[Any, tuple[Any, Any]]:
        return lax.while_loop(
            lambda loop: (loop[0] < limit) & pending(loop[1][1]).any(),
            lambda loop: (loop[0] + 1, advance(loop[1], args)),
            (np.int32(0), (state, control)),
        )

    control = lax.stop_gradient(control)
    if not reverse:
        return forward(state, control, args)[1]

    def forward_and_remember(*primals: Any) -> tuple[Any, Any]:
        state, control, args = jax.tree.map(lambda primal: primal.value, primals)
        count, result = forward(state, control, args)
        moving, fixed = eqx.partition(args, jax.tree.map(lambda p: p.perturbed, primals[2]))
        return result, (count, (state, control), moving, fixed)

    def backward(remembered: Any, weights: Any) -> tuple[Any, None, Any]:
        count, start, moving, fixed = remembered
        return _retrace(attempt, advance, limit, count, start, moving, fixed, weights[0])

    loop = jax.custom_vjp(lambda *primals: forward(*primals)[1])
    loop.defvjp(forward_and_remember, backward, symbolic_zeros=True)
    state, control = loop(state, control, args)
    return state, lax.stop_gradient(control)


def _retrace(
    attempt: Attempt,
    advance: Callable,
    limit: int,
    count: Array,
    start: tuple[Any, Any],
    moving: Any,
    fixed: Any,
    weights: Any,
) -> tuple[Any, None, Any]:
    """Go back through `count` attempts, recomputing each from a few checkpoints.

    Attempt k is kept in the slot numbered by its count of binary ones. The slots then hold every
    leading part of the newest index, so memory is logarithmic and so is the cost of each step.
    """
    args, lanes = eqx.combine(moving, fixed), linalg.lane_count(start)
    wide = jax.tree.map(lambda arg: linalg.widen(arg, lanes), moving)

    def load(slots: Any, index: Array) -> Any:
        return jax.tree.map(lambda s: linalg.rows(s, lax.population_count(index)), slots)

    def store_next(index: Array, slots: Any) -> Any:
        slot = lax.population_count(index + 1)
        carry = advance(load(slots, index), args)
        return jax.tree.map(
            lambda s, c: lax.dynamic_update_index_in_dim(s, c, slot, 0), slots, carry
        )

    def step_back(loop: Any) -> Any:
        index, known, slots, weights, totals = loop
        slots = lax.fori_loop(known, index, store_next, slots)
        state, control = load(slots, index)
        _, pull, keep = jax.vjp(
            lambda state, moving: attempt(state, control, eqx.combine(moving, fixed))[:2],
            state,
            wide,
            has_aux=True,
        )
        earlier, gradients = pull(weights)
        totals = select(keep, jax.tree.map(jnp.add, totals, gradients), totals)
        return index - 1, index & (index - 1), slots, select(keep, earlier, weights), totals

    weights = jax.tree.map(
        lambda w, like: jnp.zeros_like(like) if isinstance(w, SymbolicZero) else w,
        weights,
        start[0],
    )
    slots = jax.tree.map(lambda a: jnp.broadcast_to(a, (limit.bit_length(), *a.shape)), start)
    loop = (count - 1, np.int32(0), slots, weights, jax.tree.map(jnp.zeros_like, wide))
    *_, weights, totals = lax.while_loop(lambda loop: loop[0] >= 0, step_back, loop)

    def narrowed(total: Array, arg: Array) -> Array:
        return total if total.shape == arg.shape else total.sum(axis=-1, keepdims=True)

    return weights, None, jax.tree.map(narrowed, totals, moving)
