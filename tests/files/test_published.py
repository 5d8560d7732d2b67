"""The model files and the reader against published values."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import jaxfilter as jf
from jaxfilter.files import load_model, read_data

pytestmark = pytest.mark.slow


def load(data_dir, name, **params):
    file = load_model(Path(__file__).parent / "models" / f"{name}.toml")
    (experiment,) = read_data(f"{data_dir}/{name}.csv", file).experiments
    return file.model.with_params(**params), experiment


def matrices(model):
    """Of a linear model: dx = (A x + B u) dt + G dW and y = C x + N(0, R)."""

    def parts(*at):
        a, b = jax.jacfwd(model.drift, (1, 2))(*at)
        g = model.diffusion(*at) if model.diffusion else 0 * a
        return a, b, g, jax.jacfwd(model.observe, 1)(*at), model.noise_cov(*at)

    x, u = jnp.zeros(len(model.state_names)), jnp.zeros(len(model.input_names))
    return [np.asarray(part) for part in jax.jit(parts)(0.0, x, u, model.params)]


def log_densities(model, experiment):
    """An exact Kalman filter for one channel, even steps and linear inputs."""
    a, b, g, (c,), ((r,),) = matrices(model)
    (n, k), dt = b.shape, experiment.ts[1] - experiment.ts[0]
    lifted = np.zeros((n + 2 * k, n + 2 * k))
    lifted[:n, : n + k], lifted[n : n + k, n + k :] = np.c_[a, b], np.eye(k)
    step = expm(lifted * dt)[:n]
    blocks = expm(np.block([[-a, g @ g.T], [0 * a, a.T]]) * dt)
    phi, us = step[:, :n], experiment.us
    mean, cov = map(np.asarray, jax.tree.leaves(model.initial()))
    for i, (y,) in enumerate(experiment.ys):
        if i:
            mean = step @ np.r_[mean, us[i - 1], (us[i] - us[i - 1]) / dt]
            cov = phi @ cov @ phi.T + phi @ blocks[:n, n:]
        variance = c @ cov @ c + r
        yield norm.logpdf(y, c @ mean, variance**0.5)
        gain = cov @ c / variance
        mean, cov = mean + gain * (y - c @ mean), cov - np.outer(gain, gain) * variance


def test_armadillo(data_dir):
    estimates = {"Ro": 0.017593, "Ri": 0.001984, "Cw": 169.597112, "Ci": 18.946350}
    estimates |= {"sigma_w": 0.521344, "sigma_v": 0.034325, "Tw0": 26.594539}
    total = sum(log_densities(*load(data_dir, "armadillo", **estimates)))
    assert total == pytest.approx(331.057569, abs=1e-4)


def test_nile(data_dir):
    _, *rest = log_densities(*load(data_dir, "nile", r=15099, q=1469.1))
    assert sum(rest) == pytest.approx(-632.5456, abs=1e-3)


def test_alpha_pinene(data_dir):
    rates = 1e-5 * np.array([5.9256, 2.9632, 2.0450, 27.4730, 4.0073])
    model, experiment = load(data_dir, "alpha_pinene", **{f"k{i + 1}": rates[i] for i in range(5)})
    a, start = matrices(model)[0], np.asarray(model.initial().mean)
    path = [expm(a * (t - experiment.t0)) @ start for t in experiment.ts]
    assert np.sum((experiment.ys - path) ** 2) == pytest.approx(19.8721, rel=2e-4)


def test_from_two_files_to_a_frame(data_dir):
    nile = load_model(Path(__file__).parent / "models" / "nile.toml")
    data = read_data(data_dir / "nile.csv", nile)
    estimate = jf.EKF().filter(nile.model.with_params(r=15099, q=1469.1), data.samples)
    frame = jf.to_frame(estimate, data, predictions=True)
    assert list(frame)[:4] == ["year", "level", "level_sd", "volume_predicted"]
    assert frame["year"].tolist() == list(range(1871, 1971))
    assert frame["level"].iloc[-1] == pytest.approx(798.370, abs=1e-3)
