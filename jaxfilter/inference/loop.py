"""The one loop over time: predict to each node, and update there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import Lanes, widened
from jaxfilter.backend.runs import within_memory
from jaxfilter.inference.recursion import AbstractRecursion, Constants, Innovations, Transition
from jaxfilter.inference.timeline import Node
from jaxfilter.spec.status import Status, first_failure, status_if


class History(NamedTuple):
    """What is kept of each node."""

    mean: Float[Array, "*nodes n lanes"]
    cov: Float[Array, "*nodes n n lanes"]
    innovations: Innovations | None
    log_likelihood: Float[Array, "*nodes lanes"]
    transition: Transition | None
    belief: Any = None
    """Kept only on request."""


class Progress(NamedTuple):
    """Where each run stands."""

    belief: Any
    log_likelihood: Lanes
    status: Int[Array, " lanes"]
    passed: Int[Array, " lanes"]
    """How many nodes were passed before any failure."""
    reached: Lanes
    """The part of the next segment that was crossed as well."""
    collapse: Lanes | None
    """When a particle filter's weights first collapsed; infinite if they never did."""


def run(
    recursion: AbstractRecursion,
    belief: Any,
    constants: Constants,
    nodes: Node,
    *,
    history: bool,
    reverse: bool,
    beliefs: bool = False,
) -> tuple[Progress, History | None]:
    """Filter through the nodes. A run that fails stops there, and its results are NaN."""
    lanes = linalg.lane_count(belief, constants, nodes)
    zero, none = jnp.zeros(lanes, nodes.time.dtype), jnp.zeros(lanes, jnp.int32)

    def step(carry: tuple[Progress, Array], node: Node) -> tuple[Any, History | None]:
        before, compensation = carry
        alive = before.status == Status.OK
        predicted = recursion.predict(before.belief, constants, node.segment, alive, reverse)
        updated = recursion.update(widened(predicted.belief, zero), constants, node, history)
        term = updated.log_likelihood
        if predicted.log_likelihood is not None:
            term = term + predicted.log_likelihood

        mean, cov = recursion.moments(updated.belief, constants)
        variances = linalg.diagonal(cov)
        is_bad = jnp.isnan(variances) if recursion.has_unknown_start else ~jnp.isfinite(variances)
        broken = linalg.any_of(~jnp.isfinite(mean) | is_bad)
        broken |= ~jnp.isfinite(term + node.segment.span)
        status = first_failure(
            before.status, predicted.status, updated.status, status_if(broken, Status.NOT_FINITE)
        )
        ok, collapse = status == Status.OK, before.collapse
        if collapse is not None and updated.collapsed is not None:
            now = lax.stop_gradient(jnp.where(updated.collapsed, node.time, jnp.inf))
            collapse = jnp.minimum(collapse, now)
        # Kahan's compensated summation, which a long record needs in float32.
        addend = term - compensation
        total = before.log_likelihood + addend
        compensation = lax.stop_gradient((total - before.log_likelihood) - addend)
        passed = before.passed + ok.astype(jnp.int32)
        reached = jnp.where(alive, lax.stop_gradient(predicted.reached), before.reached)
        after = Progress(widened(updated.belief, zero), total, status, passed, reached, collapse)
        kept = History(mean, cov, updated.innovations, term, predicted.transition)
        kept = kept._replace(belief=after.belief if beliefs else None)
        return (after, compensation), unless_failed(kept, ok) if history else None

    never = zero + jnp.inf if recursion.may_collapse else None
    start = Progress(widened(belief, zero), zero, none, none, zero, never)
    if reverse:
        step = within_memory(step, len(nodes.time) * lanes * recursion.floats_per_run)
    (end, _), kept = lax.scan(step, (start, zero), nodes)
    total = unless_failed(end.log_likelihood, end.status == Status.OK)
    return end._replace(log_likelihood=total), kept


def unless_failed(tree: Any, ok: Array) -> Any:
    """NaN for failed runs. It multiplies, so that their gradients are NaN as well."""

    def marked(array: Array) -> Array:
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return array
        factor = jnp.where(ok, 1, jnp.nan).astype(array.dtype)
        return array * factor.reshape((1,) * (array.ndim - 1) + (-1,))

    return jax.tree.map(marked, tree)
