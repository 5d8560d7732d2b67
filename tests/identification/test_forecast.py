"""`Fit.forecast`: bands that hold the parameters' errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

LINE = jf.Model(
    drift=lambda t, x, u, p: p["v"] * p["w"] * jnp.ones(1),
    observe=lambda t, x, u, p: x,
    noise_cov=1.0,
    prior=lambda p: jf.Gaussian(p["x0"], 0.0),
    params={"v": 1.0, "w": 1.0, "x0": 0.0},
)
TS = np.arange(1.0, 21)
DATA = jf.Samples(TS, 0.7 * TS + np.random.default_rng(0).normal(size=20), t0=0.0)
OF_SPEED = 100 / np.sqrt(np.sum(TS**2))


@pytest.mark.parametrize("rule", [jf.Real(), jf.Positive(), jf.Bounded(0.5, 1.5)])
def test_the_error_of_a_speed_widens_the_band(rule):
    fit = jf.fit(LINE, DATA, {"v": rule})
    ahead = fit.forecast([100.0])
    np.testing.assert_allclose(ahead.mean, 100 * fit.params["v"])
    np.testing.assert_allclose(ahead.std, OF_SPEED, rtol=1e-3)
    np.testing.assert_allclose(ahead.observation_std, np.hypot(OF_SPEED, 1), rtol=1e-3)


def test_correlated_errors_give_the_band_of_a_regression():
    fit, ts = jf.fit(LINE, DATA, {"v": jf.Real(), "x0": jf.Real()}), np.array([20.0, 50.0])
    variance = 1 / 20 + (ts - TS.mean()) ** 2 / np.sum((TS - TS.mean()) ** 2)
    np.testing.assert_allclose(fit.forecast(ts).std[:, 0], np.sqrt(variance), rtol=1e-3)


def test_on_a_ridge_the_determined_combination_still_counts():
    fit = jf.fit(LINE, DATA, {"v": jf.Positive(), "w": jf.Positive()}, warn=False)
    with pytest.warns(jf.FitWarning, match="left v, w undetermined"):
        np.testing.assert_allclose(fit.forecast([100.0]).std, OF_SPEED, rtol=1e-2)


@pytest.mark.filterwarnings("ignore:The filter seems lost")  # the bound makes the model wrong
def test_a_value_on_its_bound_adds_nothing_and_spoils_nothing():
    free = {"v": jf.Real(), "x0": jf.Bounded(-9, -5)}
    fit = jf.fit(LINE.with_params(x0=-6.0), DATA, free, warn=False)
    with pytest.warns(jf.FitWarning, match="left x0"):
        np.testing.assert_allclose(fit.forecast([100.0]).std, OF_SPEED, rtol=1e-2)


@pytest.mark.slow
def test_the_interval_of_a_log_normal_reading_widens_too():
    model = LINE.replace(noise={0: jf.noise.LogNormal()}, noise_cov=0.2**2)
    fit = jf.fit(model, jf.Samples(TS[:4], [0.8, 1.3, 2.4, 2.6], t0=0.0), {"v": jf.Positive()})
    low, high = fit.forecast([100.0]).observation_interval()[:, 0, 0]
    assert np.log(high / low) == pytest.approx(2 * 1.96 * 0.2 * np.sqrt(1 + 1 / 4), rel=0.01)


def test_a_fit_without_error_bars_gives_no_band():
    with pytest.raises(ValueError, match="std_errors=True"):
        jf.fit(LINE, DATA, {"v": jf.Real()}, std_errors=False).forecast([100.0])


@pytest.mark.slow
def test_the_bands_cover_as_they_claim_where_the_filters_do_not():
    model = jf.Model(
        drift=lambda t, x, u, p: p["r"] * x * (1 - x / p["K"]),
        diffusion=[[0.02]],
        observe=lambda t, x, u, p: x,
        noise_cov=0.15**2,
        prior=jf.Gaussian(1.0, 0.05**2),
        params={"r": 0.5, "K": 10.0},
    )
    ts = np.r_[np.linspace(0, 7, 29), 9.0, 15.0]
    truth = jf.simulate(model, ts, key=jax.random.key(0), runs=400)
    past = jf.Samples(ts[:-2], truth.data.ys[:, :-2])
    fits = jf.fit_each(model, past, {"r": jf.Positive(), "K": jf.Positive()})
    inside = []
    for fit, ys, states in zip(fits, past.ys, truth.states, strict=True):
        plain = fit.filter.forecast(fit.model, jf.Samples(ts[:-2], ys), ts[-2:])
        bands = (fit.forecast(ts[-2:]), plain)
        inside.append([np.abs(states[-2:] - b.mean)[:, 0] < 1.96 * b.std[:, 0] for b in bands])
    widened, plain = np.mean(inside, axis=0)
    print(f"coverage {widened} with the parameters' errors, and {plain} without")
    assert (widened > 0.92).all() and (widened < 0.98).all() and (plain < 0.6).all()
