"""Runs every cell of docs/combinations.md on a linear model: `make check-docs`."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfilter as jf

PAGE = (Path(__file__).parents[2] / "docs" / "combinations.md").read_text()
HEADER, *ROWS = (
    [cell.strip(" `") for cell in line.strip("|").split("|")]
    for line in PAGE.splitlines()
    if line.startswith(("| filter |", "| `"))
)
TS = 0.1 * np.arange(40)
YS = 1 + np.cos(TS)[:, None] + 0.3 * np.random.default_rng(0).normal(size=(2, len(TS), 1))
OPTIONS = {
    "CarlemanFilter": lambda: {"order": 2},
    "EnsembleFilter": lambda: {"members": 400, "key": jax.random.key(0)},
    "ParticleFilter": lambda: {"particles": 1000, "key": jax.random.key(0)},
}


def drift(t, x, u, p):
    return p["b"] - x


def observe(t, x, u, p):
    return x


def model(b=1.0):
    prior = jf.Gaussian(1.5, 0.5)
    return jf.Model(
        drift=drift, diffusion=1.0, observe=observe, noise_cov=0.3, prior=prior, params={"b": b}
    )


def in_float32(method, kind):
    with jax.enable_x64(False):
        mean = method().filter(model(), kind(TS, YS[0])).mean
    assert mean.dtype == np.float32
    return mean


def study(method, kind):
    options = {"runs": 16, "key": jax.random.key(1), "signal": kind is jf.Signal}
    return jf.monte_carlo(model(), {"it": method()}, TS, **options)["it"].rmse


def slope(method, kind):
    """Averaged over copies of one record, since a particle filter's gradient is random."""
    copies = kind(TS, np.repeat(YS[:1], 32, axis=0))
    return jax.grad(lambda b: method().log_likelihood(model(b), copies).mean())(0.0)


def fitted(method, kind):
    fit = jf.fit(model(), kind(TS, YS[0]), {"b": jf.Real()}, filter=method())
    assert fit.converged
    return fit.params["b"]


OPERATIONS = {
    "filter": lambda method, kind: method().filter(model(), kind(TS, YS[0])).mean,
    "smooth": lambda method, kind: method().smooth(model(), kind(TS, YS[0])).mean,
    "forecast": lambda method, kind: method().forecast(model(), kind(TS, YS[0]), [4, 5]).mean,
    "fit": fitted,
    "Monte Carlo": study,
    "batch": lambda method, kind: method().filter(model(), kind(TS, YS)).mean,
    "gradient": slope,
    "float32": in_float32,
}


@functools.cache
def by_kalman(operation, kind):
    return np.asarray(OPERATIONS[operation](jf.KalmanFilter, kind))


def test_the_table_has_every_filter():
    found = {name: getattr(jf, name) for name in jf.filters.__all__ if "Abstract" not in name}
    classes = {name: value for name, value in found.items() if isinstance(value, type)}
    filters = {name for name, value in classes.items() if issubclass(value, jf.AbstractFilter)}
    assert {row[0] for row in ROWS} == filters


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
@pytest.mark.parametrize("kind", [jf.Samples, jf.Signal])
@pytest.mark.parametrize("operation", HEADER[1:])
def test_cell(operation, kind, row):
    def method():
        return getattr(jf, row[0])(**OPTIONS.get(row[0], dict)())

    cell = row[HEADER.index(operation, 1)]
    if cell == "both" or (cell == "samples" and kind is jf.Samples):
        tolerance = 1e-3 if isinstance(method(), jf.AbstractGaussianFilter) else 0.2
        found = OPERATIONS[operation](method, kind)
        np.testing.assert_allclose(found, by_kalman(operation, kind), tolerance, tolerance)
    else:
        with pytest.raises(ValueError, match=f"{row[0]} cannot"):
            OPERATIONS[operation](method, kind)
