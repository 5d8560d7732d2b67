"""Running totals of a study, in float64 on the host. Their size does not depend on the runs.

A tally is a flat dictionary of arrays, so that it is easy to save and to send. The first word
of a key says how two values of it combine, and the second (`who`) names a stage or numbers a
filter. The keys are part of the format of checkpoints.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxfilter.spec.status import Status
from jaxfilter.studies.external.batch import Failure
from jaxfilter.studies.scores import Scores

Tally = dict[str, np.ndarray]
Moments = Float[np.ndarray, "3 ..."]
"""The count, the mean, and the sum of squared deviations from it."""

# How many numbers of failed or diverged runs are kept, for a closer look.
_EXAMPLES = 10


def moments_of(values: Float[Any, "runs ..."]) -> Moments:
    values = np.asarray(values, np.float64)
    with np.errstate(all="ignore"):
        mean = values.sum(axis=0) / max(len(values), 1)
        squares = ((values - mean) ** 2).sum(axis=0)
    return np.stack([np.full_like(mean, len(values)), mean, squares])


def mean_and_error(moments: Moments) -> tuple[Any, Any]:
    """The mean and its standard error; NaN where there are too few runs."""
    count, mean, squares = moments
    with np.errstate(all="ignore"):
        error = np.where(count > 1, np.sqrt(squares / (count * (count - 1))), np.nan)
    return np.where(count > 0, mean, np.nan), error


def _pooled(a: Moments, b: Moments) -> Moments:
    """The moments of two samples together, by Chan, Golub and LeVeque's stable update."""
    if not (a[0].any() and b[0].any()):
        return a if a[0].any() else b
    count, change = a[0] + b[0], b[1] - a[1]
    with np.errstate(all="ignore"):
        squares = a[2] + b[2] + change**2 * (a[0] * b[0] / count)
        return np.stack([count, a[1] * (a[0] / count) + b[1] * (b[0] / count), squares])


_COMBINE = {
    "sum": np.add,
    "moments": _pooled,
    "first": lambda a, b: np.union1d(a, b)[:_EXAMPLES],
    "earliest": lambda a, b: a,
}


def merged(a: Tally, b: Tally) -> Tally:
    """The runs of `a` come before those of `b`."""
    return a | b | {key: _COMBINE[key.split("/")[0]](a[key], b[key]) for key in a.keys() & b}


def of_failures(who: Any, status: Int[np.ndarray, " runs"], numbers: np.ndarray) -> Tally:
    codes, counts = np.unique(status, return_counts=True)
    keys = (f"sum/{who}/status/{Status(code).name}" for code in codes.tolist())
    examples = {f"first/{who}/failed": numbers[status != 0][:_EXAMPLES]}
    return dict(zip(keys, map(np.asarray, counts), strict=True)) | examples


def of_errors(who: int, failures: Sequence[Failure]) -> Tally:
    """The text of the first exception, and of the first failure of any kind."""
    groups = {"exception": [each for each in failures if each.exception], "failure": failures}
    return {
        f"earliest/{who}/{kind}": np.asarray(f"In run {group[0].run}: {group[0].text}.")
        for kind, group in groups.items()
        if group
    }


def first_error(tally: Tally, who: int) -> str | None:
    text = tally.get(f"earliest/{who}/exception", tally.get(f"earliest/{who}/failure"))
    return None if text is None else text.item()


def runs_with(tally: Tally, who: Any, status: Status) -> int:
    return int(tally.get(f"sum/{who}/status/{status.name}", 0))


def of_scores(who: int, scores: Scores, numbers: np.ndarray, divergence: float) -> Tally:
    """The tally of one filter's scores, which must already be on the host."""
    counted = np.asarray(scores.counted)
    by_run = dict(scores.by_run) | {"mse": _mean_squares(scores)}
    tally = {f"moments/{who}/{name}": moments_of(run[counted]) for name, run in by_run.items()}
    for name, series in scores.by_time.items():
        tally[f"sum/{who}/{name}"] = np.asarray(series, np.float64)
    mse = tally[f"sum/{who}/square"].mean(axis=-1) / max(counted.sum(), 1)
    with np.errstate(all="ignore"):
        series = [np.full_like(mse, counted.sum()), mse, scores.squared_deviations * mse**2]
    diverged = counted & ~np.asarray(scores.final_nees <= divergence**2)
    return tally | {
        f"moments/{who}/mse_over_time": np.stack(series),
        f"sum/{who}/diverged": np.asarray(diverged.sum()),
        f"first/{who}/diverged": numbers[diverged][:_EXAMPLES],
    }


def of_pairs(scores: Sequence[Scores]) -> Tally:
    """For each two filters, their squared errors on the runs that both finished."""
    squares, tally = list(map(_mean_squares, scores)), {}
    for second, b in enumerate(squares):
        for first, a in enumerate(squares[:second]):
            both = np.asarray(scores[first].counted & scores[second].counted)
            with np.errstate(all="ignore"):
                columns = np.stack([a, b, a - b], axis=1)
            tally[f"moments/{first}-{second}/mse"] = moments_of(columns[both])
    return tally


def _mean_squares(scores: Scores) -> Float[np.ndarray, " runs"]:
    return np.asarray(scores.by_run["square"], np.float64).mean(axis=-1)
