"""Simulations and studies of a truth that switches between modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import jaxfilter as jf

RATES = np.array([[-1.5, 1.0, 0.5], [2.0, -2.0, 0.0], [0.0, 0.0, 0.0]])
START, SPEEDS = np.array([0.7, 0.3, 0.0]), np.array([0.0, 1.0, -2.0])
SWITCHING = jf.Switching([{"v": v} for v in SPEEDS], rates=RATES, probabilities=START)
COMMON = {
    "observe": lambda t, x, u, p: p["v"] + 0 * x,
    "noise_cov": 0.0,
    "prior": lambda p: jf.Gaussian(p["v"], 0.0),
    "params": {"v": 0.0, "gain": 1.0},
}
MODEL = jf.Model(drift=lambda t, x, u, p: p["gain"] * p["v"] + 0 * x, **COMMON)
TS, KEY, RUNS = np.array([0.0, 0.3, 0.3, 1.5]), jax.random.key(0), 20_000


def test_modes_follow_the_chain_and_switch_within_the_intervals():
    doses = jf.Doses([0.3], [[10.0]])
    truth = jf.simulate(MODEL, TS, key=KEY, runs=RUNS, switching=SWITCHING, doses=doses)
    modes = np.asarray(truth.modes)
    shares = (modes[..., None] == np.arange(3)).mean(axis=0)
    assert_allclose(shares, [START @ linalg.expm(RATES * t) for t in TS], atol=0.012)
    assert_allclose(truth.data.ys[..., 0], SPEEDS[modes])
    assert_allclose(truth.states[:, 0, 0], SPEEDS[modes[:, 0]])
    distance = integrate.quad(lambda t: START @ linalg.expm(RATES * t) @ SPEEDS, 0, 1.5)[0]
    assert_allclose(truth.states[:, -1].mean(), START @ SPEEDS + 10 + distance, atol=0.03)


@pytest.mark.slow
def test_a_discrete_step_is_taken_in_the_mode_that_it_leads_to():
    model = jf.discrete_model(step=lambda t, x, u, p: x + p["v"], **COMMON)
    truth = jf.simulate(model, np.arange(6), key=KEY, runs=16, switching=SWITCHING)
    assert_allclose(truth.states[..., 0], np.cumsum(SPEEDS[truth.modes], axis=1))
    assert np.diff(truth.modes).any()


@pytest.mark.slow
def test_a_gradient_passes_through_the_switches():
    def travelled(gain):
        truth = jf.simulate(MODEL.with_params(gain=gain), TS, key=KEY, runs=4, switching=SWITCHING)
        return jnp.sum(truth.states[:, -1] - truth.states[:, 0])

    value, gradient = jax.value_and_grad(travelled)(2.0)
    assert value != 0
    assert_allclose(gradient, value / 2)


@pytest.mark.slow
def test_the_imm_is_consistent_in_a_study_that_follows_its_modes(tmp_path):
    model = MODEL.replace(diffusion=0.2, observe=lambda t, x, u, p: x, noise_cov=0.04)
    model = model.replace(prior=jf.Gaussian(0.0, 0.1))
    filters, ts = {"IMM": jf.IMM(SWITCHING), "Kalman": jf.KalmanFilter()}, np.arange(10) / 4
    options = {"key": KEY, "runs": 1000, "checkpoint": tmp_path / "study.npz"}
    study = jf.monte_carlo(model, filters, ts, switching=SWITCHING, **options)
    assert study["IMM"].rmse < study["Kalman"].rmse / 2
    assert_allclose([study["IMM"].nees.mean, study["IMM"].nis.mean], 1, atol=0.06)
    with pytest.raises(ValueError, match="the modes"):
        jf.monte_carlo(model, filters, ts, **options)


def test_what_cannot_follow_modes_is_refused():
    with pytest.raises(ValueError, match="none for a truth that switches"):
        jf.monte_carlo(MODEL, {"EKF": jf.EKF()}, TS, key=KEY, switching=SWITCHING, bound=True)
    with pytest.raises(TypeError, match="an IMM's attribute `switching`"):
        jf.simulate(MODEL, TS, key=KEY, switching=jf.IMM(SWITCHING))
