"""Each measurement's distribution: from the solution of the ODE, or from a filter."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.filters import AbstractFilter
from jaxfilter.identification.problems.design import Batch, Design, Free, State, Values
from jaxfilter.inference.trajectories import over_experiments, steady_state, trajectory
from jaxfilter.solvers import Integrator
from jaxfilter.solvers.fallback import is_likely_stiff
from jaxfilter.spec import Gaussian, Inputs, Samples
from jaxfilter.spec.times import Times

Code = Int[Array, ""]


class Prediction(NamedTuple):
    location: Float[Array, " rows"]
    scale: Float[Array, " rows"]
    status: Int[Array, " experiments"]


def first_state(
    batch: Batch, integrator: Integrator | None, values: Values, t: Any
) -> tuple[State, Code]:
    """An experiment's state at the start `t` of its first period."""
    protocol = batch.protocol
    if not batch.rests:
        return protocol.initial(values, t), jnp.zeros((), jnp.int32)
    zero = jnp.zeros_like(t)
    resting = protocol.model(values, -1)
    x, status = steady_state(resting, protocol.initial(values, zero), zero, integrator)
    return protocol.enter(values, 0, t, x), status


def solved(design: Design, integrator: Integrator | None, free: Free) -> Prediction:
    """Without process noise."""
    states, statuses = [], []
    for batch in design.batches:
        course = functools.partial(_course, batch, integrator)
        fixed = jax.tree.map(jnp.asarray, (batch.known, batch.starts, batch.times))
        xs, status = over_experiments(course, batch.varied_at(free), fixed)
        states += map(jnp.ravel, xs)
        statuses.append(status)
    location, scale = design.observe(free, jnp.concatenate(states)).reshape(2, -1)
    return Prediction(location, scale, jnp.concatenate(statuses))


def _course(
    batch: Batch, integrator: Integrator | None, varied: Array, fixed: Any
) -> tuple[list[Array], Code]:
    """One experiment's states at its times, and then its last steady state if that is wanted."""
    known, starts, times = fixed
    values, protocol = Values(varied, known), batch.protocol
    moves = (batch.times > batch.starts[..., None]).any() or batch.times.shape[1] > 1

    def advance(period: Any, x: State) -> tuple[State, Array, Code]:
        if not moves:
            return x, jnp.broadcast_to(x, (times.shape[1], len(x))), jnp.zeros((), jnp.int32)
        model = protocol.model(values, period)
        xs, status = trajectory(model, x, starts[period], times[period], integrator)
        return xs[-1], xs, status

    def enter(period: Any, x: State) -> State:
        return protocol.enter(values, period, starts[period], x)

    x, before = first_state(batch, integrator, values, starts[0])
    xs, during = _through_periods(len(starts), advance, enter, x)
    if not batch.settles:
        return [xs], _first_failure(before, during)
    last = protocol.model(values, len(starts) - 1)
    x, after = steady_state(last, xs[-1, -1], times[-1, -1], integrator)
    return [xs, x], _first_failure(before, during, after)


def filtered(
    design: Design, integrator: Integrator | None, method: AbstractFilter, free: Free
) -> Prediction:
    """With process noise: each measurement as predicted from the earlier ones of its experiment."""
    assert design.sensor_inputs is not None
    count = len(design.measured)
    inputs = design.sensor_inputs(free).reshape(count + 1, -1)
    measured = np.append(design.transformed, np.nan)
    rows = np.full(sum(batch.times.size for batch in design.batches), count)
    rows[design.places] = np.arange(count)
    moments, statuses = [], []
    for batch in design.batches:
        own, rows = rows[: batch.times.size].reshape(batch.times.shape), rows[batch.times.size :]
        values = Values(batch.varied_at(free), jnp.asarray(batch.known))
        course = functools.partial(_filtered_course, batch, integrator, method)
        both, status = jax.vmap(course)(
            values, *map(jnp.asarray, (batch.starts, batch.times, measured[own])), inputs[own]
        )
        moments.append(both.reshape(-1, 2))
        statuses.append(status)
    location, variance = jnp.concatenate(moments)[design.places].T
    return Prediction(location, jnp.sqrt(variance), jnp.concatenate(statuses))


def looks_stiff(design: Design, free: Free) -> bool:
    """Whether any period does, from its experiment's start. A traced filter cannot tell."""
    for batch in design.batches:
        for varied, known, starts, times in zip(
            batch.varied_at(free), batch.known, batch.starts, batch.times, strict=True
        ):
            values = Values(varied, jnp.asarray(known))
            x = batch.protocol.initial(values, starts[0])
            start = Gaussian(x, jnp.zeros((len(x), len(x))))
            for period, own in enumerate(times):
                model = eqx.tree_at(lambda m: m.prior, batch.protocol.model(values, period), start)
                if is_likely_stiff(model, None, [Times.of(own)]):
                    return True
    return False


def _filtered_course(
    batch: Batch,
    integrator: Integrator | None,
    method: AbstractFilter,
    values: Values,
    starts: Float[Array, " periods"],
    times: Float[Array, "periods T"],
    ys: Float[Array, "periods T"],
    us: Float[Array, "periods T inputs"],
) -> tuple[Float[Array, "periods T 2"], Code]:
    protocol = batch.protocol

    def advance(period: Any, belief: Gaussian) -> tuple[Gaussian, Array, Code]:
        model = eqx.tree_at(lambda m: m.prior, protocol.model(values, period), belief)
        samples = Samples(times[period], ys[period], inputs=Inputs(times[period], us[period]))
        estimate = method.filter(model, samples, throw=False)
        moments = [estimate.observation_mean[:, 0], estimate.innovation_cov[:, 0, 0]]
        last = Gaussian(estimate.mean[-1], estimate.cov[-1])
        return last, jnp.stack(moments, axis=1), estimate.status

    def enter(period: Any, belief: Gaussian) -> Gaussian:
        change = functools.partial(protocol.enter, values, period, starts[period])
        jacobian = jax.jacfwd(change)(belief.mean)
        return Gaussian(change(belief.mean), jacobian @ belief.cov @ jacobian.T)

    x, before = first_state(batch, integrator, values, starts[0])
    start = Gaussian(x, jnp.zeros((len(x), len(x))))
    moments, during = _through_periods(len(starts), advance, enter, start)
    return moments, _first_failure(before, during)


def _through_periods(count: int, advance: Callable, enter: Callable, state: Any) -> tuple[Any, Any]:
    """Each period's results and status. All periods share one compiled solver."""
    if count == 1:
        _, results, status = advance(0, state)
        return results[None], status

    def step(state: Any, period: Array) -> tuple[Any, Any]:
        state, *outcome = advance(period, state)
        return enter(jnp.minimum(period + 1, count - 1), state), tuple(outcome)

    return jax.lax.scan(step, state, jnp.arange(count))[1]


def _first_failure(*statuses: Array) -> Code:
    codes = jnp.concatenate([jnp.ravel(status) for status in statuses])
    return codes[jnp.argmax(codes != 0)]
