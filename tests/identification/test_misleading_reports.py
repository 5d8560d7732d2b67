"""Fits and summaries that would mislead if they were taken at their word."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf

TS = np.arange(40.0)
YS = 2 + np.random.default_rng(0).normal(size=40)


def level(observe, **params):
    prior = jf.Gaussian(0.0, 0.0)
    return jf.Model(
        drift=lambda t, x, u, p: -x, observe=observe, noise_cov=1.0, prior=prior, params=params
    )


def test_a_fit_without_the_hessian_leaves_a_plateau():
    model = level(lambda t, x, u, p: x + 10 * jnp.exp(-p["E"]), E=30.0)
    fit = jf.fit(model, jf.Samples(TS, YS), {"E": jf.Positive()}, std_errors=False)
    assert fit.converged
    assert fit.params["E"] == pytest.approx(np.log(10 / YS.mean()), rel=1e-3)


def nearly_a_ridge():
    model = level(lambda t, x, u, p: x + p["a"] + p["b"] * (1 + t / 1000), a=1.0, b=1.0)
    return jf.fit(model, jf.Samples(TS, YS), {"a": jf.Real(), "b": jf.Real()}, warn=False)


def test_a_strong_correlation_is_not_rounded_to_one():
    x = 1 + TS / 1000
    assert f"({-x.mean() / np.sqrt(np.mean(x**2)):.5f})" in nearly_a_ridge().summary()


def test_a_ridge_in_float32_is_not_blamed_on_the_data_alone():
    with jax.enable_x64(False):
        assert "float32" in nearly_a_ridge().warnings[0]


def test_a_small_p_value_that_passes_is_explained():
    model = level(lambda t, x, u, p: x + 2)
    checks = jf.check_residuals(jf.KalmanFilter().filter(model, jf.Samples(TS, YS)))
    assert "p below 0.0025" in dataclasses.replace(checks, nis_p=np.array([0.004])).summary()


def test_a_forecast_explains_that_its_inputs_replace_the_records():
    data = jf.Samples(TS, YS, inputs=jf.Inputs([0], [1]))
    with pytest.raises(ValueError, match="past inputs before the planned"):
        jf.EKF().forecast(level(lambda t, x, u, p: x), data, [50], inputs=jf.Inputs([40], [2]))
