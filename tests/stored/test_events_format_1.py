"""A saved state with an event's side, and a checkpoint with doses. Never write the files anew."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]

STATE = Path(__file__).with_name("state_format_1_sides.npz")
CHECKPOINT = Path(__file__).with_name("study_format_1_doses.npz")
DRAINING = jf.Model(
    drift=lambda t, x, u, p: -jnp.ones(1),
    diffusion=0.1,
    observe=lambda t, x, u, p: x,
    noise_cov=1e-4,
    prior=jf.Gaussian(1.0, 1.0),
)
REFILL = jf.Event(lambda t, x, u, p: 5 + 0 * x, when=lambda t, x, u, p: x[0], direction=-1)


def test_a_refill_that_a_sample_made_due_still_fires():
    # The level was 0.5 at t = 0.5, when a sample of -0.2 carried it past zero.
    state = jf.EKF().restore(DRAINING.replace(events=[REFILL]), STATE)
    np.testing.assert_allclose(state.predict(1.5).mean, [4.0], rtol=1e-6)


def study(path, amount=2.0):
    doses, key = jf.Doses([1.5], [[amount]]), jax.random.key(0)
    options = {"runs": 8, "key": key, "doses": doses, "checkpoint": path}
    return jf.monte_carlo(DRAINING, {"Kalman": jf.KalmanFilter()}, np.arange(4.0), **options)


def test_a_checkpoint_knows_its_doses(tmp_path):
    path = shutil.copy(CHECKPOINT, tmp_path)
    assert study(path)["Kalman"].rmse == pytest.approx(study(None)["Kalman"].rmse)
    with pytest.raises(ValueError, match="doses"):
        study(path, amount=3.0)
