"""Fits and summaries that would mislead if they were taken at their word."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

TS = np.arange(40.0)
YS = 2 + np.random.default_rng(0).normal(size=40)


def level(observe, **params):
    prior = jf.Gaussian(0.0, 0.0)
    return jf.Model(
        drift=lambda t, x, u, p: -x, observe=observe, noise_cov=1.0, prior=prior, params=params
    )


def test_a_fit_without_the_hessian_leaves_a_plateau(monkeypatch):
    monkeypatch.setattr("jaxfilter.identification.solving._ALWAYS_CONFIRMED", 0)
    model = level(lambda t, x, u, p: x + 10 * jnp.exp(-p["E"]), E=30.0)
    fit = jf.fit(model, jf.Samples(TS, YS), {"E": jf.Positive()}, std_errors=False)
    assert fit.converged
    assert fit.params["E"] == pytest.approx(np.log(10 / YS.mean()), rel=1e-5)


@pytest.mark.parametrize(("usual", "other"), [(False, True), (np.array([0]), np.array([1]))])
def test_a_condition_that_would_be_lost_is_refused(usual, other):
    model = level(lambda t, x, u, p: x + p["a"] + p["open"], a=1.0, open=usual)
    records, own = [jf.Samples(TS, YS)] * 2, [{"open": usual}, {"open": other}]
    with pytest.raises(ValueError, match="only in floating-point values"):
        jf.fit(model, records, {"a": jf.Real()}, experiment_params=own)


def test_a_gate_does_not_hide_a_false_optimum():
    model = level(lambda t, x, u, p: x + p["a"], a=20.0)
    data = jf.Samples(TS, YS + 18 * (TS < 10))
    with pytest.warns(jf.FitWarning, match="gate set aside 75% of the values"):
        jf.fit(model, data, {"a": jf.Real()}, filter=jf.KalmanFilter(gate=4.0))


def test_the_time_of_a_switch_is_not_left_at_its_start():
    model = level(lambda t, x, u, p: x + p["a"] * (t > p["on"]), a=1.0, on=15.0)
    data = jf.Samples(TS, YS - YS.mean() + 5 * (TS > 20))
    for rule in (jf.Real(), jf.Positive()):
        with pytest.warns(jf.FitWarning, match=r"changes in jumps.*none in on\."):
            fit = jf.fit(model, data, {"a": jf.Real(), "on": rule})
        assert not fit.converged and 20 <= fit.params["on"] < 21


def test_factors_that_start_at_zero_leave_their_saddle():
    model = level(lambda t, x, u, p: x + p["a"] * p["b"], a=0.0, b=0.0)
    fit = jf.fit(model, jf.Samples(TS, YS), {"a": jf.Real(), "b": jf.Real()}, warn=False)
    assert fit.params["a"] * fit.params["b"] == pytest.approx(YS.mean(), rel=1e-9)


def nearly_a_ridge():
    model = level(lambda t, x, u, p: x + p["a"] + p["b"] * (1 + t / 1000), a=1.0, b=1.0)
    return jf.fit(model, jf.Samples(TS, YS), {"a": jf.Real(), "b": jf.Real()}, warn=False)


def test_a_strong_correlation_is_not_rounded_to_one():
    x = 1 + TS / 1000
    assert f"({-x.mean() / np.sqrt(np.mean(x**2)):.5f})" in nearly_a_ridge().summary()


@pytest.mark.slow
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
