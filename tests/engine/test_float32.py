"""Single precision, which most GPUs need."""

import jax
import numpy as np
import pytest
from linear_system import GAUSSIAN, each
from scipy import integrate

import jaxfilter as jf


@each(GAUSSIAN)
def test_clock_times(method):
    with jax.enable_x64(False):
        model = jf.Model(
            drift=lambda t, x, u, p: u - 0.3 * x,
            diffusion=0.5,
            observe=lambda t, x, u, p: x,
            noise_cov=0.1,
            prior=jf.Gaussian(0.0, 1.0),
        )

        def from_time(start):
            inputs = jf.Inputs(start + np.array([-1, 1.5, 2.25]), [1, -2, 3])
            data = jf.Samples(
                start + np.arange(5), np.sin(np.arange(5)), inputs=inputs, t0=start - 1
            )
            return method.filter(model, data)

        late, early = from_time(1.7e9), from_time(0.0)
        assert late.mean.dtype == np.float32
        np.testing.assert_allclose(late.mean, early.mean, rtol=1e-6)
        np.testing.assert_array_equal(late.ts, 1.7e9 + np.arange(5))


@pytest.fixture(scope="module")
def long_lorenz_record():
    ts = 0.02 * np.arange(100_000)

    def rate(s, t):
        return 10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]

    states = integrate.odeint(rate, [1, 1, 20], ts, rtol=1e-5)
    return ts, states, states[:, 0] + np.random.default_rng(0).normal(size=len(ts))


@pytest.mark.parametrize("square_root", [False, True])
def test_100_000_lorenz_samples_stay_definite(square_root, long_lorenz_record):
    ts, states, ys = long_lorenz_record
    with jax.enable_x64(False):
        estimate = jf.EKF(square_root=square_root).filter(jf.systems.lorenz(), jf.Samples(ts, ys))
        assert estimate.cov.dtype == np.float32
    assert np.linalg.eigvalsh(np.asarray(estimate.cov, float)).min() > 0
    assert np.sqrt(np.mean((np.asarray(estimate.mean) - states) ** 2)) < 1


def test_reactor_error_is_as_in_float64():
    ts = 0.1 * np.arange(100)
    truth = jf.simulate(jf.systems.terpolymer(), ts, key=jax.random.key(0), runs=64)
    states, ys, errors = np.asarray(truth.states), np.asarray(truth.data.ys), []
    for double in (True, False):
        with jax.enable_x64(double):
            mean = np.asarray(jf.EKF().filter(jf.systems.terpolymer(), jf.Samples(ts, ys)).mean)
        errors.append(np.sqrt(np.mean((mean - states) ** 2)))
    assert mean.dtype == np.float32
    assert errors[1] == pytest.approx(errors[0], rel=0.01)


def test_data_from_before_a_change_of_precision_are_refused():
    with jax.enable_x64(False):
        data = jf.Samples([0, 1], [0, 1])
    with pytest.raises(ValueError, match=r"configure\(\) first"):
        jf.EKF().filter(jf.systems.lorenz(), data)
