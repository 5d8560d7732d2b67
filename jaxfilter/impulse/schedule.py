"""What impulse control returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.impulse import failures
from jaxfilter.impulse.belief import Phase, TriggerState
from jaxfilter.inference.estimate import Estimate
from jaxfilter.spec.checks import is_traced
from jaxfilter.spec.failures import report_failures
from jaxfilter.spec.messages import Diagnosis, Instant, Message, Option
from jaxfilter.spec.outcome import AbstractOutcome
from jaxfilter.spec.status import Status
from jaxfilter.spec.times import Times

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PER_PULSE = "_times intensities variance_before variance_after readings mean_after".split()
_SHARED = ("control", "weights")


class Schedule(AbstractOutcome):
    """The K pulses that impulse control fired, and the estimate that they gave.

    A batch has a leading axis of runs, and is filled up with NaN to its longest run. Under `jit`
    and `vmap`, K is `max_firings`. A failed run keeps the pulses before its failure.

    Attributes:
        intensities: The intensity κ of each pulse, shape (K,).
        count: How many pulses were fired.
        effort: The sum of their κ², in readings of the model's own precision.
        variance_before: The watched variance as each pulse begins, shape (K,).
        variance_after: The same as it ends; NaN if the run ends first.
        readings: What the sensor gave, averaged over any width, shape (K, m).
        mean_after: The state's mean after each pulse, shape (K, n).
        estimate: The `Estimate` at the times `ts`.
        variance: The watched variance at those times, shape (T,).
        states: The simulated values of the model's states then, shape (T, n), or None.
        control: The `ImpulseControl` that was run.
        weights: The matrix W for which the watched variance is the trace of W P.
        status: A `Status`, as an integer.
    """

    _times: Times
    intensities: Float[Array, "*runs K"]
    count: Int[Array, "*runs"]
    effort: Float[Array, "*runs"]
    variance_before: Float[Array, "*runs K"]
    variance_after: Float[Array, "*runs K"]
    readings: Float[Array, "*runs K m"]
    mean_after: Float[Array, "*runs K n"]
    estimate: Estimate
    variance: Float[Array, "*runs T"]
    states: Float[Array, "*runs T n"] | None
    control: Any
    weights: Float[Array, "n n"]
    status: Int[Array, "*runs"]
    _failure: Times
    _floor: Float[Array, "*runs n n"]

    @property
    def times(self) -> Float[Array | np.ndarray, "*runs K"]:
        """When each pulse begins."""
        return self._times.values

    def history(self) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
        """The times and the watched variance of one run, with both sides of every pulse."""
        if self.count.ndim:
            raise ValueError("history is for one run. Take it from the batch with .select(run).")
        starts = np.asarray(self.times)
        ends = starts + (0 if self.control.width is None else float(self.control.width))
        pulses = np.stack([self.variance_before, self.variance_after], axis=1).ravel()
        times = np.concatenate([np.stack([starts, ends], axis=1).ravel(), self.estimate.ts])
        values = np.concatenate([pulses, self.variance])
        order = np.argsort(times, kind="stable")
        order = order[np.isfinite(values[order])]
        return times[order], values[order]

    def select(self, run: int) -> "Schedule":
        """One run of a batch."""
        if self.count.ndim != 1:
            raise ValueError(f"select needs a batch, but the counts have shape {self.count.shape}.")
        if not -len(self.count) <= run < len(self.count):
            raise IndexError(f"The batch has {len(self.count)} runs, got run {run}.")

        def picked(tree: Any) -> Any:
            return jax.tree.map(lambda array: np.asarray(array)[run], tree)

        # A batch that jax.vmap made repeats even what its runs share.
        if self.weights.ndim == 3:
            return _trimmed(picked(self))
        names = [f.name for f in dataclasses.fields(self) if f.name not in (*_SHARED, "estimate")]
        estimate: Any = picked(dataclasses.replace(self.estimate, _times=None))
        own = {name: picked(getattr(self, name)) for name in names}
        own["estimate"] = dataclasses.replace(estimate, _times=Times.of(self.estimate.ts))
        return _trimmed(dataclasses.replace(self, **own))

    def summary(self) -> str:
        """What was spent and, if a run failed, when, why and what to try."""
        count, status = np.asarray(self.count), np.asarray(self.status)
        if count.ndim:
            text = (
                f"{count.size} runs fired {count.mean():.4g} pulses on average, for an effort of "
                f"{np.mean(self.effort):.4g}."
            )
            if (failed := np.flatnonzero(status)).size:
                text += f" {len(failed)} of {count.size} runs failed."
                if count.ndim == 1:
                    first = self.select(failed[0])._diagnosis()
                    return first.after(f"{text} The first is run {failed[0]}. ")
            return text
        return self._diagnosis() if status else f"Impulse control fired {self._spent()}."

    def plot(self) -> "Figure":
        """A figure of one run, or a batch's first: the variance, the pulses and the states."""
        from jaxfilter.plots.impulse import plot_schedule

        return plot_schedule(self.select(0) if self.count.ndim else self)

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else self.summary()

    def _spent(self) -> str:
        count = int(self.count)
        return f"{count} pulse{'s' * (count != 1)}, for an effort of {float(self.effort):.6g}"

    def _diagnosis(self) -> Diagnosis:
        when = Instant(float(self.failure_time))
        opening = Message("Impulse control stopped at {}, after {}: ", when, self._spent())
        return self._explanation().after(opening)

    def _explanation(self) -> Diagnosis:
        status, control = Status(int(self.status)), self.control
        target, names = float(control.target), self.estimate.state_names
        hidden = np.sum(np.asarray(self._floor) * np.asarray(self.weights)) >= target
        if status == Status.TARGET_UNREACHABLE or (status == Status.TRAIN_STALLED and hidden):
            return failures.unreachable(self._floor, self.weights, target, names)
        general, detail = failures.explanation(status), ""
        if status == Status.TRAIN_STALLED:
            level = np.asarray(self.variance_after)[int(self.count) - 1]
            detail = f" It levelled off at {level:.4g}, against {target:g}."
        if status == Status.TOO_MANY_FIRINGS:
            most = control.max_firings
            limit = Option("ImpulseControl", "max_firings", most, f"max_firings = {most}")
            detail = Message(" The limit is {}.", limit)
        return Diagnosis(general.cause, general.remedy + detail)


def schedule_of(
    control: Any,
    estimate: Estimate,
    end: TriggerState,
    start: Times,
    weights: Array,
    columns: tuple[int, ...],
) -> Schedule:
    """From the trigger's last state. `columns` are the model's states among the plant's."""

    def first(count: Array, table: Array) -> Array:
        """The table's first `count` rows, and NaN in the others."""
        order = jax.lax.broadcasted_iota(jnp.int32, table.shape, count.ndim)
        count = jnp.expand_dims(count, tuple(range(count.ndim, table.ndim)))
        return jnp.where(order < count, table, jnp.nan)

    finished, truth = end.count - (end.phase == Phase.PULSING), estimate.diagnostics.get("truth")
    return Schedule(
        _times=start.later(first(end.count, end.starts.time)),
        intensities=first(end.count, end.starts.intensity),
        count=end.count,
        effort=(end.starts.intensity**2).sum(axis=-1),
        variance_before=first(end.count, end.starts.variance),
        variance_after=first(finished, end.ends.variance),
        readings=first(finished, end.ends.reading),
        mean_after=first(finished, end.ends.mean),
        estimate=eqx.tree_at(lambda e: e.diagnostics, estimate, {}),
        variance=estimate.diagnostics["variance"],
        states=None if truth is None else truth[..., np.array(columns)],
        control=control,
        weights=weights,
        status=estimate.status,
        _failure=estimate._failure,
        _floor=end.floor,
    )


def checked(schedule: Schedule, throw: bool) -> Schedule:
    """The schedule without its padding, and its failures reported, as far as they are known."""
    if is_traced((schedule.count, schedule.status)):
        return schedule
    schedule, status = _trimmed(schedule), np.asarray(schedule.status)
    if throw and status.any():
        known = jax.lax.stop_gradient(schedule)
        when = np.full(status.shape, np.nan) if is_traced(known) else known.failure_time
        report_failures(status, when, known, failures.ImpulseError)
    return schedule


def _trimmed(schedule: Schedule) -> Schedule:
    counts = np.asarray(schedule.count)
    used = (slice(None),) * counts.ndim + (slice(int(counts.max())),)
    parts = {name: getattr(schedule, name) for name in _PER_PULSE}
    return dataclasses.replace(schedule, **jax.tree.map(lambda array: array[used], parts))
