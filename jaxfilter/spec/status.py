"""Why a run failed, and how users hear of it."""

import collections
import enum
import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int


class Status(enum.IntEnum):
    """The outcome of one run. An estimate's `status` holds these as integers.

    The members, from 0, are `OK`, `NOT_FINITE`, `BLOW_UP`, `TOO_MANY_STEPS`, `INDEFINITE`,
    `ILL_CONDITIONED`, `IMPOSSIBLE_OBSERVATION`, `NEGATIVE_NOISE`, `NO_PARTICLE_FITS`,
    `TARGET_UNREACHABLE`, `TRAIN_STALLED`, `TOO_MANY_FIRINGS` and `SERIES_DIVERGED`.
    """

    OK = 0
    NOT_FINITE = 1
    BLOW_UP = 2
    TOO_MANY_STEPS = 3
    INDEFINITE = 4
    ILL_CONDITIONED = 5
    IMPOSSIBLE_OBSERVATION = 6
    NEGATIVE_NOISE = 7
    NO_PARTICLE_FITS = 8
    TARGET_UNREACHABLE = 9
    TRAIN_STALLED = 10
    TOO_MANY_FIRINGS = 11
    SERIES_DIVERGED = 12

    @property
    def explanation(self) -> str:
        """The cause, and what to try."""
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.OK: "the run succeeded.",
    Status.NOT_FINITE: (
        "the model gave a value that is not finite (NaN or infinity). The estimate, or a point "
        "around it, may have left the domain of a square root, logarithm or division, or grown "
        "without limit. Check the prior, the parameters and that the inputs cover this time; "
        "declare `state_bounds`; with fixed steps, use more substeps."
    ),
    Status.BLOW_UP: (
        "the solver's step shrank to nothing, so the solution probably grows without limit or "
        "meets a singularity here. Check the drift and the parameters. If a state is zero up to "
        "rounding, give the Integrator an `atol`."
    ),
    Status.TOO_MANY_STEPS: (
        "the solver ran out of steps in one interval. The model may be stiff: use an implicit "
        "solver, Integrator(solver=diffrax.Kvaerno5()). Otherwise raise `max_steps`."
    ),
    Status.INDEFINITE: (
        "the covariance lost positive definiteness. Check the prior; use smaller steps or a "
        "tighter `rtol`, `square_root=True`, or float64."
    ),
    Status.ILL_CONDITIONED: (
        "an observation is so precise that rounding error in the covariance outweighs its "
        "noise. Use `square_root=True`, or float64."
    ),
    Status.IMPOSSIBLE_OBSERVATION: (
        "an observation without noise contradicts a state that is known exactly. Give the "
        "sensor or the state some variance."
    ),
    Status.NO_PARTICLE_FITS: (
        "no particle can explain the observation, as happens when a nonlinear sensor has no "
        "noise. Give the sensor some variance, or use another filter."
    ),
    Status.NEGATIVE_NOISE: (
        "noise_cov is not positive semi-definite here. Check how it depends on the state and "
        "the parameters."
    ),
    Status.TARGET_UNREACHABLE: (
        "no intensity brings the variance to its target, as part of it lies in a direction that "
        "the sensor does not see. Raise the target, watch only what is seen, or add a sensor."
    ),
    Status.TRAIN_STALLED: (
        "the target is out of reach: the variance grows back between pulses as fast as they cut "
        "it. Raise `max_intensity` or the target, or shorten `spacing` or `width`."
    ),
    Status.SERIES_DIVERGED: (
        "the state moved too far from the centre for the Carleman series to hold. Leave `centre` "
        "and `relift` unset, and add rows of NaN between the samples so that it is re-centred "
        "more often; or use the UKF."
    ),
    Status.TOO_MANY_FIRINGS: (
        "more firings are needed than are allowed. Raise `max_firings` or `max_intensity`, widen "
        "the gap between threshold and target, or shorten the run."
    ),
}


class FilterError(RuntimeError):
    """A single run failed outside `jit`.

    Attributes:
        status: The cause.
        time: When it failed.
        partial: What the call would have returned with `throw=False`.
    """

    _subject, _runs = "filter", "runs"

    def __init__(self, status: Status, time: float, partial: Any = None) -> None:
        super().__init__(status, time)
        self.status, self.time, self.partial = status, time, partial

    def __str__(self) -> str:
        return f"The {self._subject} failed at t = {self.time:.12g}: {self._explain(self.status)}"

    @staticmethod
    def _explain(status: Status) -> str:
        return status.explanation


class FilterWarning(RuntimeWarning):
    """A result needs care: some runs of a batch failed, say, or a figure is only approximate."""


def status_if(failed: Bool[Array, " lanes"], status: Status) -> Int[Array, " lanes"]:
    return jnp.where(failed, np.int32(status), np.int32(Status.OK))


def first_failure(*statuses: Any) -> Int[Array, " lanes"]:
    result = statuses[-1]
    for status in statuses[-2::-1]:
        result = jnp.where(status != 0, status, result)
    return result


def listed(counts: Mapping[str, int]) -> str:
    """Counts of failed runs by the name of their status, as text."""
    return ", ".join(f"{count:,} {name}" for name, count in counts.items())


def report_failures(
    status: Any, times: Any, partial: Any, error: type[FilterError] = FilterError, *, depth: int = 2
) -> None:
    """Raise for a failed single run, or warn with a count for a batch.

    `depth` of the library's own functions lie between this one and the user's line.
    """
    status, times = np.asarray(status), np.asarray(times)
    if status.ndim == 0:
        raise error(Status(int(status)), float(times), partial)
    failed = np.flatnonzero(status)
    counts = collections.Counter(Status(code).name for code in status[failed].tolist())
    first = failed[0]
    warnings.warn(
        f"{len(failed):,} of {len(status):,} {error._runs} failed ({listed(counts)}), and their "
        f"results are NaN from then on. The first is run {first}, at t = {times[first]:.12g}: "
        f"{error._explain(Status(int(status[first])))}",
        FilterWarning,
        stacklevel=depth + 2,
    )
