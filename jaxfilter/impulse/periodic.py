"""Impulse control against periodic sampling of equal effort."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.impulse import firing, pulses, running
from jaxfilter.impulse.failures import ImpulseError
from jaxfilter.impulse.schedule import Schedule, checked
from jaxfilter.spec.angles import short_way_round
from jaxfilter.spec.checks import as_floats, index_of
from jaxfilter.spec.failures import report_failures
from jaxfilter.spec.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = {
    "pulses": "pulses",
    "effort": "effort",
    "peak_variance": "peak variance",
    "mean_variance": "mean variance",
    "time_over": "share of time over the threshold",
    "rmse": "RMSE of the watched states",
}
# A variance within this share of the threshold counts as on it.
_TOLERANCE = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class PeriodicComparison:
    """Two batches of runs with the same mean effort. Print it for a table.

    Attributes:
        impulse: The `Schedule` of impulse control.
        periodic: The `Schedule` of the even readings.
        scores: `scores["impulse"]` and `scores["periodic"]` hold, over the runs that both
            finished, `pulses`, `effort`, `peak_variance` after the start, `mean_variance` over
            time, the share `time_over` the threshold, and the `rmse`, whose square is
            what `mean_variance` predicts. They are taken at the pulses and the times `ts`.
        std_errors: Their Monte Carlo standard errors, laid out likewise.
    """

    impulse: Schedule
    periodic: Schedule
    scores: dict[str, dict[str, float]]
    std_errors: dict[str, dict[str, float]]

    def summary(self) -> str:
        """The scores and their standard errors, as a table."""
        lines = [f"{'':34}{'impulse control':>20}{'periodic':>20}"]
        for key, label in _LABELS.items():
            cells = (
                f"{self.scores[s][key]:.4g} ± {self.std_errors[s][key]:.2g}" for s in self.scores
            )
            lines.append(f"{label:34}" + "".join(f"{cell:>20}" for cell in cells))
        if failed := int(np.sum(~np.asarray(self.impulse.ok & self.periodic.ok))):
            lines.append(f"{failed} of {len(self.impulse.count)} runs failed, and are left out.")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """A figure of both variances over the first run."""
        from jaxfilter.plots.impulse import plot_comparison

        return plot_comparison(self.impulse.select(0), self.periodic.select(0))

    def __str__(self) -> str:
        return self.summary()


def compare(control: Any, job: running.Job) -> PeriodicComparison:
    def run(periodic: bool, first: float, spacing: Any, effort: Any, count: int) -> Schedule:
        """Both runs take the same arguments, and so share one compilation."""
        numbers = {firing.FIRST: first, firing.SPACING: spacing, pulses.MAX_EFFORT: effort}
        changes = {name: as_floats(value, name) for name, value in numbers.items()}
        changes[firing.ALLOWED] = jnp.asarray(count, jnp.int32)
        changes[firing.PERIODIC] = jnp.asarray(periodic)
        return checked(running.solve(control, job, changes)[0], throw=False)

    cap = math.inf if control.max_intensity is None else control.max_intensity**2
    impulse = run(False, 0.0, control.spacing, cap, control.max_firings)
    ok = _finished(impulse, np.asarray(impulse.ok))
    counts, t0, t1 = np.asarray(impulse.count)[ok], float(job.record.t0), float(job.record.ts[-1])
    if not counts.any():
        raise ValueError(
            "The variance never reaches the threshold, so there is no effort to match."
        )
    count, first = math.ceil(counts.mean()), np.nanmean(np.asarray(impulse.times)[ok, 0] - t0)
    spacing = (t1 - t0 - first) / count - (0 if control.width is None else float(control.width))
    effort = np.asarray(impulse.effort)[ok].mean() / count
    periodic = run(True, float(first), max(spacing, 0), effort, count)
    ok = _finished(periodic, ok & np.asarray(periodic.ok))
    for batch in (impulse, periodic):
        if not np.all(batch.ok):
            report_failures(batch.status, batch.failure_time, batch, ImpulseError)

    names, scores, errors = impulse.estimate.state_names, {}, {}
    angles = [index_of(key, names, "state") for key in job.model.state_angles]
    for name, batch in (("impulse", impulse), ("periodic", periodic)):
        host = jax.tree.map(np.asarray, batch)
        table = np.array([_scores(host.select(run), t0, angles) for run in np.flatnonzero(ok)])
        mean, error = table.mean(axis=0), table.std(axis=0, ddof=1) / math.sqrt(len(table))
        # The last score is a mean square. Its root's standard error is by the delta method.
        mean[-1] = math.sqrt(mean[-1])
        error[-1] /= 2 * mean[-1]
        # A score that all runs share varies only by the solver's error.
        error[error < 1e-6 * np.abs(mean)] = 0
        scores[name] = dict(zip(_LABELS, mean.tolist(), strict=True))
        errors[name] = dict(zip(_LABELS, error.tolist(), strict=True))
    return PeriodicComparison(impulse, periodic, scores, errors)


def _finished(batch: Schedule, ok: np.ndarray) -> np.ndarray:
    if ok.sum() < 2:
        first = batch.select(int(np.argmin(batch.ok)))
        raise ImpulseError(Status(int(first.status)), float(first.failure_time), batch)
    return ok


def _scores(run: Schedule, t0: float, angles: list[int]) -> list[float]:
    times, values = run.history()
    lengths, bound = np.diff(times), float(run.control.threshold) * (1 + _TOLERANCE)
    low, high = np.minimum(values[1:], values[:-1]), np.maximum(values[1:], values[:-1])
    over = np.clip((high - bound) / np.maximum(high - low, 1e-12 * bound), 0, 1)
    error = np.array(run.estimate.mean - np.asarray(run.states))
    error[:, angles] = short_way_round(error[:, angles])
    return [
        float(run.count),
        float(run.effort),
        values[times > t0].max(),
        np.average((low + high) / 2, weights=lengths),
        np.average(over, weights=lengths),
        np.einsum("ti,ij,tj->t", error, run.weights, error).mean(),
    ]
