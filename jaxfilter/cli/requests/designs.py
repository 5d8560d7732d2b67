"""The times and inputs of an experiment that is yet to be run."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxfilter.cli import values
from jaxfilter.cli.options import Text, Texts
from jaxfilter.cli.requests import times
from jaxfilter.cli.requests.plans import with_inputs_until
from jaxfilter.cli.session import Session
from jaxfilter.files import Experiment, ModelFile, load_model
from jaxfilter.files.data.clock import Clock, instant
from jaxfilter.files.errors import listing
from jaxfilter.files.model.model_file import contents_of
from jaxfilter.files.options import ReadOptions


def design(
    session: Session, paths: Sequence[Path] | None, until: Text, every: Text, constants: Texts
) -> list[Experiment]:
    """Experiments that have times and inputs but no observations: a file's, or an even grid."""
    if not paths:
        return [_from_options(session, until, every, constants)]
    if constants:
        raise ValueError("--input is for runs without DATA, whose columns give the inputs.")
    experiments = list(session.read(paths, observations=[]).experiments)
    for k, e in enumerate(experiments if until or every else ()):
        begin = e.ts[0] if e._doses is None or e.t0 is None else e.t0
        end = _end(e.clock, begin, until) if until else e.ts[-1]
        ts = e.ts[e.ts <= end]
        if every or end > e.ts[-1]:
            ts = _grid(session, e.clock, begin, end, every)
        e = dataclasses.replace(e, ts=ts, ys=np.zeros((len(ts), 0)), times=e.clock.to_user(ts))
        remedy = "Add rows to the file, or end sooner."
        experiments[k] = with_inputs_until(session, e, ts[-1], remedy)
    return experiments


def only(experiments: Sequence[Experiment]) -> Experiment:
    if len(experiments) > 1:
        labels = listing(experiment.label for experiment in experiments)
        raise ValueError(f"This command takes one experiment, but the data hold {labels}.")
    return experiments[0]


def true_system(
    session: Session, path: Path | None, changes: Sequence[str] | None
) -> tuple[ModelFile, dict[str, float]] | None:
    """The model to simulate and its parameters, if the filters are to be given other ones."""
    if path is None and not changes:
        return None
    file = session.file if path is None else load_model(path)
    own, true = session.contents, contents_of(file)
    # Inputs and observations pass between the two models by position, and times as they are.
    for part, mine, theirs in (
        ("inputs", list(own.inputs), list(true.inputs)),
        ("observations", list(own.observations), list(true.observations)),
        ("time scale", own.options.time_scale, true.options.time_scale),
    ):
        if mine != theirs:
            raise ValueError(f"--truth must have the model's {part}, {mine}, but has {theirs}.")
    params = session.params if path is None else file.params
    return file, params | values.assignments(changes, params, "--set-truth", "parameter")


def _from_options(session: Session, until: Text, every: Text, constants: Texts) -> Experiment:
    file = session.contents
    if until is None:
        raise ValueError("Say how long to run, as in --until 10, or give a DATA file of times.")
    given = values.assignments(constants, file.inputs, "--input", "input")
    levels = {name: given.get(name, entry.default) for name, entry in file.inputs.items()}
    if lacking := [name for name, level in levels.items() if level is None]:
        raise ValueError(
            f"There are no values for the input(s) {listing(lacking)}. Give a DATA file with their "
            f"columns, or constants such as --input {lacking[0]}=1."
        )
    options = file.options.updated(**values.reader_options(session.reading))
    clock = _clock(options)
    t0 = None if options.start is None else times.moment(clock, options.start, "start")
    first = (t0 or 0.0) if options.first is None else times.moment(clock, options.first, "first")
    if t0 is not None and first < t0:
        raise ValueError(f"first = {options.first} is before start = {options.start}.")
    ts = _grid(session, clock, first, _end(clock, first, until), every)
    clock = dataclasses.replace(clock, times=clock.to_user(ts))
    return Experiment(
        label="",
        label_column=None,
        ts=ts,
        ys=np.zeros((len(ts), 0)),
        times=clock.times,
        t0=t0,
        input_ts=np.array([first if t0 is None else t0]),
        us=np.array([list(levels.values())], dtype=float),
        holds=("zero",) * len(levels),
        clock=clock,
    )


def _clock(options: ReadOptions) -> Clock:
    """The clock of a run without a data file. Its times are dates if it begins on one."""
    column = options.time_column or "t"
    name = column if isinstance(column, str) else " ".join(column)
    begin = options.first if options.start is None else options.start
    if begin is None or isinstance(values.literal(str(begin)), int | float):
        return Clock(name, "number", options.time_scale, None, pd.Index([0.0]))
    origin = instant(begin, options.zone)
    return Clock(name, "date", options.time_scale, origin, pd.DatetimeIndex([origin]))


def _end(clock: Clock, first: float, until: str) -> float:
    if (end := times.moment(clock, until, "--until")) <= first:
        raise ValueError(f"--until must be after {times.user_time(clock, first)}, not {until}.")
    return end


def _grid(
    session: Session, clock: Clock, first: float, end: float, every: str | None
) -> times.Times:
    # A discrete model takes one step for each row, so a fine grid would only make it run faster.
    usual = (end - first) / times.DEFAULT_INTERVALS if session.contents.step is None else 1.0
    step = times.span(clock, every, "--every") if every else usual
    return times.even_times(clock, first, end, step)
