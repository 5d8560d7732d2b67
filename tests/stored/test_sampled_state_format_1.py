"""A state saved between a sample and the event that follows it. The file is frozen."""

from pathlib import Path

import numpy as np
import pytest

import jaxfilter as jf

pytestmark = [pytest.mark.unoptimised, pytest.mark.slow]

MODEL = jf.Model(
    drift=lambda t, x, u, p: 0 * x,
    observe=lambda t, x, u, p: x,
    noise_cov=1.0,
    prior=jf.Gaussian(0.0, 1.0),
    events=[jf.Event(lambda t, x, u, p: 3 * x, at="samples")],
)


def test_the_event_is_still_due():
    """It was saved after the sample 4 at t = 0, which left the mean at 2."""
    path = Path(__file__).with_name("state_format_1_after_sample.npz")
    state = jf.KalmanFilter().restore(MODEL, path)
    np.testing.assert_allclose([state.mean[0], state.predict(1.0).predict(2.0).mean[0]], [2, 6])
