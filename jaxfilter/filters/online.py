"""Filtering one step at a time."""

import os
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.engine import driver
from jaxfilter.engine.estimate import Estimate
from jaxfilter.engine.recursion import Belief
from jaxfilter.engine.status import first_failure, report_failures
from jaxfilter.filters import saved_state
from jaxfilter.spec.checks import as_floats, check_finite, index_of, is_traced
from jaxfilter.spec.inputs import Inputs
from jaxfilter.spec.model import Model
from jaxfilter.spec.samples import Samples
from jaxfilter.spec.times import Times
from jaxfilter.symbolic.equations import read_model


class FilterState(eqx.Module):
    """An on-line filter at one instant, made by a filter's `start` or `restore`.

    `predict` and `update` return a new state and leave this one as it is, so a step that fails
    loses nothing. Together they give what `filter` gives on the whole record.

    Attributes:
        mean: The state's mean.
        cov: Its covariance.
        log_likelihood: The log density of all the observations so far.
        status: A `Status`, as an integer.
        latest: The last step as an `Estimate` of one time, with its innovation.
    """

    method: Any
    model: Model
    instant: Times
    inputs: Inputs | None
    belief: Belief
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    latest: Estimate

    @property
    def time(self) -> Float[Array | np.ndarray, ""]:
        """The time that the state has reached."""
        return self.instant.values

    @property
    def std(self) -> Float[Array, " n"]:
        """The standard deviation of each state."""
        return jnp.sqrt(jnp.maximum(jnp.diagonal(self.cov), 0))

    def predict(self, t: Any, inputs: Any = None, *, throw: bool = True) -> "FilterState":
        """Move on to time `t`.

        `inputs` is a vector that holds from the present time, or an `Inputs`. Without it, the
        last inputs given go on applying.
        """
        until = _instant(t, "t")
        if not is_traced((until, self.instant)) and float(until.values) < float(self.time):
            raise ValueError(
                f"The filter is at t = {float(self.time):.15g} and cannot go back to "
                f"{float(until.values):.15g}."
            )
        missing = np.full(len(self.latest.channel_names), np.nan)
        return self._step(until, missing, inputs, throw)

    def update(self, y: Any, inputs: Any = None, *, throw: bool = True) -> "FilterState":
        """Take in a sample at the present time.

        `y` has a value for each channel, NaN where there is none, or is a dictionary of the
        channels that reported. `inputs` is as for `predict`.
        """
        names = self.latest.channel_names
        if isinstance(y, Mapping):
            given = {index_of(key, names, "channel"): value for key, value in y.items()}
            y = [given.get(index, np.nan) for index in range(len(names))]
        y = as_floats(y, "y")
        if y.ndim > 1 or y.size != len(names):
            raise ValueError(f"y must have shape ({len(names)},), for {names}, got {y.shape}.")
        check_finite(y, "y", nan_is_missing=True)
        return self._step(self.instant, y.reshape(-1), inputs, throw)

    def save(self, path: str | os.PathLike) -> None:
        """Write this state to a file, whole or not at all. The model is not part of it."""
        arrays = {f"belief.{name}": value[0] for name, value in self.belief.items()}
        arrays |= {"time": self.time, "log_likelihood": self.log_likelihood, "status": self.status}
        if self.inputs is not None:
            arrays |= {"inputs.ts": self.inputs.ts, "inputs.us": self.inputs.us}
            arrays["inputs.hold"] = np.array(self.inputs.hold)
        saved_state.write(path, _identity(self.method, self.latest), arrays)

    def _step(self, until: Times, y: Any, inputs: Any, throw: bool) -> "FilterState":
        inputs = self.inputs if inputs is None else _as_inputs(inputs, self.instant)
        if inputs is not None and len(inputs.times) + ("linear" in inputs.hold) > 1:
            inputs.knots(self.instant, until[None])
        so_far = (self.belief, self.log_likelihood, self.status)
        y = as_floats(y, "y")
        state = _advance(self.method, self.model, self.instant, until, y, inputs, *so_far)
        return _checked(state, throw)


def start(method: Any, model: Model, t0: Any, inputs: Any) -> FilterState:
    instant = _instant(t0, "t0")
    inputs = None if inputs is None else _as_inputs(inputs, instant)
    if inputs is not None:
        inputs.knots(instant, instant[None])
    so_far = (None, jnp.zeros(()), jnp.zeros((), jnp.int32))
    return _checked(_advance(method, model, instant, instant, None, inputs, *so_far), True)


def restore(method: Any, model: Model, path: str | os.PathLike) -> FilterState:
    identity, arrays = saved_state.read(path)
    inputs = None
    if "inputs.ts" in arrays:
        inputs = Inputs(
            arrays["inputs.ts"], arrays["inputs.us"], hold=arrays["inputs.hold"].tolist()
        )
    fresh = start(method, model, arrays["time"], inputs)
    for key, expected in _identity(method, fresh.latest).items():
        if identity.get(key) != expected:
            raise ValueError(f"{path} was saved with {key} = {identity.get(key)}, not {expected}.")
    saved = {k.removeprefix("belief."): v for k, v in arrays.items() if k.startswith("belief.")}
    shapes = {name: value.shape[1:] for name, value in fresh.belief.items()}
    if (found := {name: value.shape for name, value in saved.items()}) != shapes:
        raise ValueError(
            f"{path} was saved by a filter with other options: it holds {found}, and this one "
            f"needs {shapes}."
        )
    belief = {name: jnp.asarray(saved[name][None], fresh.belief[name].dtype) for name in shapes}
    total, status = as_floats(arrays["log_likelihood"], "saved"), jnp.asarray(arrays["status"])
    state = eqx.tree_at(
        lambda s: (s.belief, s.log_likelihood, s.status), fresh, (belief, total, status)
    )
    return state.predict(state.instant)


def _identity(method: Any, estimate: Estimate) -> dict[str, Any]:
    return {
        "filter": type(method).__name__,
        "states": list(estimate.state_names),
        "channels": list(estimate.channel_names),
    }


def _instant(t: Any, name: str) -> Times:
    instant = Times.of(t, name)
    if instant.high.ndim != 0:
        raise ValueError(f"{name} must be a single time, got shape {instant.high.shape}.")
    return instant


def _as_inputs(inputs: Any, since: Times) -> Inputs:
    if not isinstance(inputs, Inputs):
        inputs = Inputs(since[None], as_floats(inputs, "inputs").reshape(1, -1))
    if inputs.us.ndim != 2:
        raise ValueError(f"An on-line filter takes one run's inputs, got shape {inputs.us.shape}.")
    return inputs


def _checked(state: FilterState, throw: bool) -> FilterState:
    if throw and not is_traced(state) and np.asarray(state.status).any():
        report_failures(state.status, np.fmin(state.latest.failure_time, state.time), state)
    return state


@eqx.filter_jit
def _advance(
    method: Any,
    model: Model,
    since: Times,
    until: Times,
    y: Float[Array, " m"] | None,
    inputs: Inputs | None,
    belief: Belief | None,
    log_likelihood: Array,
    status: Array,
) -> FilterState:
    if y is None:
        default = 0 if model.default_inputs is None else len(model.default_inputs)
        equations, _ = read_model(model, default if inputs is None else inputs.us.shape[-1])
        y = jnp.full(equations.m, jnp.nan)
    data = Samples(until[None], y[None], inputs=inputs, t0=since)
    problem = driver.prepare(method, model, data)
    result = driver.solve(problem, history=True, resume=belief, keep_belief=True)
    latest = driver.estimate_of(problem, result, data.times)
    return FilterState(
        method=method,
        model=model,
        instant=until,
        inputs=inputs,
        belief=result.belief,
        mean=latest.mean[0],
        cov=latest.cov[0],
        log_likelihood=log_likelihood + latest.log_likelihood,
        status=first_failure(status, latest.status),
        latest=latest,
    )
