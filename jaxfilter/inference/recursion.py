"""The one loop over time, and what a filter supplies to it."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter.backend import linalg
from jaxfilter.inference.timeline import Node, Segment
from jaxfilter.spec.status import Status, first_failure, status_if

Belief = dict[str, Array]
"""All that a filter knows at one time, as named arrays with runs last."""

Constants = dict[str, Array]
"""The values of the parameters' symbols, and any arrays of the filter's own."""

RUN = "run"

# A gradient keeps all its intermediate values up to this many numbers in a block's beliefs;
# beyond that it keeps only the beliefs, and computes the rest again.
_KEEP_ALL_FLOATS = 200_000


class Link(NamedTuple):
    """The joint Gaussian of the states at a segment's two ends, before the sample at its end."""

    start_mean: Float[Array, "n lanes"]
    start_cov: Float[Array, "n n lanes"]
    end_mean: Float[Array, "n lanes"]
    end_cov: Float[Array, "n n lanes"]
    cross: Float[Array, "n n lanes"]
    """Cov(end, start)."""


class Prediction(NamedTuple):
    belief: Belief
    status: Int[Array, " lanes"]
    reached: Float[Array, " lanes"]
    """The part of the segment that was crossed before any failure."""
    log_likelihood: Float[Array, " lanes"] | None = None
    link: Link | None = None


class Observed(NamedTuple):
    """How an observation compared with its prediction; see `Estimate`."""

    observation_mean: Float[Array, "m lanes"]
    innovation: Float[Array, "m lanes"]
    innovation_cov: Float[Array, "m m lanes"]
    standardised_innovation: Float[Array, "m lanes"]
    rejected: Array
    diagnostics: dict[str, Array]


class Update(NamedTuple):
    belief: Belief
    status: Int[Array, " lanes"]
    log_likelihood: Float[Array, " lanes"]
    observed: Observed | None


class AbstractRecursion(abc.ABC):
    """A filter's steps for one model. It holds no traced value; arrays come in `constants`."""

    floats_per_run: int
    is_random = False
    """Whether it needs each run's number, as `constants[RUN]`, to draw independent noise."""

    @abc.abstractmethod
    def start(
        self, mean: Float[Array, "n lanes"], cov: Float[Array, "n n lanes"], constants: Constants
    ) -> Belief:
        """The belief that stands for the prior."""

    @abc.abstractmethod
    def predict(
        self, belief: Belief, constants: Constants, segment: Segment, alive: Array, reverse: bool
    ) -> Prediction:
        """Cross a segment, which may have no length. Runs not `alive` deserve no effort."""

    @abc.abstractmethod
    def update(self, belief: Belief, constants: Constants, node: Node, report: bool) -> Update:
        """Take in the node's sample, of which any part may be NaN. `report` asks for `observed`."""

    @abc.abstractmethod
    def moments(
        self, belief: Belief, constants: Constants
    ) -> tuple[Float[Array, "n lanes"], Float[Array, "n n lanes"]]:
        """The mean and covariance of the state."""


class Step(NamedTuple):
    """The history at one node."""

    mean: Float[Array, "n lanes"]
    cov: Float[Array, "n n lanes"]
    observed: Observed | None
    log_likelihood: Float[Array, " lanes"]
    link: Link | None


class Outcome(NamedTuple):
    belief: Belief
    log_likelihood: Float[Array, " lanes"]
    status: Int[Array, " lanes"]
    progress: Int[Array, " lanes"]
    """How many nodes were passed before any failure."""
    reached: Float[Array, " lanes"]
    """The part of the next segment that was crossed as well."""


def run(
    recursion: AbstractRecursion,
    belief: Belief,
    constants: Constants,
    nodes: Node,
    *,
    history: bool,
    reverse: bool,
) -> tuple[Outcome, Step | None]:
    """Predict and update at every node. A run that fails stops there, and its results are NaN."""
    lanes = linalg.lane_count(belief, constants, nodes)

    def wide(belief: Belief) -> Belief:
        return {name: linalg.widen(part, lanes) for name, part in belief.items()}

    def step(carry: tuple[Outcome, Array], node: Node) -> tuple[Any, Step | None]:
        before, lost = carry
        alive = before.status == Status.OK
        predicted = recursion.predict(before.belief, constants, node.segment, alive, reverse)
        updated = recursion.update(wide(predicted.belief), constants, node, history)
        gained = updated.log_likelihood
        if predicted.log_likelihood is not None:
            gained = gained + predicted.log_likelihood
        mean, cov = recursion.moments(updated.belief, constants)
        variances = linalg.diagonal(cov)
        broken = linalg.any_of(~jnp.isfinite(mean) | ~jnp.isfinite(variances))
        broken |= ~jnp.isfinite(gained + node.segment.span)
        status = first_failure(
            before.status, predicted.status, updated.status, status_if(broken, Status.NOT_FINITE)
        )
        ok = status == Status.OK
        # Compensated summation, which a long record needs in float32.
        addend = gained - lost
        total = before.log_likelihood + addend
        lost = lax.stop_gradient((total - before.log_likelihood) - addend)
        reached = jnp.where(alive, lax.stop_gradient(predicted.reached), before.reached)
        after = Outcome(
            wide(updated.belief), total, status, before.progress + ok.astype(jnp.int32), reached
        )
        if not history:
            return (after, lost), None
        return (after, lost), _unless_failed(
            Step(mean, cov, updated.observed, gained, predicted.link), ok
        )

    zero, none = jnp.zeros(lanes, nodes.time.dtype), jnp.zeros(lanes, jnp.int32)
    start = Outcome(wide(belief), zero, none, none, zero)
    if reverse and len(nodes.time) * lanes * recursion.floats_per_run > _KEEP_ALL_FLOATS:
        step = jax.checkpoint(step, prevent_cse=False)
    (end, _), steps = lax.scan(step, (start, zero), nodes)
    total = _unless_failed(end.log_likelihood, end.status == Status.OK)
    return end._replace(log_likelihood=total), steps


def _unless_failed(tree: Any, ok: Array) -> Any:
    """NaN for failed runs. It multiplies, so that their gradients are NaN as well."""

    def mark(array: Array) -> Array:
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return array
        factor = jnp.where(ok, 1, jnp.nan).astype(array.dtype)
        return array * factor.reshape((1,) * (array.ndim - 1) + (-1,))

    return jax.tree.map(mark, tree)
