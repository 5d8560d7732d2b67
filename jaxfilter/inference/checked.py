"""Telling users of bad covariances, failed runs and collapsed weights, after a compiled call."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.inference import driver
from jaxfilter.spec.checks import check_covariance, check_finite, is_traced
from jaxfilter.spec.failures import FilterWarning, report_failures
from jaxfilter.spec.messages import Diagnosis, Instant, Message, Option
from jaxfilter.spec.times import Times
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.evaluate import Evaluator

_NOISE_COV = Option("Model", "noise_cov", text="noise_cov")


class Answer(NamedTuple):
    """A result, and what is needed to judge it once it is concrete."""

    value: Any
    status: Array
    failure: Times
    prior: tuple[Array, Array]
    noise_cov: Float[Array, "m m"]
    noiseless: Bool[Array, " m"]
    """The channels of a signal that have no noise."""
    collapse: Array | None


def answer(problem: driver.Problem, result: driver.Result, value: Any) -> Answer:
    mean, cov = (part[0] for part in problem.prior)
    nodes = problem.timeline.nodes
    first = {name: value[:, 0] for name, value in nodes.symbols().items()}
    symbols = problem.constants | first | {graph.STATE: mean[None]}
    evaluate = Evaluator({name: value[0][..., None] for name, value in symbols.items()})
    noise_cov, piece = evaluate(problem.equations.noise_cov)[..., 0], nodes.segment.signal
    noiseless = jnp.diagonal(noise_cov) == 0
    noiseless &= piece is not None and ~jnp.isnan(piece.rate).all(axis=(0, 1))
    status, failure, collapse = driver.single_or_batch(
        problem, (result.end.status, result.failure, result.end.collapse)
    )
    noise_cov = jnp.nan_to_num(noise_cov)
    return Answer(value, status, failure, (mean, cov), noise_cov, noiseless, collapse)


def checked(answer: Answer, throw: bool) -> Any:
    """The answer's value. Covariances that the model computes can be checked only here."""
    if throw and not is_traced(answer.status):
        check_finite(answer.prior[0], "The prior's mean")
        check_covariance(answer.prior[1], "The prior's covariance")
        check_covariance(answer.noise_cov, _NOISE_COV)
        if np.asarray(answer.status).any():
            if (noiseless := np.flatnonzero(answer.noiseless)).size:
                text = "A Signal needs noise, but {} is zero for channel {}."
                raise ValueError(Message(text, _NOISE_COV, noiseless[0]))
            when = np.full(answer.status.shape, np.nan)
            when = when if is_traced(answer.failure) else answer.failure.values
            report_failures(answer.status, when, answer.value)
        warn_of_collapse(answer.collapse, stacklevel=3)
    return answer.value


def warn_of_collapse(collapse: Float[Array, "*runs"] | None, *, stacklevel: int) -> None:
    if collapse is None or is_traced(collapse):
        return
    times: Any = np.atleast_1d(collapse)
    runs = np.flatnonzero(np.isfinite(times))
    if not len(runs):
        return
    which = f"in {len(runs)} of {len(times)} runs, first in run {runs[0]} " if collapse.ndim else ""
    cause = Message(
        "One particle took nearly all the weight {}at {}, so the estimate and the log-likelihood "
        "are unreliable. The sample was far more precise than its prediction, or far from it.",
        which,
        Instant(float(times[runs[0]])),
    )
    remedy = (
        "Use more particles, or a Gaussian or ensemble filter; see the estimate's "
        "effective_sample_size."
    )
    warnings.warn(Diagnosis(cause, remedy), FilterWarning, stacklevel=stacklevel + 1)
