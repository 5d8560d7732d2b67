"""Doses and scheduled events together with switches and events on a condition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfilter as jf

pytestmark = [pytest.mark.unoptimised, pytest.mark.slow]


def test_a_dose_changes_a_switch_and_sets_off_an_event():
    """The level rises at 1, or at 2 above 3, and is emptied when it rises through 5.

    The first dose takes it from 1 to 4, so it is emptied at t = 1.5. The second takes it from 0.5
    to 6.5, over the mark, so it is emptied at once.
    """
    model = jf.Model(
        drift=lambda t, x, u, p: jnp.where(x > 3, 2.0, 1.0),
        observe=lambda t, x, u, p: x,
        noise_cov=1.0,
        prior=jf.Gaussian(0.0, 1e-18),
        events=[jf.Event(lambda t, x, u, p: 0 * x, when=lambda t, x, u, p: x[0] - 5, direction=1)],
    )
    ts, doses = np.arange(4.0), jf.Doses([1.0, 2.0], [3.0, 6.0])
    estimate = jf.EKF().smooth(model, jf.Samples(ts, ts * np.nan, doses=doses))
    simulation = jf.simulate(model, ts, key=jax.random.key(0), doses=doses)
    for states in (estimate.mean, simulation.states):
        assert_allclose(states[:, 0], [0, 1, 0.5, 1], atol=1e-5)


def test_an_unknown_start_goes_through_steps_and_a_dose():
    """With x[1] = 2 (x[0] + 1) and no noise but the sensor's, x[0] is a least-squares estimate."""
    model = jf.discrete_model(
        step=lambda t, x, u, p: 2 * x,
        observe=lambda t, x, u, p: x,
        noise_cov=1.0,
        prior=jf.Gaussian(0.0, np.inf),
    )
    data = jf.Samples([0, 1, 2], [np.nan, 5.0, 9.0], doses=jf.Doses([0.5], [1.0]))
    estimate = jf.KalmanFilter().smooth(model, data)
    assert_allclose([estimate.mean[0, 0], estimate.cov[0, 0, 0]], [(2 * 3 + 4 * 5) / 20, 1 / 20])
