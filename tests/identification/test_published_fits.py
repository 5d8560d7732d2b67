"""Published fits, at default settings, from starts that are wrong by a factor of two or more."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.datasets import nile

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

MODELS = Path(__file__).parents[1] / "files" / "models"


def fits(model, data, free, published, **fixed):
    """From too high, from too low, and from each in turn."""
    for pattern in ([1], [-1], [1, -1], [-1, 1]):
        factors = 2.5 ** np.resize(pattern, len(published))
        start = dict(zip(published, factors * [*published.values()], strict=True))
        fit = jf.fit(model.with_params(**start, **fixed), data, free)
        assert fit.converged and not fit.warnings
        yield fit


def load(data_dir, name):
    file = jf.load_model(MODELS / f"{name}.toml")
    return file.model, jf.read_data(data_dir / f"{name}.csv", file).samples, file.fit


@pytest.mark.slow
@pytest.mark.parametrize("first_temperature", [24.5, 28.6])
def test_armadillo(data_dir, first_temperature):
    published = {"Ro": 0.017593, "Ri": 0.001984, "Cw": 169.597112, "Ci": 18.946350}
    published |= {"sigma_w": 0.521344, "sigma_v": 0.034325}
    errors = [0.000927, 0.000075, 7.662583, 0.771580, 0.046986, 0.002333, 0.130517]
    for fit in fits(*load(data_dir, "armadillo"), published, Tw0=first_temperature):
        assert fit.log_likelihood == pytest.approx(331.057569, abs=1e-5)
        assert fit.params == pytest.approx(published | {"Tw0": 26.594539}, rel=3e-4)
        assert [*fit.std_errors.values()] == pytest.approx(errors, rel=0.15)


@pytest.mark.slow
def test_nile():
    file, table = jf.load_model(MODELS / "nile.toml"), nile.load().data
    published = {"q": 1469.1, "r": 15099}
    for fit in fits(file.model, jf.Samples(table.year, table.volume), file.fit, published):
        assert fit.params == pytest.approx(published, rel=3e-4)
        assert fit.residuals(lags=9).ljung_box[0] == pytest.approx(8.84, abs=0.005)


@pytest.mark.slow
def test_alpha_pinene(data_dir):
    rates = 1e-5 * np.array([5.9256, 2.9632, 2.0450, 27.4730, 4.0073])
    published = {f"k{i + 1}": rate for i, rate in enumerate(rates)}
    for fit in fits(*load(data_dir, "alpha_pinene"), published, sigma=2.0):
        assert [fit.params[name] for name in published] == pytest.approx(rates, rel=3e-3)
        assert 40 * fit.params["sigma"] ** 2 == pytest.approx(19.8721, rel=2e-4)


@pytest.mark.slow
def test_gas_oil(data_dir):
    table = np.loadtxt(data_dir / "gas_oil.csv", delimiter=",", skiprows=1)
    published = {"k1": 11.8467, "k2": 8.3445, "k3": 1.0014}
    model = jf.Model(
        drift=lambda t, y, u, p: jnp.array(
            [-(p["k1"] + p["k3"]) * y[0] ** 2, p["k1"] * y[0] ** 2 - p["k2"] * y[1]]
        ),
        observe=lambda t, y, u, p: y,
        noise_cov=lambda t, y, u, p: p["sigma"] ** 2 * jnp.eye(2),
        prior=jf.Gaussian([1, 0], np.zeros((2, 2))),
        params=published | {"sigma": 0.1},
    )
    free = dict.fromkeys(model.params, jf.Positive())
    for fit in fits(model, jf.Samples(table[:, 0], table[:, 1:]), free, published):
        assert {name: fit.params[name] for name in published} == pytest.approx(published, rel=2e-4)
        assert fit.n_observations * fit.params["sigma"] ** 2 == pytest.approx(5.2366e-3, rel=1e-4)
