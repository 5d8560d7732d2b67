"""From a control and a model to a schedule, through the engine."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.engine import driver
from jaxfilter.engine.integrator import Integrator
from jaxfilter.engine.recursion import Constants
from jaxfilter.engine.runs import shared
from jaxfilter.engine.sde import streams
from jaxfilter.engine.status import Status
from jaxfilter.impulse import firing, options, plant, pulses
from jaxfilter.impulse.controller import Controller
from jaxfilter.impulse.schedule import Schedule
from jaxfilter.spec.checks import as_floats, as_host_floats, check_finite, float_dtype, is_traced
from jaxfilter.spec.inputs import Inputs
from jaxfilter.spec.model import Model
from jaxfilter.spec.samples import Samples
from jaxfilter.spec.times import Times
from jaxfilter.studies import arguments
from jaxfilter.symbolic.equations import Equations, read_model

_REPORTS = 201


class Job(NamedTuple):
    """The checked arguments of a run. `record` has no readings, and spans it."""

    model: Model
    record: Any
    ts: Times
    seed: Array | None
    truth: Model | None
    runs: int | None

    @property
    def n_inputs(self) -> int:
        given = self.model.default_inputs if self.record.inputs is None else self.record.inputs.us
        return 0 if given is None else given.shape[-1]


def job_of(
    model: Model, t0: Any, t1: Any, ts: Any, key: Any, truth: Any, runs: Any, inputs: Any
) -> Job:
    arguments.check_model(model)
    start, end = Times.of(t0, "t0"), Times.of(t1, "t1")
    if start.high.ndim or end.high.ndim:
        raise ValueError("t0 and t1 must be single times. For several, use jax.vmap.")
    known = not is_traced((start, end))
    if known and not float(start.values) < float(end.values):
        raise ValueError(f"t1 must be after t0, got {start.values:.15g} and {end.values:.15g}.")
    if ts is None:
        ts = (np if known else jnp).linspace(start.values, end.values, _REPORTS)
    times = Times.grid(ts)
    if known and not is_traced(times):
        first, last = np.asarray(times.values)[[0, -1]]
        if first < float(start.values) or last > float(end.values):
            raise ValueError(f"ts must lie between t0 and t1, got {first:.15g} to {last:.15g}.")
    if key is None and truth is not None:
        raise ValueError("truth is the model to simulate, so it needs a key.")
    if truth is not None:
        arguments.check_model(truth, "truth")
    has_runs = isinstance(inputs, Inputs) and inputs.us.ndim == 3
    if runs is not None:
        runs = arguments.count_of(runs, "runs")
        if key is None and not has_runs:
            raise ValueError("Without a key every run would be the same plan. Give key= as well.")
    elif has_runs:
        runs = len(inputs.us)
    with jax.ensure_compile_time_eval():
        last_time = end[None]
    record = arguments.empty_record(last_time, inputs, start, runs, False)
    return Job(model, record, times, None if key is None else arguments.seed_of(key), truth, runs)


@dataclasses.dataclass
class _Method:
    """What the driver asks of a filter."""

    control: Any
    truth: Equations | None

    def recursion(self, equations: Equations, task: driver.Task) -> Controller:
        method, wide = options.method_for(self.control.filter, equations), self.is_wide
        system = None
        if self.truth is not None:
            if (self.truth.n, self.truth.m) != (equations.n, equations.m):
                raise ValueError(
                    f"truth must have the model's {equations.n} states and {equations.m} "
                    f"channels, got {self.truth.n} and {self.truth.m}."
                )
            integrator = Integrator(max_steps=method.integrator.max_steps)
            system = plant.Plant(self.truth, integrator, wide=wide)
        steps = pulses.Pulses(method, equations, task, wide=wide)
        trigger = firing.Trigger(steps, system, self.control.max_firings)
        return Controller(trigger, method.integrator.max_steps)

    @property
    def is_wide(self) -> bool:
        return self.control.width is not None

    def constants(self, equations: Equations) -> Constants:
        control, zero = self.control, jnp.zeros((), float_dtype())
        cap = zero + jnp.inf if control.max_intensity is None else control.max_intensity**2
        return options.method_for(control.filter, equations).constants(equations) | {
            pulses.WEIGHTS: options.weights_of(control.states, control.weights, equations),
            pulses.TARGET: control.target,
            pulses.WIDTH: control.width if self.is_wide else zero,
            pulses.MAX_POWER: cap,
            firing.THRESHOLD: control.threshold,
            firing.SPACING: control.spacing,
            firing.ALLOWED: jnp.asarray(control.max_firings, jnp.int32),
            firing.PERIODIC: jnp.asarray(False),
            firing.FIRST: zero,
        }


@eqx.filter_jit
def solve(control: Any, job: Job, changes: Constants | None = None) -> Schedule:
    """The schedule, padded to `max_firings`. `changes` replace some of the control's constants."""
    model, record, n_inputs = job.model, job.record, job.n_inputs
    simulated = model if job.truth is None else job.truth
    truth, values = read_model(simulated, n_inputs)
    m = truth.m if job.truth is None else read_model(model, n_inputs)[0].m
    record = eqx.tree_at(lambda r: r.ys, record, jnp.full((1, m), jnp.nan, float_dtype()))
    method = _Method(control, None if job.seed is None else truth)
    problem = driver.prepare(method, model, record, job.ts)
    constants = problem.constants | shared(changes or {})
    if job.seed is not None:
        prior, numbers = simulated.initial(), jnp.arange(job.runs or 1, dtype=jnp.uint32)
        own = shared(values | {"mean": prior.mean, "cov": prior.cov})
        own["seed"] = streams.run_seeds(job.seed[:, None], numbers).T
        constants |= {plant.PREFIX + name: value for name, value in own.items()}
    problem = problem._replace(constants=constants, batched=job.runs is not None)
    result = driver.solve(problem, history=True, keep_belief=True)
    estimate = driver.estimate_of(problem, result, job.ts)
    end = driver.single_or_batch(problem, result.belief)
    weights = constants[pulses.WEIGHTS][0]
    return _schedule(control, estimate, end, record, weights)


def _schedule(control: Any, estimate: Any, end: dict, record: Samples, weights: Array) -> Schedule:
    m, order = len(estimate.channel_names), jnp.arange(control.max_firings)
    order = order.reshape((1,) * end["count"].ndim + (-1, 1))
    finished = end["count"] - (end["phase"] == firing.PULSING)
    starts = jnp.where(order < end["count"][..., None, None], end["starts"], jnp.nan)
    ends = jnp.where(order < finished[..., None, None], end["ends"], jnp.nan)
    histories = estimate.diagnostics
    return Schedule(
        instants=_after(record.start, starts[..., 0]),
        intensities=starts[..., 1],
        count=end["count"],
        effort=(end["starts"][..., 1] ** 2).sum(axis=-1),
        variance_before=starts[..., 2],
        variance_after=ends[..., 0],
        readings=ends[..., 1 : 1 + m],
        means=ends[..., 1 + m :],
        estimate=eqx.tree_at(lambda e: e.diagnostics, estimate, {}),
        variance=histories["variance"],
        states=histories.get("truth"),
        control=control,
        span=Times.join([record.start, record.times]),
        weights=weights,
        floor=end["floor"],
        refused=(_after(record.start, end["refused"][..., 0]), end["refused"][..., 1]),
    )


def _after(start: Times, elapsed: Array) -> Times:
    if start.low is None:
        return Times(start.high + elapsed, None)
    return Times(jnp.broadcast_to(start.high, elapsed.shape), start.low + elapsed)


def solve_with_sensor(control: Any, job: Job, sensor: Callable[[float, float], Any]) -> Schedule:
    """Run until a reading is wanted, ask for it, and run again with it.

    Repeating the compiled run keeps the sensor in plain Python, where it may block or raise.
    """
    names = read_model(job.model, job.n_inputs)[0].channel_names
    readings, count = np.zeros((control.max_firings, len(names))), 0
    while True:
        table = as_floats(readings, "The sensor's readings")
        changes = {firing.READINGS: table, firing.ALLOWED: jnp.asarray(count, jnp.int32)}
        schedule = solve(control, job, changes)
        if is_traced(schedule):
            raise TypeError(
                "A sensor is called from Python as the run goes, so it cannot be used under jit, "
                "vmap or grad. There, simulate one with key= and truth=."
            )
        if int(schedule.status) != Status.TOO_MANY_FIRINGS or count == control.max_firings:
            return schedule
        time, intensity = float(schedule.refused[0].values), float(schedule.refused[1])
        name = f"The sensor's reading at t = {time:.12g}"
        reading = sensor(time, intensity)
        if reading is None or np.size(reading) != len(names):
            raise ValueError(f"{name} must have a value for each of {names}, got {reading!r}.")
        readings[count] = as_host_floats(reading, name).ravel()
        check_finite(readings[count], name, nan_is_missing=True)
        count += 1
