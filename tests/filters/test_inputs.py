"""Inputs on their own grid, and the measured records that have published likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_system import GAUSSIAN, each
from statsmodels.datasets import nile

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

TANK = jf.Model(
    drift=lambda t, x, u, p: u[:1] + u[1:],
    observe=lambda t, x, u, p: x + 100 * u[:1],
    noise_cov=1.0,
    prior=jf.Gaussian(0.0, 0.0),
)


@each(GAUSSIAN, quick=["Kalman", "EKF"])
def test_jumps_at_and_between_samples(method):
    us = np.array([[1, 0], [5, 0], [1000, 0], [-2, 0], [7, 0], [1e9, 0]])
    inputs = jf.Inputs([0, 1, 1.5, 1.501, 3, 3.0001], us)
    estimate = method.filter(TANK, jf.Samples([1, 2, 3], np.zeros(3), inputs=inputs, t0=0))
    level = np.array([1, 4.5 - 2 * 0.499, 4.5 - 2 * 1.499])
    np.testing.assert_allclose(estimate.mean[:, 0], level, rtol=1e-11)
    np.testing.assert_allclose(
        estimate.observation_mean[:, 0], level + 100 * us[[1, 3, 4], 0], 1e-12
    )


US = np.array([[1.0, 0.0], [2.0, 4.0], [3.0, 0.0]])
exact_and_numerical = each({name: GAUSSIAN[name] for name in ("Kalman", "EKF")}, quick=["EKF"])


def last_level(us, method):
    inputs = jf.Inputs([0, 0.5, 2], us, hold=("zero", "linear"))
    return method.filter(TANK, jf.Samples([0, 2], np.zeros(2), inputs=inputs)).mean[..., -1, 0]


@exact_and_numerical
def test_mixed_holds_for_each_run(method):
    np.testing.assert_allclose(last_level(np.stack([US, 2 * US]), method), [7.5, 15], rtol=1e-13)


@pytest.mark.slow
@exact_and_numerical
def test_the_gradient_in_the_inputs(method):
    expected = [[0.5, 0.25], [1.5, 1], [0, 0.75]]
    np.testing.assert_allclose(jax.grad(last_level)(US, method), expected, rtol=0, atol=1e-12)


def test_the_kalman_filter_follows_a_ramp_through_coupled_states():
    """x'' + x = t, from rest."""
    model = TANK.replace(
        drift=lambda t, x, u, p: jnp.array([x[1], u[0] - x[0]]),
        observe=lambda t, x, u, p: x[:1],
        prior=jf.Gaussian([0, 0], np.eye(2)),
    )
    inputs = jf.Inputs([0, 2], [0, 2], hold="linear")
    estimate = jf.KalmanFilter().filter(model, jf.Samples([2], [np.nan], inputs=inputs, t0=0))
    np.testing.assert_allclose(estimate.mean[0], [2 - np.sin(2), 1 - np.cos(2)], rtol=1e-13)


def test_the_kalman_filter_on_a_model_that_varies_in_time():
    model = TANK.replace(drift=lambda t, x, u, p: -t * u[0] * x, prior=jf.Gaussian(1.0, 1.0))
    inputs = jf.Inputs([0, 1], [0, 1], hold="linear")
    estimate = jf.KalmanFilter().filter(model, jf.Samples([1], [np.nan], inputs=inputs, t0=0))
    np.testing.assert_allclose(estimate.mean, np.exp(-1 / 3), rtol=1e-7)


@each({name: GAUSSIAN[name] for name in ("Kalman", "EKF", "UKF")}, quick=["Kalman"])
def test_armadillo(method, data_dir):
    table = np.genfromtxt(data_dir / "armadillo.csv", delimiter=",", names=True)[:-1]
    Ro, Ri, Cw, Ci = 0.017593, 0.001984, 169.597112, 18.946350
    model = jf.Model(
        drift=lambda t, x, u, p: jnp.array(
            [((u[0] - x[0]) / Ro + (x[1] - x[0]) / Ri) / Cw, ((x[0] - x[1]) / Ri + u[1]) / Ci]
        ),
        diffusion=[[0.521344], [0]],
        observe=lambda t, x, u, p: x[1:],
        noise_cov=0.034325**2,
        prior=jf.Gaussian([26.594539, 26.7], 0.01 * np.eye(2)),
    )
    ts, us = table["Time"] / 86400, np.stack([table["T_ext"], table["P_hea"]], axis=1)
    for hold, expected, tol in (("linear", 331.057562, 1e-4), ("zero", 115.29, 5e-3)):
        data = jf.Samples(ts, table["T_int"], inputs=jf.Inputs(ts, us, hold=hold))
        assert method.log_likelihood(model, data) == pytest.approx(expected, abs=tol)


@each({name: GAUSSIAN[name] for name in ("Kalman", "EKF", "UKF")}, quick=["Kalman"])
def test_nile(method):
    table = nile.load().data
    model = jf.Model(
        drift=lambda t, x, u, p: 0 * x,
        diffusion=1469.1**0.5,
        observe=lambda t, x, u, p: x,
        noise_cov=15099,
        prior=jf.Gaussian(0.0, 1e14),
    )
    estimate = method.filter(model, jf.Samples(table["year"], table["volume"]))
    assert estimate.log_likelihood_terms[1:].sum() == pytest.approx(-632.5456, abs=1e-4)
    assert estimate.mean[-1, 0] == pytest.approx(798.370, abs=1e-3)
