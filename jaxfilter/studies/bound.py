"""The posterior Cramér-Rao bound of a continuous-time model.

Van Trees's inequality on whole paths gives the Kalman filter's equations for the mean
Jacobians, with further information from the Jacobians' scatter over the runs:

    dP/dt = F̄ P + P F̄ᵀ + Q - P E[ΔFᵀ Q⁻¹ ΔF] P,    and at a sample    P⁻¹ += E[Hᵀ R⁻¹ H].

This is the limit, for short steps, of Tichavský, Muravchik and Nehorai's (1998) recursion.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxfilter.solvers.integrator import Integrator
from jaxfilter.spec.failures import FilterWarning
from jaxfilter.spec.inputs import Inputs
from jaxfilter.spec.model import Model
from jaxfilter.studies import arguments, information, riccati

# How finely each interval is cut. By thirds, so that coarser midpoints are among the finer.
_FEWEST_CUTS, _MOST_CUTS = 3, 243
# The change allowed in a standard deviation from one to the next; the error is an eighth of it.
_SETTLED = 0.04


@dataclasses.dataclass(frozen=True, eq=False)
class CramerRaoBound:
    """A lower bound on the mean square error of any filter.

    Attributes:
        ts: The times.
        cov: The bound on the error's second moment, shape (T, n, n).
        state_names: The model's.
    """

    ts: Float[np.ndarray, " T"] = dataclasses.field(repr=False)
    cov: Float[np.ndarray, "T n n"] = dataclasses.field(repr=False)
    state_names: tuple[str, ...]

    @property
    def rmse_over_time_by_state(self) -> Float[np.ndarray, "T n"]:
        """The bound on each state's RMSE at each time."""
        return _deviations(self.cov)

    @property
    def rmse_over_time(self) -> Float[np.ndarray, " T"]:
        """Over all states."""
        return np.sqrt(np.mean(self.rmse_over_time_by_state**2, axis=1))

    @property
    def rmse_by_state(self) -> Float[np.ndarray, " n"]:
        """Over all times."""
        return np.sqrt(np.mean(self.rmse_over_time_by_state**2, axis=0))

    @property
    def rmse(self) -> float:
        """Over all times and states."""
        return float(np.sqrt(np.mean(self.rmse_over_time_by_state**2)))


def cramer_rao_bound(
    model: Model,
    ts: Any,
    *,
    key: PRNGKeyArray,
    runs: int = 1000,
    inputs: Inputs | None = None,
    t0: Any = None,
    signal: bool = False,
    integrator: Integrator | None = None,
) -> CramerRaoBound:
    """The posterior Cramér-Rao bound, with its expectations taken over `runs` simulated runs.

    It equals the Kalman covariance on a linear model. Where the runs spread over a region in
    which the model is far from linear, it can lie well below what any filter achieves. Neither
    noise may depend on the state, and each state or channel that is nonlinear must have noise.
    The arguments are those of `simulate`.
    """
    arguments.check_model(model)
    runs, seed = arguments.count_of(runs, "runs", least=2), arguments.seed_of(key)
    if isinstance(inputs, Inputs) and inputs.us.ndim == 3:
        raise ValueError(
            "The Cramér-Rao bound needs inputs that all runs share, got a table for each of "
            f"{len(inputs.us)} runs."
        )
    record = arguments.empty_record(ts, inputs, t0, runs, signal)
    integrator, times = arguments.integrator_of(integrator), np.asarray(record.ts, np.float64)
    edges = np.unique(np.concatenate([[float(record.t0)], times, np.asarray(record.knots.values)]))
    prior = np.asarray(model.initial().cov, np.float64)
    cuts = _FEWEST_CUTS
    while True:
        found = information.expectations(model, record, edges, cuts, seed, runs, integrator)
        cov, rough = (_solve(prior, edges, times, found, signal, stride) for stride in (1, 3))
        fine, change = _deviations(cov), np.abs(_deviations(cov) - _deviations(rough))
        settled = (change <= _SETTLED * fine + 1e-6 * fine.max(axis=0)).all()
        if settled or cuts >= _MOST_CUTS:
            break
        cuts *= 3
    if not settled:
        warnings.warn(
            f"The Cramér-Rao bound had not settled with {cuts} steps between samples, so it is "
            "only approximate. The model changes very fast for these times.",
            FilterWarning,
            stacklevel=2,
        )
    return CramerRaoBound(times, cov, found.state_names)


def _deviations(cov: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.diagonal(cov, axis1=1, axis2=2), 0))


def _solve(
    prior: np.ndarray,
    edges: np.ndarray,
    times: np.ndarray,
    found: information.Expectations,
    signal: bool,
    stride: int,
) -> Float[np.ndarray, "T n n"]:
    """The bound at `times`, from every `stride`-th of the midpoints."""
    drift, sensor = (
        information.Terms(*(part[:, stride // 2 : -1 : stride] for part in terms))
        for terms in (found.drift, found.sensor)
    )
    gained = drift.scatter
    if signal:
        gained = gained + sensor.scatter + riccati.information(sensor.slope, sensor.noise)
    lengths = np.diff(edges, prepend=edges[0])[:, None] / drift.slope.shape[1]
    maps = riccati.discretise(drift.slope, drift.noise, gained, lengths, found.scale)
    cov, history = prior, []
    for index, samples in enumerate(np.bincount(np.searchsorted(edges, times))):
        for step in zip(*(part[index] for part in maps), strict=True):
            cov = riccati.advance(cov, *step)
        slope, noise, scatter = (part[index, -1] for part in found.sensor)
        for _ in range(samples):
            if not signal:
                cov = riccati.measure(riccati.inform(cov, scatter), slope, noise)
            history.append(cov)
    return np.stack(history)
