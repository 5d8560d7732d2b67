"""`schedule`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxfilter.cli.delivery import Result, deliver
from jaxfilter.cli.options import Solving
from jaxfilter.cli.requests.times import period
from jaxfilter.cli.session import Session
from jaxfilter.cli.work.methods import build_filter, in_users_time
from jaxfilter.files import Experiment
from jaxfilter.files.data.frames import frame_of
from jaxfilter.impulse import ImpulseControl, Schedule
from jaxfilter.report.content import Report, number


class Goal(NamedTuple):
    """The arguments of `ImpulseControl`, in model time."""

    threshold: float
    target: float
    max_intensity: float | None
    watch: Sequence[str] | None
    spacing: float
    width: float | None
    max_firings: int


def schedule(
    session: Session,
    experiment: Experiment,
    end: float,
    goal: Goal,
    typed: str | None,
    solving: Solving,
    seed: int | None,
) -> None:
    """A plan or, with a seed, a run in closed loop on a simulated system."""
    if typed is None and solving != Solving():
        raise ValueError("The solver's options need a filter to go with, such as --filter ukf.")
    method = build_filter(typed, solving, 0) if typed else None
    try:
        control = ImpulseControl(**goal._asdict(), filter=method)
    except TypeError as error:  # a filter that carries no covariance
        raise ValueError(str(error)) from None
    clock, begin = experiment.clock, experiment.ts[0] if experiment.t0 is None else experiment.t0
    key = None if seed is None else jax.random.key(seed)
    with session.working("Compiling and scheduling"):
        found = control.run(
            session.model, begin, end, key=key, inputs=experiment.inputs, throw=False
        )
    count, effort = int(found.count), float(found.effort)
    facts = {
        "times": period(clock.to_user([begin, end])),
        "watched": " + ".join(f"var({name})" for name in goal.watch or ())
        or "all variances, summed",
        "threshold": number(goal.threshold),
        "target": number(goal.target),
        "readings": "as predicted" if seed is None else f"simulated, with the seed {seed}",
        "pulses": f"{count:,}",
        "effort": f"{number(effort)} ordinary readings",
    }
    failure = (
        "" if found.ok else in_users_time(found.summary(), float(found.failure_time), experiment)
    )
    report = Report(
        f"Measurement schedule for {session.name}",
        facts,
        figures={
            "The watched variance, the pulses and the states, against model time.": found.plot
        },
        failure=failure,
    )
    summary = {"ok": bool(found.ok), "pulses": count, "effort": effort, "seed": seed}
    deliver(session, Result(report, _frame(found, experiment), summary, clock.column))


def _frame(found: Schedule, experiment: Experiment) -> pd.DataFrame:
    intensities = np.asarray(found.intensities)
    columns: dict[str, Any] = {
        "intensity": intensities,
        "effort": intensities**2,
        "variance_before": np.asarray(found.variance_before),
        "variance_after": np.asarray(found.variance_after),
    }
    clock = experiment.clock
    return frame_of([(clock.column, clock.to_user(np.asarray(found.times))), *columns.items()])
