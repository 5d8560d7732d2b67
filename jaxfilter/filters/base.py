"""The methods that all filters share."""

import abc
import numbers
import os
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.filters import online
from jaxfilter.inference import driver
from jaxfilter.inference.driver import Task
from jaxfilter.inference.estimate import Estimate
from jaxfilter.inference.gaussian import smooth as smoother
from jaxfilter.inference.particles.collapse import COLLAPSE, warn_of_collapse
from jaxfilter.inference.recursion import AbstractRecursion, Constants
from jaxfilter.spec.checks import check_covariance, check_finite, is_traced
from jaxfilter.spec.failures import report_failures
from jaxfilter.spec.inputs import Inputs, input_knots
from jaxfilter.spec.model import Model
from jaxfilter.spec.record import AbstractRecord
from jaxfilter.spec.times import Times
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.equations import Equations
from jaxfilter.symbolic.evaluate import Evaluator


class AbstractFilter(eqx.Module):
    """What every filter can do.

    Each method takes one run or a batch, and works under `jit`, `vmap` and differentiation.
    Outside those, a failed run raises `FilterError`, and failures in a batch give a
    `FilterWarning`; `throw=False` leaves them to the result's status and NaN.

    This class and `AbstractGaussianFilter` are for annotations and `isinstance`.
    """

    @abc.abstractmethod
    def _recursion(self, equations: Equations, task: Task) -> AbstractRecursion:
        """The steps for this model, or an error if it cannot be done."""

    def _constants(self, equations: Equations) -> Constants:
        """The filter's own arrays, which its steps receive by name."""
        return {}

    def filter(
        self, model: Model, data: AbstractRecord, *, at: Any = None, throw: bool = True
    ) -> Estimate:
        """The state at each time, given the observations up to then.

        Results are at the record's times, or at the non-decreasing times `at`.
        """
        return _checked(_estimate(self, model, *_asking(data, at), smoothing=False), throw)

    def log_likelihood(
        self, model: Model, data: AbstractRecord, *, throw: bool = True
    ) -> Float[Array, "*runs"]:
        """The log density of the record under the model, computed without storing a history."""
        return _checked(_log_likelihood(self, model, data), throw)

    def smooth(
        self, model: Model, data: AbstractRecord, *, at: Any = None, throw: bool = True
    ) -> Estimate:
        """The state at each time, or at the times `at`, given the whole record.

        Only `mean` and `cov` differ from what `filter` returns.
        """
        return _checked(_estimate(self, model, *_asking(data, at), smoothing=True), throw)

    def forecast(
        self,
        model: Model,
        data: AbstractRecord,
        ts: Any,
        *,
        inputs: Inputs | None = None,
        throw: bool = True,
    ) -> Estimate:
        """The state and the observations at times `ts`, from the end of the record on.

        The record's inputs must reach that far, or be replaced by `inputs` that cover both the
        record and the forecast.
        """
        if isinstance(inputs, Inputs) and isinstance(data, AbstractRecord):
            _check_replacement(inputs, data)
        data, times = _asking(data, ts, inputs)
        if times is None:
            raise TypeError(
                "forecast needs a record, such as jaxfilter.Samples(ts, ys), and the times ahead, "
                f"got {type(data).__name__} and {type(ts).__name__}."
            )
        if not is_traced((times, data.times)):
            first, end = np.asarray(times.values)[0], np.asarray(data.ts)[-1]
            if first < end:
                raise ValueError(
                    f"A forecast begins at or after the record's end, {end:.15g}, got "
                    f"{first:.15g}. For earlier times use filter(..., at=ts) or smooth(..., at=ts)."
                )
        return _checked(_estimate(self, model, data, times, smoothing=False), throw)

    def sample_paths(
        self,
        model: Model,
        data: AbstractRecord,
        *,
        key: PRNGKeyArray,
        paths: int,
        at: Any = None,
        throw: bool = True,
    ) -> Float[Array, "*runs paths T n"]:
        """Whole trajectories drawn from the smoother's posterior."""
        if not isinstance(paths, numbers.Integral) or paths < 1:
            raise ValueError(f"paths must be a positive integer, got {paths!r}.")
        return _checked(_paths(self, model, *_asking(data, at), key, int(paths)), throw)

    def start(self, model: Model, *, t0: Any = 0.0, inputs: Any = None) -> online.FilterState:
        """Begin filtering on line, with the model's prior at time `t0`.

        A model with inputs needs their first values, as a vector or as `Inputs`.
        """
        return online.start(self, model, t0, inputs)

    def restore(self, model: Model, path: str | os.PathLike) -> online.FilterState:
        """Go on from a state that `FilterState.save` wrote with this kind of filter."""
        return online.restore(self, model, path)


class _Answer(NamedTuple):
    """A result, and what is needed to judge it once it is concrete."""

    value: Any
    status: Array
    failure: Times
    prior: tuple[Array, Array]
    noise_cov: Array
    noiseless: Array
    """The channels of a signal that have no noise."""
    collapse: Array | None


def _check_replacement(inputs: Inputs, data: AbstractRecord) -> None:
    if is_traced((inputs.times, data.times, data.start)):
        return
    first, end = np.asarray(inputs.ts)[0], np.asarray(data.ts)[-1]
    if first >= end > float(data.t0):
        raise ValueError(
            f"A forecast's inputs replace the record's, so they must cover the record too, from "
            f"{float(data.t0):.15g}, but they begin at {first:.15g}. Put the past inputs before "
            "the planned ones."
        )


def _asking(data: Any, at: Any, inputs: Inputs | None = None) -> tuple[Any, Times | None]:
    """The record with the knots that its inputs have up to the last of `at`."""
    if at is None or not isinstance(data, AbstractRecord):
        return data, None
    times = Times.grid(
        at if isinstance(at, list | tuple) or np.ndim(at) else [at], "The requested times"
    )
    if not is_traced((times, data.start)) and np.asarray(times.values)[0] < float(data.t0):
        raise ValueError(
            f"The requested times must not precede the prior, at {float(data.t0):.15g}, got "
            f"{np.asarray(times.values)[0]:.15g}."
        )
    inputs = data.inputs if inputs is None else inputs
    knots = input_knots(inputs, data.start, Times.join([data.times, times]), ())
    parts = (inputs, knots)
    return eqx.tree_at(
        lambda d: (d.inputs, d.knots), data, parts, is_leaf=lambda x: x is None
    ), times


def _answer(problem: driver.Problem, result: driver.Result, value: Any) -> _Answer:
    mean, cov = (part[0] for part in problem.prior)
    nodes = problem.timeline.nodes
    first = {name: value[:, 0] for name, value in nodes.symbols().items()}
    symbols = problem.constants | first | {graph.STATE: mean[None]}
    noise_cov = Evaluator({name: value[0][..., None] for name, value in symbols.items()})(
        problem.equations.noise_cov
    )[..., 0]
    status, failure, collapse = driver.single_or_batch(
        problem, (result.status, result.failure, result.belief.get(COLLAPSE))
    )
    noiseless = jnp.diagonal(noise_cov) == 0
    piece = nodes.segment.signal
    noiseless &= piece is not None and ~jnp.isnan(piece.rate).all(axis=(0, 1))
    noise_cov = jnp.nan_to_num(noise_cov)
    return _Answer(value, status, failure, (mean, cov), noise_cov, noiseless, collapse)


def _checked(answer: _Answer, throw: bool) -> Any:
    """Covariances that the model computes can be checked only here, after the compiled call."""
    if throw and not is_traced(answer.status):
        check_finite(answer.prior[0], "The prior's mean")
        check_covariance(answer.prior[1], "The prior's covariance")
        check_covariance(answer.noise_cov, "noise_cov")
        if np.asarray(answer.status).any():
            if (noiseless := np.flatnonzero(answer.noiseless)).size:
                raise ValueError(
                    f"A Signal needs noise, but noise_cov is zero for channel {noiseless[0]}."
                )
            when = np.full(answer.status.shape, np.nan)
            when = when if is_traced(answer.failure) else answer.failure.values
            report_failures(answer.status, when, answer.value)
        warn_of_collapse(answer.collapse, stacklevel=3)
    return answer.value


@eqx.filter_jit
def _log_likelihood(method: AbstractFilter, model: Model, data: AbstractRecord) -> _Answer:
    problem = driver.prepare(method, model, data)
    result = driver.solve(problem, history=False)
    return _answer(problem, result, driver.single_or_batch(problem, result.log_likelihood))


@eqx.filter_jit
def _estimate(
    method: AbstractFilter, model: Model, data: AbstractRecord, at: Times | None, smoothing: bool
) -> _Answer:
    problem = driver.prepare(method, model, data, at, smoothing=smoothing)
    result = driver.solve(problem, history=True, then=smoother.smooth if smoothing else None)
    return _answer(problem, result, driver.estimate_of(problem, result, at or data.times))


@eqx.filter_jit
def _paths(
    method: AbstractFilter,
    model: Model,
    data: AbstractRecord,
    at: Times | None,
    key: PRNGKeyArray,
    count: int,
) -> _Answer:
    problem = driver.prepare(method, model, data, at, smoothing=True)
    result = driver.solve(problem, history=True)
    return _answer(problem, result, driver.posterior_paths(problem, result, key, count))
