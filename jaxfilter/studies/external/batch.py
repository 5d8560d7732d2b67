"""Running a filter outside JAX over a batch, so that a run which fails harms no other."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfilter.spec import Model, Status
from jaxfilter.spec.checks import float_dtype
from jaxfilter.studies.scenario import Numbers, Scenario

# A correlation matrix may be this far from a valid one, as when it is printed to six digits.
_ROUNDING = 1e-3
# A variance within this many rounding errors of the state's scale counts as zero.
_NEGLIGIBLE = 1e4


class Failure(NamedTuple):
    """Why one run failed."""

    run: int
    step: int
    """The index of the first time that has no estimate."""
    text: str
    exception: Exception | None = None


class AbstractExternalFilter(abc.ABC):
    """A source of estimates for one run at a time."""

    @abc.abstractmethod
    def _estimate(self, model: Model, samples: Any, run: int) -> Any:
        """The means and the covariances of the run with this number, or its `Failure`."""

    def _check(self, scenario: Scenario) -> None:  # noqa: B027
        """Refuse, before any work is done, a study for which there can be no estimates."""


class Batch(NamedTuple):
    """Estimates are NaN from a run's failure on, and throughout a run that was not wanted."""

    means: Float[np.ndarray, "runs T n"]
    covariances: Float[np.ndarray, "runs T n n"]
    status: Int[np.ndarray, " runs"]
    failures: list[Failure]


def filter_each(
    method: AbstractExternalFilter,
    model: Model,
    data: Any,
    numbers: Numbers,
    wanted: Bool[np.ndarray, " runs"],
    title: str,
) -> Batch:
    """Filter the wanted runs of `data`. An error about a result's shape begins with `title`."""
    data, prior = jax.device_get((data, model.initial()))
    ts, n = np.asarray(data.ts), len(prior.mean)
    means = np.full((len(numbers), len(ts), n), np.nan, float_dtype())
    covariances = np.full((*means.shape, n), np.nan, float_dtype())
    status, failures = np.zeros(len(numbers), np.int32), []
    for index in np.flatnonzero(wanted).tolist():
        run = int(numbers[index])
        result = failure = method._estimate(model, _one_run(data, index), run)
        if not isinstance(result, Failure):
            # A value beyond the range of float32 becomes infinite, and so fails the run.
            with np.errstate(over="ignore"):
                means[index], covariances[index] = _shaped(result, len(ts), n, title)
            failure = _first_fault(means[index], covariances[index], prior.cov, ts, run)
        if failure is not None:
            means[index, failure.step :] = covariances[index, failure.step :] = np.nan
            status[index] = Status.EXTERNAL_FAILURE
            # Only the first exception is reported, and a traceback keeps its frames' arrays alive.
            is_later = any(each.exception for each in failures)
            failures.append(failure._replace(exception=None) if is_later else failure)
    return Batch(means, covariances, status, failures)


def _one_run(data: Any, index: int) -> Any:
    """The arrays are copies, so a filter that writes into them changes no other run."""
    arrays, rest = eqx.partition(data, eqx.is_array)
    return eqx.combine(
        jax.tree.map(lambda a: np.array(a[index] if a.ndim == 3 else a), arrays), rest
    )


def _shaped(result: Any, times: int, n: int, title: str) -> list[np.ndarray]:
    if not (isinstance(result, tuple | list) and len(result) == 2):
        size = f" of length {len(result)}" if isinstance(result, tuple | list) else ""
        raise TypeError(
            f"{title} must return the pair (means, covariances), got {type(result).__name__}{size}."
        )
    expected = {"means": ("(T, n)", (times, n)), "covariances": ("(T, n, n)", (times, n, n))}
    arrays = []
    for value, (name, (form, shape)) in zip(result, expected.items(), strict=True):
        try:
            array = np.asarray(value)
        except (TypeError, ValueError):
            array = np.asarray(None)
        if array.dtype.kind not in "fiu":
            raise TypeError(
                f"{title} must return its {name} as an array of real numbers, of shape {shape}, "
                f"got {getattr(value, 'dtype', type(value).__name__)}."
            )
        if array.shape != shape:
            raise ValueError(
                f"{title} must return {name} of shape {form} = {shape}, with one for each time, "
                f"got {array.shape}."
            )
        arrays.append(array)
    return arrays


@np.errstate(all="ignore")
def _first_fault(
    means: np.ndarray, covariances: np.ndarray, prior_cov: np.ndarray, ts: np.ndarray, run: int
) -> Failure | None:
    """The first estimate that is not finite, or whose matrix is not a covariance."""
    finite: Any = np.isfinite(means).all(axis=1) & np.isfinite(covariances).all(axis=(1, 2))
    cov = np.where(finite[:, None, None], covariances, 0).astype(np.float64)
    variances = np.abs(np.diagonal(cov, axis1=1, axis2=2))
    # A state that is measured exactly has a variance of pure rounding error, with either sign.
    movement = means[finite].var(axis=0, dtype=np.float64) if finite.any() else 0
    scale = np.diagonal(prior_cov) + variances.max(axis=0) + movement
    sd = np.sqrt(variances + _NEGLIGIBLE * np.finfo(means.dtype).eps * scale)
    correlation = np.nan_to_num(cov / sd[:, :, None] / sd[:, None, :], posinf=2, neginf=-2)
    faults = {
        "is not finite": ~finite,
        "has a covariance that is not symmetric": (
            np.abs(correlation - correlation.mT).max(axis=(1, 2)) > _ROUNDING
        ),
        "has a covariance that is not positive semi-definite": (
            np.linalg.eigvalsh(correlation)[:, 0] < -_ROUNDING
        ),
    }
    # In order of time, and then of kind.
    steps, kinds = np.nonzero(np.transpose(list(faults.values())))
    if not len(steps):
        return None
    step = int(steps[0])
    return Failure(run, step, f"the estimate at t = {ts[step]:.12g} {list(faults)[kinds[0]]}")
