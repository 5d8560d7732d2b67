"""`schedule`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfilter.cli.delivery import Result, deliver
from jaxfilter.cli.options import Solving
from jaxfilter.cli.requests.filters import choice
from jaxfilter.cli.requests.times import period
from jaxfilter.cli.session import Session
from jaxfilter.cli.wording import for_the_shell
from jaxfilter.cli.work.methods import build_filter
from jaxfilter.files import Experiment
from jaxfilter.files.data.clock import Clock
from jaxfilter.files.data.frames import frame_of
from jaxfilter.impulse import ImpulseControl, Schedule
from jaxfilter.report.content import Report, number


def schedule(
    session: Session,
    experiment: Experiment,
    end: float,
    settings: Mapping[str, Any],
    typed: str | None,
    solving: Solving,
    seed: int | None,
) -> None:
    """Plan with `ImpulseControl(**settings)`. With a seed, close the loop on a simulated system."""
    if experiment.doses is not None:
        raise ValueError("A schedule of measurements cannot take doses, which the data hold.")
    if typed is None and solving != Solving():
        raise ValueError("The solver's options need a filter to go with, such as --filter ukf.")
    method = build_filter(session, choice(typed), solving, 0) if typed else None
    try:
        control = ImpulseControl(**settings, filter=method)
    except TypeError as error:  # a filter that carries no covariance
        raise ValueError(*error.args) from None
    clock, begin = experiment.clock, experiment.ts[0] if experiment.t0 is None else experiment.t0
    key = None if seed is None else jax.random.key(seed)
    with session.working("Compiling and scheduling"):
        plan = control.run(
            session.model, begin, end, key=key, inputs=experiment.inputs, throw=False
        )
    count, effort = int(plan.count), float(plan.effort)
    watched = " + ".join(f"var({name})" for name in settings["watch"] or ())
    facts = {
        "times": period(clock.to_user([begin, end])),
        "watched": watched or "all variances, summed",
        "threshold": number(settings["threshold"]),
        "target": number(settings["target"]),
        "readings": "as predicted" if seed is None else f"simulated, with the seed {seed}",
        "pulses": f"{count:,}",
        "effort": f"{number(effort)} ordinary readings",
    }
    figures = {"The watched variance, the pulses and the states, against model time.": plan.plot}
    failure = "" if plan.ok else for_the_shell(plan.summary(), experiment)
    report = Report(f"Measurement schedule for {session.name}", facts, [], figures, failure)
    summary = {"ok": bool(plan.ok), "pulses": count, "effort": effort, "seed": seed}
    deliver(session, Result(report, _frame(plan, clock), summary, clock.column))


def _frame(plan: Schedule, clock: Clock) -> pd.DataFrame:
    columns = {
        "intensity": plan.intensities,
        "effort": plan.intensities**2,
        "variance_before": plan.variance_before,
        "variance_after": plan.variance_after,
    }
    times = (clock.column, clock.to_user(np.asarray(plan.times)))
    return frame_of([times, *((name, np.asarray(column)) for name, column in columns.items())])
