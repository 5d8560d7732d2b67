"""From a model and a record to results: the path that every filter takes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.backend.runs import map_runs, shared
from jaxfilter.inference.estimate import Estimate
from jaxfilter.inference.gaussian import smooth as smoother
from jaxfilter.inference.particles.collapse import COLLAPSE
from jaxfilter.inference.recursion import (
    RUN,
    AbstractRecursion,
    Belief,
    Constants,
    Outcome,
    Step,
    run,
)
from jaxfilter.inference.timeline import Timeline, build_timeline
from jaxfilter.spec.checks import float_dtype
from jaxfilter.spec.model import Model
from jaxfilter.spec.record import AbstractRecord
from jaxfilter.spec.signal import Signal
from jaxfilter.spec.times import Times
from jaxfilter.symbolic.equations import Equations, read_model


@dataclasses.dataclass(frozen=True)
class Task:
    """What a filter is asked to do, as far as it shapes the compiled code."""

    n_inputs: int = 0
    ramps: bool = False
    """Some input is interpolated linearly."""
    signal: bool = False
    smoothing: bool = False


class Method(Protocol):
    def _recursion(self, equations: Equations, task: Task) -> AbstractRecursion: ...

    def _constants(self, equations: Equations) -> Constants: ...


class Problem(NamedTuple):
    """A filter, a model and a record, ready to run. Arrays have runs, or 1, on the first axis."""

    equations: Equations
    recursion: AbstractRecursion
    constants: Constants
    prior: tuple[Array, Array]
    timeline: Timeline
    start: Times
    batched: bool


class Result(NamedTuple):
    """With runs on the first axis. `steps` covers every node."""

    belief: Belief
    log_likelihood: Float[Array, " runs"]
    status: Int[Array, " runs"]
    failure: Times
    steps: Step | None


def prepare(
    method: Method, model: Model, data: Any, at: Times | None = None, *, smoothing: bool = False
) -> Problem:
    if not isinstance(model, Model):
        raise TypeError(f"Expected a jaxfilter.Model, got {type(model).__name__}.")
    if not isinstance(data, AbstractRecord):
        raise TypeError(
            f"Expected jaxfilter.Samples(ts, ys) or a jaxfilter.Signal, got {type(data).__name__}."
        )
    record: Any = data
    if data.times.high.dtype != float_dtype():
        raise ValueError(
            f"The data are in {data.times.high.dtype} but JAX now works in {float_dtype()}. Call "
            "jaxfilter.configure() first, before building models and data."
        )
    inputs, is_signal = data.inputs, isinstance(data, Signal)
    us = model.default_inputs if inputs is None else inputs.us
    ramps = inputs is not None and "linear" in inputs.hold
    task = Task(0 if us is None else us.shape[-1], ramps, is_signal, smoothing)
    equations, values = read_model(model, task.n_inputs, record.function if is_signal else None)
    if record.ys.shape[-1] != equations.m:
        raise ValueError(
            f"The model observes {equations.m} channels ({', '.join(equations.channel_names)}), "
            f"but ys has {record.ys.shape[-1]}: its shape is {record.ys.shape}."
        )
    prior = model.initial()
    tables = [record.ys, data.inputs and data.inputs.us]
    tables += [record.samples.ys] if is_signal and record.samples is not None else []
    counts = {len(table) for table in tables if table is not None and table.ndim == 3}
    if len(counts) > 1:
        raise ValueError(
            f"The observations and the inputs must have the same runs, got {sorted(counts)} runs."
        )
    timeline = build_timeline(data, model.default_inputs, at, angles=equations.channel_angles)
    recursion = method._recursion(equations, task)
    constants = values | method._constants(equations)
    runs = max(counts, default=1)
    numbers = {RUN: jnp.arange(runs, dtype=jnp.uint32)} if recursion.is_random else {}
    return Problem(
        equations,
        recursion,
        shared(constants) | numbers,
        shared((prior.mean.astype(float_dtype()), prior.cov.astype(float_dtype()))),
        timeline,
        data.start,
        batched=bool(counts),
    )


def solve(
    problem: Problem,
    *,
    history: bool,
    then: Callable[[Step, Equations], Step] | None = None,
    resume: Belief | None = None,
    keep_belief: bool = False,
) -> Result:
    """Run the filter from the prior, or `resume` from a belief."""
    recursion, equations = problem.recursion, problem.equations

    def kernel(args: Any, reverse: bool) -> tuple[Outcome, Step | None]:
        constants, (mean, cov), belief, nodes = args
        begin = recursion.start(mean, cov, constants) if belief is None else belief
        outcome, steps = run(recursion, begin, constants, nodes, history=history, reverse=reverse)
        if then is not None and steps is not None:
            steps = then(steps, equations)
        kept = {k: part for k, part in outcome.belief.items() if keep_belief or k == COLLAPSE}
        return outcome._replace(belief=kept), steps

    args = (problem.constants, problem.prior, resume, problem.timeline.nodes)
    outcome, steps = map_runs(kernel, args, floats_per_run=recursion.floats_per_run)
    failure = problem.timeline.failure_times(
        problem.start, outcome.status, outcome.progress, outcome.reached
    )
    return Result(outcome.belief, outcome.log_likelihood, outcome.status, failure, steps)


def single_or_batch(problem: Problem, tree: Any) -> Any:
    return tree if problem.batched else jax.tree.map(lambda array: array[0], tree)


def _reported(problem: Problem, tree: Any) -> Any:
    nodes = problem.timeline.reported
    return tree if nodes is None else jax.tree.map(lambda array: array[:, nodes], tree)


def estimate_of(problem: Problem, result: Result, times: Times) -> Estimate:
    assert result.steps is not None and result.steps.observed is not None
    steps = result.steps
    terms, nodes = steps.log_likelihood, problem.timeline.reported
    if nodes is not None:
        owner = jnp.searchsorted(nodes, jnp.arange(terms.shape[1]))
        terms = (
            jnp.zeros((len(terms), len(nodes)), terms.dtype).at[:, owner].add(terms, mode="drop")
        )
    mean, cov, observed = _reported(problem, (steps.mean, steps.cov, steps.observed))
    fields = observed._asdict() | {
        "mean": mean,
        "cov": cov,
        "log_likelihood": result.log_likelihood,
        "log_likelihood_terms": terms,
        "status": result.status,
        "_failure": result.failure,
    }
    return Estimate(
        _times=times,
        state_names=problem.equations.state_names,
        channel_names=problem.equations.channel_names,
        **single_or_batch(problem, fields),
    )


def posterior_paths(
    problem: Problem, result: Result, key: PRNGKeyArray, count: int
) -> Float[Array, "*runs count T n"]:
    assert result.steps is not None
    equations, steps = problem.equations, result.steps._replace(observed=None)

    def one_run(steps: Step, key: PRNGKeyArray) -> Array:
        normals = jax.random.normal(key, (count, *steps.mean.shape), steps.mean.dtype)
        paths = map_runs(
            lambda args, _: smoother.draw_paths(args[0], args[1], equations),
            (shared(steps), normals),
            floats_per_run=equations.n**2,
        )
        return _reported(problem, paths)

    keys = jax.random.split(key, len(steps.mean))
    return single_or_batch(problem, jax.vmap(one_run)(steps, keys))
