"""Running a filter on each experiment of a file, with few compilations."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxfilter.cli.session import Failure
from jaxfilter.cli.wording import for_the_shell
from jaxfilter.files import Experiment
from jaxfilter.identification.records import can_be_padded
from jaxfilter.inference.estimate import Estimate
from jaxfilter.spec import FilterError, Inputs, Samples
from jaxfilter.spec.times import Times


@contextmanager
def explained(experiment: Experiment | None) -> Iterator[None]:
    """Give a run's failure in the times of the user's file."""
    try:
        yield
    except FilterError as error:
        raise Failure(for_the_shell(error, experiment)) from None


def estimates_of(
    experiments: Sequence[Experiment],
    run: Callable[..., Estimate],
    times: Sequence[np.ndarray] | None = None,
    *,
    pad: bool = True,
) -> list[Estimate]:
    """`run(samples)` for each experiment, or `run(samples, at=...)` with each one's `times`.

    Each length needs a compilation of its own, so with `pad` several experiments are padded to
    powers of two.
    """
    pad = pad and len(experiments) > 1 and all(can_be_padded(e) for e in experiments)

    def padded(rows: np.ndarray, fill: Any = None) -> np.ndarray:
        extra = (1 << (len(rows) - 1).bit_length()) - len(rows) if pad else 0
        last = rows[-1:] if fill is None else np.full_like(rows[-1:], fill)
        return np.concatenate([rows, np.repeat(last, extra, axis=0)])

    estimates = []
    for k, e in enumerate(experiments):
        inputs = Inputs(padded(e.input_ts), padded(e.us), hold=e.holds) if e.holds else None
        censored, sd = (None if rows is None else padded(rows) for rows in (e.censored, e.sd))
        samples = Samples(
            padded(e.ts),
            padded(e.ys, np.nan),
            inputs=inputs,
            t0=e.t0,
            doses=e.doses,
            censored=censored,
            sd=sd,
        )
        with explained(e):
            estimate = run(samples) if times is None else run(samples, at=padded(times[k]))
        estimates.append(joined(estimate, rows=slice(len(e.ts if times is None else times[k]))))
    return estimates


def joined(*estimates: Estimate, rows: slice = slice(None)) -> Estimate:
    """Estimates of one run, one after another, at some of their times."""

    def series(name: str) -> np.ndarray:
        return np.concatenate([getattr(estimate, name) for estimate in estimates])[rows]

    first = estimates[0]
    names = [f.name for f in dataclasses.fields(first) if _is_series(getattr(first, f.name))]
    parts: dict[str, Any] = {name: series(name) for name in names}
    laws = [estimate._predictive for estimate in estimates]
    parts["_predictive"] = jax.tree.map(lambda *own: np.concatenate(own)[rows], *laws)
    extras = [estimate.diagnostics for estimate in estimates]
    parts["diagnostics"] = jax.tree.map(lambda *own: np.concatenate(own)[rows], *extras)
    return dataclasses.replace(first, **parts, _times=Times.of(series("ts")))


def _is_series(part: Any) -> bool:
    return getattr(part, "ndim", 0) > 0
