"""Running a filter on each experiment of a file, with few compilations."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxfilter.cli.work.methods import explained
from jaxfilter.files import Experiment
from jaxfilter.inference.estimate import Estimate
from jaxfilter.spec import Inputs, Samples
from jaxfilter.spec.times import Times


def estimates_of(
    experiments: Sequence[Experiment],
    run: Callable[..., Estimate],
    times: Sequence[np.ndarray] | None = None,
) -> list[Estimate]:
    """`run(samples, at=...)` for each experiment, at its own times or at `times`.

    Each length needs a compilation of its own, so several experiments are padded to powers of two.
    """

    def padded(rows: np.ndarray, fill: Any = None) -> np.ndarray:
        extra = (1 << (len(rows) - 1).bit_length()) - len(rows) if len(experiments) > 1 else 0
        last = rows[-1:] if fill is None else np.full_like(rows[-1:], fill)
        return np.concatenate([rows, np.repeat(last, extra, axis=0)])

    found = []
    for k, e in enumerate(experiments):
        inputs = Inputs(padded(e.input_ts), padded(e.us), hold=e.holds) if e.holds else None
        samples = Samples(padded(e.ts), padded(e.ys, np.nan), inputs=inputs, t0=e.t0)
        with explained(e):
            estimate = run(samples, at=None if times is None else padded(times[k]))
        found.append(joined(estimate, rows=slice(len(e.ts if times is None else times[k]))))
    return found


def joined(*estimates: Estimate, rows: slice = slice(None)) -> Estimate:
    """Estimates of one run, one after another, at some of their times."""

    def series(name: str) -> np.ndarray:
        return np.concatenate([getattr(estimate, name) for estimate in estimates])[rows]

    first = estimates[0]
    names = [f.name for f in dataclasses.fields(first) if _is_series(getattr(first, f.name))]
    parts = {name: series(name) for name in names}
    return dataclasses.replace(first, **parts, _times=Times.of(series("ts")), diagnostics={})


def _is_series(part: Any) -> bool:
    return getattr(part, "ndim", 0) > 0
