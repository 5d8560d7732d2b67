"""The checks of `selftest`: results on one system, beside its closed forms.

The system is a damped rotation, dx = -a x dt + ω J x dt + σ dW, with both states observed. Its
covariance stays a multiple of I, so with x as a complex number its filter is a scalar recursion.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter import studies
from jaxfilter.filters import EKF, UKF, KalmanFilter, ParticleFilter
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.spec import Gaussian, Model, Samples

DAMPING, FREQUENCY, DIFFUSION, NOISE, START, PRIOR = 0.5, 2.0, 0.6, 0.25, 1.0, 0.2
INTERVAL, SAMPLES = 0.1, 20
TS = INTERVAL * np.arange(SAMPLES)


class Exact(NamedTuple):
    """Means are complex, with shape (T, runs). Variances are those of either state."""

    log_likelihood: np.ndarray
    filtered: np.ndarray
    variances: np.ndarray
    smoothed: np.ndarray


class Check(NamedTuple):
    error: Callable[[], float]
    limit: float | None = None
    """For a random result. Otherwise the precision sets it."""


def rotation(*, disguised: bool) -> Model:
    """A factor of 1 can disguise it as nonlinear, so that solvers and sigma points are used."""

    def drift(t: Any, x: Any, u: Any, p: Any) -> Any:
        one = jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2 if disguised else 1
        return -p["damping"] * one * x + FREQUENCY * jnp.array([-x[1], x[0]])

    return Model(
        drift=drift,
        diffusion=DIFFUSION * np.eye(2),
        observe=lambda t, x, u, p: x,
        noise_cov=NOISE * np.eye(2),
        prior=Gaussian([START, 0.0], PRIOR * np.eye(2)),
        params={"damping": DAMPING},
    )


def exact(ys: np.ndarray, damping: float = DAMPING) -> Exact:
    turn = np.exp((1j * FREQUENCY - damping) * INTERVAL)
    kept = abs(turn) ** 2
    added = DIFFUSION**2 * (1 - kept) / (2 * damping)
    mean, variance, total, means, variances = START, PRIOR, np.zeros(len(ys)), [], []
    for y in _as_complex(ys):
        innovation, size = y - mean, variance + NOISE
        total -= abs(innovation) ** 2 / (2 * size) + np.log(2 * np.pi * size)
        means.append(mean + variance / size * innovation)
        variances.append(variance * NOISE / size)
        mean, variance = turn * means[-1], kept * variances[-1] + added
    smoothed = [means[-1]]
    for mean, variance in zip(means[-2::-1], variances[-2::-1], strict=True):
        gain = variance * turn.conjugate() / (kept * variance + added)
        smoothed.append(mean + gain * (smoothed[-1] - turn * mean))
    return Exact(total, np.array(means), np.array(variances), np.array(smoothed[::-1]))


def checks() -> dict[str, Check]:
    """In the precision that JAX now works in. Every device gets some of the runs."""
    runs, key = 256 * jax.local_device_count(), jax.random.key(0)
    ys = np.random.default_rng(0).normal(0, 0.7, (runs, SAMPLES, 2))
    linear, model = rotation(disguised=False), rotation(disguised=True)
    data, truth, fixed = Samples(TS, ys), exact(ys), Integrator(substeps=2)

    def filtered(method: Any, model: Model) -> float:
        result = method.filter(model, data)
        errors = [
            _relative(_as_complex(result.mean), truth.filtered),
            _relative(result.cov, truth.variances[:, None, None] * np.eye(2)),
            _relative(result.log_likelihood, truth.log_likelihood),
        ]
        return float(np.max(errors))

    def smoothed() -> float:
        result = EKF(integrator=fixed, square_root=True).smooth(model, data)
        return _relative(_as_complex(result.mean), truth.smoothed)

    def gradient() -> float:
        def total(damping: Any) -> Any:
            changed = model.with_params(damping=damping)
            return EKF(integrator=fixed).log_likelihood(changed, data).sum()

        above, below = (exact(ys, DAMPING + step).log_likelihood.sum() for step in (1e-5, -1e-5))
        return _relative(jax.jit(jax.grad(total))(DAMPING), (above - below) / 2e-5)

    def particles() -> float:
        result = ParticleFilter(2000, key=key, integrator=fixed).filter(
            linear, Samples(TS, ys[:16])
        )
        return float(np.abs(_as_complex(result.mean) - truth.filtered[:, :16]).mean())

    def study() -> float:
        options: Any = {"runs": 4096, "key": key, "progress": False}
        result = studies.monte_carlo(linear, {"Kalman": KalmanFilter()}, TS, **options)
        return _relative(result["Kalman"].rmse, np.sqrt(truth.variances.mean()))

    return {
        "Kalman filter": Check(functools.partial(filtered, KalmanFilter(), linear)),
        "EKF, error control": Check(functools.partial(filtered, EKF(), model)),
        "UKF, fixed steps": Check(functools.partial(filtered, UKF(integrator=fixed), model)),
        "square-root smoother": Check(smoothed),
        "gradient": Check(gradient),
        "particle filter": Check(particles, limit=0.05),
        "simulation and scoring": Check(study, limit=0.02),
    }


def _as_complex(pairs: Any) -> np.ndarray:
    return (np.asarray(pairs, float) @ np.array([1, 1j])).T


def _relative(result: Any, expected: Any) -> float:
    return float(np.abs(np.asarray(result) - expected).max() / np.abs(expected).max())
