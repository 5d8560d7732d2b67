"""Which data a model is judged on: another file, or the end of the same record."""

import dataclasses
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfilter.cli.requests import times
from jaxfilter.cli.session import Session
from jaxfilter.files import Dataset, Experiment
from jaxfilter.files.errors import show


class HeldOut(NamedTuple):
    """Data to validate on."""

    data: Dataset
    after: list[float] | None
    """For each experiment, the model time after which its samples count; None if all do."""
    name: str


def for_validating(session: Session, data: Dataset, after: str | None) -> HeldOut:
    if after is None:
        return HeldOut(data, None, session.data_name)
    return _end_of(data, after, "--after", session.data_name)


def for_fitting(
    session: Session, data: Dataset, requests: Sequence[str] | None
) -> tuple[Dataset, HeldOut | None]:
    """The data to fit, and those that `--validate` holds out or names."""
    if not requests:
        return data, None
    paths = list(map(Path, requests))
    if len(paths) == 1 and not _names_a_file(paths[0]):
        held_out = _end_of(data, requests[0], "--validate", session.data_name)
        pairs = zip(data.experiments, held_out.after or (), strict=True)
        kept = tuple(e._head(int(np.searchsorted(e.ts, cut, side="right"))) for e, cut in pairs)
        return dataclasses.replace(data, experiments=kept), held_out
    for path in paths:
        session.protect(path)
    # These options name times of the fitted record, which another file need not have.
    other = session.read_without(paths, ("start", "first", "last"))
    if any(own.resolve() == path.resolve() for own in data.paths for path in other.paths):
        session.warn("--validate names a file that is fitted too, so its scores may flatter.")
    return data, HeldOut(other, None, ", ".join(path.name for path in paths))


def _names_a_file(path: Path) -> bool:
    return path.exists() or path.suffix[1:].isalpha()


def _end_of(data: Dataset, text: str, option: str, name: str) -> HeldOut:
    cuts = [_cut(experiment, text, option) for experiment in data.experiments]
    for e, cut in zip(data.experiments, cuts, strict=True):
        if not e.ts[0] <= cut < e.ts[-1]:
            place = f" in experiment {show(e.label)}" if e.label else ""
            raise ValueError(
                f"{option} {text} must leave samples on both sides, but they run from "
                f"{times.period(e.times)}{place}."
            )
    first, *others = data.experiments
    if others and text.endswith("%"):
        return HeldOut(data, cuts, f"the last {text} of each experiment in {name}")
    return HeldOut(data, cuts, f"{name} after {times.user_time(first.clock, cuts[0])}")


def _cut(experiment: Experiment, text: str, option: str) -> float:
    """The time after which samples are held out: as given, or so that a share of them are."""
    if not text.endswith("%"):
        return times.moment(experiment.clock, text, option)
    share = math.nan
    with suppress(ValueError):
        share = float(text[:-1]) / 100
    if not 0 < share < 1:
        raise ValueError(
            f"{option} needs a share between 0% and 100%, such as 30%, not {show(text)}."
        )
    ts = experiment.ts[~np.isnan(experiment.ys).all(axis=1)]
    kept = len(ts) - max(round(share * len(ts)), 1)
    return float(ts[kept - 1]) if kept > 0 else -math.inf
