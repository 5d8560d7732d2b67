"""Single precision, which most GPUs need."""

import dataclasses

import jax
import numpy as np
import pytest
from nonlinear_system import PENDULUM_TS, PENDULUM_YS, UKF_ON_PENDULUM, each_case
from scipy import integrate

import jaxfilter as jf


def assert_single_precision(estimate, expected, kept=slice(None)):
    assert estimate.mean.dtype == estimate.cov.dtype == np.float32
    np.testing.assert_allclose(estimate.mean, expected.mean[kept], atol=1e-4)
    np.testing.assert_allclose(estimate.cov, expected.cov[kept], rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(estimate.log_likelihood, expected.log_likelihood, atol=1e-3)


@each_case(quick=["Kalman", "UKF", "Carleman"])
def test_clock_times_and_inputs(case):
    """Single precision cannot tell these times apart, so only their differences may enter it."""
    start, knots, us = 1.7e9, np.array([-1, 1.5, 2.25]), np.array([0.3, -0.4, 0.5])
    ts = np.array([-1, 0, 1, 1.5, 2, 2.25, 3])
    sampled = ~np.isin(ts, knots)
    ys = np.where(sampled, np.sin(ts), np.nan)
    with jax.enable_x64(False):
        model = case.model()
        driven = model.replace(drift=lambda t, x, u, p: model.drift(t, x, u, p) + u)
        inputs = jf.Inputs(start + knots, us)
        data = jf.Samples(start + ts[sampled], ys[sampled], inputs=inputs, t0=start - 1)
        estimate = dataclasses.replace(case.method).filter(driven, data)
    expected = case.expected(ts, ys, forcing=lambda t: us[np.sum(knots[1:] <= t)])
    assert_single_precision(estimate, expected, sampled)
    np.testing.assert_array_equal(estimate.ts, start + ts[sampled])


@pytest.mark.parametrize("square_root", [False, True])
def test_sigma_points_of_several_states(square_root):
    with jax.enable_x64(False):
        data = jf.Samples(PENDULUM_TS, PENDULUM_YS)
        estimate = jf.UKF(square_root=square_root).filter(UKF_ON_PENDULUM.model(), data)
    assert_single_precision(estimate, UKF_ON_PENDULUM.expected(PENDULUM_TS, PENDULUM_YS))


@pytest.fixture(scope="module")
def long_lorenz_record():
    ts = 0.02 * np.arange(100_000)

    def rate(s, t):
        return 10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]

    states = integrate.odeint(rate, [1, 1, 20], ts, rtol=1e-5)
    return ts, states, states[:, 0] + np.random.default_rng(0).normal(size=len(ts))


@pytest.mark.slow
@pytest.mark.parametrize("square_root", [False, True])
def test_100_000_lorenz_samples_stay_definite(square_root, long_lorenz_record):
    ts, states, ys = long_lorenz_record
    with jax.enable_x64(False):
        estimate = jf.EKF(square_root=square_root).filter(jf.systems.lorenz(), jf.Samples(ts, ys))
        assert estimate.cov.dtype == np.float32
    assert np.linalg.eigvalsh(np.asarray(estimate.cov, float)).min() > 0
    assert np.sqrt(np.mean((np.asarray(estimate.mean) - states) ** 2)) < 1


@pytest.mark.slow
def test_reactor_error_is_as_in_float64():
    ts = 0.1 * np.arange(100)
    truth = jf.simulate(jf.systems.terpolymer(), ts, key=jax.random.key(0), runs=64)
    states, ys, errors = np.asarray(truth.states), np.asarray(truth.data.ys), []
    for double in (True, False):
        with jax.enable_x64(double):
            mean = np.asarray(jf.EKF().filter(jf.systems.terpolymer(), jf.Samples(ts, ys)).mean)
        errors.append(np.sqrt(np.mean((mean - states) ** 2)))
    assert mean.dtype == np.float32
    assert errors[1] == pytest.approx(errors[0], rel=1e-4)


def test_data_from_before_a_change_of_precision_are_refused():
    with jax.enable_x64(False):
        data = jf.Samples([0, 1], [0, 1])
    with pytest.raises(ValueError, match=r"configure\(\) first"):
        jf.EKF().filter(jf.systems.lorenz(), data)
