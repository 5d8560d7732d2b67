"""Filtering one step at a time."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.filters import saved_state
from jaxfilter.inference import driver, lost
from jaxfilter.inference.checked import warn_of_collapse
from jaxfilter.inference.estimate import Estimate
from jaxfilter.inference.recursion import AbstractBelief
from jaxfilter.inference.schedule import is_rounding
from jaxfilter.solvers.fallback import with_fallback
from jaxfilter.spec.channel_laws import check_values, parts_of_sample
from jaxfilter.spec.checks import as_floats, check_finite, index_of, is_traced
from jaxfilter.spec.doses import Doses, checked_doses
from jaxfilter.spec.failures import report_failures
from jaxfilter.spec.inputs import Inputs, input_knots
from jaxfilter.spec.model import Model
from jaxfilter.spec.nans import compiled
from jaxfilter.spec.samples import Samples
from jaxfilter.spec.status import first_failure
from jaxfilter.spec.times import Times
from jaxfilter.symbolic.equations import input_count, read_model


class FilterState(eqx.Module):
    """An on-line filter at one instant, made by a filter's `start` or `restore`.

    `predict` and `update` return a new state and leave this one as it is, so a step that fails
    loses nothing. Together they give what `filter` gives on the whole record.

    Attributes:
        mean: The state's mean.
        cov: Its covariance.
        log_likelihood: The log density of all the observations so far.
        status: A `Status`, as an integer. After a failure the numbers above stay NaN.
        latest: The last step as an `Estimate` of one time, with its innovation.
    """

    _method: Any
    _model: Model
    _instant: Times
    _inputs: Inputs | None
    _belief: AbstractBelief
    _misfit: Float[Array, " m"]
    """The sums by which `lost` tells that the filter is lost."""
    _after_sample: Bool[Array, ""]
    """Whether a sample was taken at this instant, so that events at "samples" are still due."""
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    latest: Estimate

    @property
    def time(self) -> Float[Array | np.ndarray, ""]:
        """The time that the state has reached."""
        return self._instant.values

    @property
    def std(self) -> Float[Array, " n"]:
        """The standard deviation of each state."""
        return jnp.sqrt(jnp.maximum(jnp.diagonal(self.cov), 0))

    def predict(
        self, t: Any, *, inputs: Any = None, doses: Doses | None = None, throw: bool = True
    ) -> "FilterState":
        """Move on to time `t`. For a discrete model, any later time is one step.

        `inputs` is a vector that holds from the present time, or an `Inputs`. Without it, the
        last inputs given go on applying. `doses` are those from the present time to just before
        `t`: like an event, a dose at `t` itself follows the sample there, in the next `predict`.
        """
        until = _instant(t, "t")
        if not is_traced((until, self._instant)) and float(until.values) < float(self.time):
            raise ValueError(
                f"The filter is at t = {float(self.time):.15g} and cannot go back to "
                f"{float(until.values):.15g}."
            )
        missing = np.full(len(self.latest.channel_names), np.nan)
        _check_doses(doses, self._instant, until)
        return self._step(until, missing, inputs, throw, doses=doses)

    def update(
        self,
        y: Any,
        *,
        inputs: Any = None,
        censored: Any = None,
        sd: Any = None,
        throw: bool = True,
    ) -> "FilterState":
        """Take in a sample at the present time.

        `y` has a value for each channel, NaN where there is none, or is a dictionary of the
        channels that reported. `censored` and `sd` are given likewise, and are as in `Samples`.
        `inputs` is as for `predict`.
        """
        names = self.latest.channel_names
        y, censored, sd = (_by_channel(values, names) for values in (y, censored, sd))
        y = as_floats(y, "y")
        if y.ndim > 1 or y.size != len(names):
            raise ValueError(f"y must have shape ({len(names)},), for {names}, got {y.shape}.")
        check_finite(y, "y", nan_is_missing=True)
        parts = parts_of_sample(y, censored, sd)
        if throw and self._model.noise:
            check_values(self._model, y.reshape(-1), parts[0])
        state = self._step(self._instant, y, inputs, throw, is_sample=True, parts=parts)
        if throw:
            lost.warn_if_newly_lost(self._misfit, state._misfit, state.latest)
        return state

    def save(self, path: str | os.PathLike) -> None:
        """Write this state to a file, whole or not at all. The model is not part of it."""
        if is_traced(self) or self.mean.ndim != 1:
            raise ValueError("Only one run's state can be saved, and only outside jit and vmap.")
        belief = saved_state.arrays_of(self._belief)
        so_far: Any = (self.time, self.log_likelihood, self.status, self._inputs, belief)
        if any(event.kind == "samples" for event in self._model.events):
            so_far = (*so_far, self._after_sample)
        saved_state.write(path, saved_state.Saved(_identity(self), *so_far))

    def _step(
        self,
        until: Times,
        y: Any,
        inputs: Any,
        throw: bool,
        doses: Doses | None = None,
        is_sample: bool = False,
        parts: tuple[Any, Any] = (None, None),
    ) -> "FilterState":
        inputs = self._inputs if inputs is None else _as_inputs(inputs, self._instant)
        if inputs is not None and len(inputs.times) + ("linear" in inputs.hold) > 1:
            input_knots(inputs, self._instant, until[None], ())
        after_sample = np.True_ if is_sample else self._after_sample
        so_far = (self._belief, self.log_likelihood, self.status, after_sample)
        y = as_floats(y, "y")
        given = (self._model, self._instant, until, y, inputs, doses, *so_far)
        state, collapse = with_fallback(
            lambda method: _advance(method, *given, parts, self._misfit),
            self._method,
            self._model,
            times=(self._instant, until),
            status_of=lambda result: result[0].latest.status,
        )
        if is_traced(state):
            # The carry of a user's loop must keep its structure.
            state = dataclasses.replace(state, _method=self._method)
        return _checked(state, collapse, throw)


def start(method: Any, model: Model, t0: Any, inputs: Any) -> FilterState:
    return _checked(_begin(method, model, t0, inputs), None, True)


def restore(method: Any, model: Model, path: str | os.PathLike) -> FilterState:
    saved = saved_state.read(path)
    fresh = _begin(method, model, saved.time, saved.inputs)
    for key, expected in _identity(fresh).items():
        stored = saved.identity.get(key)
        if stored != expected and not (key == "centre" and _is_same_point(stored, expected)):
            raise ValueError(f"{path} was saved with {key} = {stored}, not {expected}.")
    belief = saved_state.belief_of(saved.belief, fresh._belief, path)
    total, status = as_floats(saved.log_likelihood, "saved"), jnp.asarray(saved.status, jnp.int32)
    so_far = {"_belief": belief, "_after_sample": jnp.asarray(bool(saved.after_sample))}
    state = dataclasses.replace(fresh, log_likelihood=total, status=status, **so_far)
    return state.predict(state._instant, throw=False)


def _begin(method: Any, model: Model, t0: Any, inputs: Any) -> FilterState:
    instant = _instant(t0, "t0")
    inputs = None if inputs is None else _as_inputs(inputs, instant)
    input_knots(inputs, instant, instant[None], ())
    if isinstance(model, Model):
        # A prior that the model computes can be checked only outside compiled code.
        model.initial()
    so_far = (None, jnp.zeros(()), jnp.zeros((), jnp.int32), np.False_)
    return _advance(method, model, instant, instant, None, inputs, None, *so_far)[0]


def _identity(state: FilterState) -> dict[str, Any]:
    states, centre = state.latest.state_names, getattr(state._method, "centre", None)
    return {
        "filter": type(state._method).__name__,
        "states": list(states),
        "channels": list(state.latest.channel_names),
        # Carleman's monomials mean something else about another point.
        "centre": None if centre is None else np.broadcast_to(centre, len(states)).tolist(),
    }


def _is_same_point(a: Any, b: Any) -> bool:
    """In either precision."""
    return None not in (a, b) and np.array_equal(np.float32(a), np.float32(b))


def _by_channel(values: Any, names: tuple[str, ...]) -> Any:
    if not isinstance(values, Mapping):
        return values
    given = {index_of(key, names, "channel"): value for key, value in values.items()}
    return [given.get(index, np.nan) for index in range(len(names))]


def _instant(t: Any, name: str) -> Times:
    instant = Times.of(t, name)
    if instant.high.ndim != 0:
        raise ValueError(f"{name} must be a single time, got shape {instant.high.shape}.")
    return instant


def _check_doses(doses: Doses | None, since: Times, until: Times) -> None:
    """A dose that this step would not reach would be lost."""
    if (doses := checked_doses(doses, since, ())) is None:
        return
    if doses.amounts.ndim != 2:
        raise ValueError(f"An on-line filter takes one run's doses, got {doses.amounts.shape}.")
    if is_traced((doses.times, until)):
        return
    with jax.ensure_compile_time_eval():
        late = np.asarray((doses.times - until >= 0) | is_rounding(doses.times, until))
    if doses.durations is not None and not is_traced(doses):
        ends, end = np.asarray(doses.ts) + np.asarray(doses.durations), float(until.values)
        if (ends - end > 1e-6 * np.asarray(doses.durations) + 4 * np.spacing(abs(end))).any():
            raise ValueError(
                f"An infusion goes on past this step's end, t = {end:.15g}. Give each step its own "
                "part of it."
            )
    if late.any():
        raise ValueError(
            f"A step to t = {float(until.values):.15g} does not reach the dose at "
            f"{np.asarray(doses.ts)[late][0]:.15g}. Pass it to the predict that leaves that time, "
            "or crosses it."
        )


def _as_inputs(inputs: Any, since: Times) -> Inputs:
    if not isinstance(inputs, Inputs):
        inputs = Inputs(since[None], as_floats(inputs, "inputs").reshape(1, -1))
    if inputs.us.ndim != 2:
        raise ValueError(f"An on-line filter takes one run's inputs, got shape {inputs.us.shape}.")
    return inputs


def _checked(state: FilterState, collapse: Array | None, throw: bool) -> FilterState:
    if throw and not is_traced(state) and np.asarray(state.status).any():
        report_failures(state.status, np.fmin(state.latest.failure_time, state.time), state)
    if throw:
        warn_of_collapse(collapse, stacklevel=4)
    return state


@compiled
def _advance(
    method: Any,
    model: Model,
    since: Times,
    until: Times,
    y: Float[Array, " m"] | None,
    inputs: Inputs | None,
    doses: Doses | None,
    belief: AbstractBelief | None,
    log_likelihood: Array,
    status: Array,
    after_sample: Bool[Any, ""],
    parts: tuple[Any, Any] = (None, None),
    misfit: Any = 0.0,
) -> tuple[FilterState, Array | None]:
    """The state at `until`, and the time at which any particles' weights collapsed."""
    if y is None:
        equations, _ = read_model(model, input_count(model, inputs))
        y = jnp.full(equations.m, jnp.nan)
    y, censored, sd = (None if row is None else row.reshape(1, -1) for row in (y, *parts))
    data = Samples(until[None], y, inputs=inputs, t0=since, doses=doses, censored=censored, sd=sd)
    problem = driver.prepare(method, model, data, after_sample=after_sample, resumable=True)
    result = driver.solve(problem, history=True, resume=belief, keep_belief=True)
    latest = driver.estimate_of(problem, result, data.times)
    if not problem.equations.laws:
        # A state keeps one structure, whether or not its last sample was censored.
        latest = dataclasses.replace(latest, _predictive=None)
    status = first_failure(status, latest.status)
    # A belief can look sound after a failure, so the status keeps the results NaN.
    sound = jnp.where(status == 0, 1, jnp.nan).astype(latest.mean.dtype)
    state = FilterState(
        _method=method,
        _model=model,
        _instant=until,
        _inputs=inputs,
        _belief=result.end.belief,
        _misfit=lost.next_sums(misfit, latest),
        _after_sample=after_sample & (until - since == 0),
        mean=latest.mean[0] * sound,
        cov=latest.cov[0] * sound,
        log_likelihood=log_likelihood + latest.log_likelihood,
        status=status,
        latest=latest,
    )
    return state, driver.single_or_batch(problem, result.end.collapse)
