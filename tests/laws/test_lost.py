"""The warning that a filter is lost."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.inference.lost import warn_if_lost

pytestmark = [pytest.mark.unoptimised, pytest.mark.filterwarnings("error::jaxfilter.FilterWarning")]
TABLE = np.array([[0, 0.1, 0.5, 0.9, 1], [3, 3.45, 3.65, 4, 4.2]])
CELL = jf.Model(
    drift=lambda t, x, u, p: 0 * x,
    observe=lambda t, x, u, p: jnp.interp(x, *TABLE),
    noise_cov=1e-4,
    prior=jf.Gaussian(0.02, 0.25),
    channel_names=["volts"],
)
READINGS = jf.Samples(np.arange(50.0), np.full(50, 3.825))


@pytest.fixture(scope="module")
def lost():
    return jf.EKF().filter(CELL, READINGS, throw=False)


def test_a_lost_filter_warns_and_names_a_remedy(lost):
    with pytest.warns(jf.LostFilterWarning, match="from t = 1 to t = 49, .* volts") as caught:
        estimate = jf.EKF().filter(CELL, READINGS)
    assert estimate.mean[-1, 0] == lost.mean[-1, 0] == pytest.approx(0.4346, abs=1e-4)
    assert "iterations=10" in str(caught[0].message) and caught[0].filename == __file__


@pytest.mark.slow
def test_the_remedy_works_and_jit_is_silent():
    assert jf.EKF(iterations=10).filter(CELL, READINGS).mean[-1, 0] == pytest.approx(0.7, abs=1e-4)
    assert jax.jit(lambda data: jf.EKF().filter(CELL, data).ok)(READINGS)


@pytest.mark.slow
def test_a_forecast_from_a_lost_filter_warns():
    with pytest.warns(jf.LostFilterWarning, match="from t = 1 to t = 49"):
        jf.EKF().forecast(CELL, READINGS, [60.0])


@pytest.mark.slow
def test_on_line_it_warns_once():
    state = jf.EKF().start(CELL)
    with pytest.warns(jf.LostFilterWarning, match="up to t = 4") as caught:
        for t in range(12):
            state = state.predict(t).update(3.825)
    assert len(caught) == 1


def verdict(lost, errors, rejected=False):
    """What is said of an estimate with these standardised innovations, of shape (runs, T, 2)."""
    estimate = dataclasses.replace(
        lost,
        _times=type(lost._times).of(np.arange(errors.shape[1])),
        innovation=errors,
        standardised_innovation=np.where(rejected, np.nan, errors),
        rejected=np.broadcast_to(rejected, errors.shape),
        status=np.zeros(len(errors), int),
        channel_names=("a", "b"),
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_if_lost(estimate)
    return str(caught[0].message) if caught else ""


def test_its_cousins(lost):
    rng = np.random.default_rng(0)
    sound = rng.normal(size=(200, 2000, 2))
    assert not verdict(lost, sound)
    late = sound.copy()
    late[7, 1990:, 1] += 12
    assert (
        "in 1 of 200 runs, first in run 7: from t = 1990 to t = 1999, the values of b"
        in verdict(lost, late)
    )
    # The other channel is sampled between this one's rare samples.
    late[7, :, 1] = np.where(np.arange(2000) % 100, np.nan, 8)
    assert "values of b" in verdict(lost, late)
    assert "in 200 of 200 runs" in verdict(lost, 10 * sound[:, :20])
    assert "in 200 of 200 runs" in verdict(lost, 3 * sound)
    assert "gate" in verdict(lost, sound, np.arange(2000)[:, None] > 1900)


def test_outliers_alone_are_not_taken_for_it(lost):
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(20, 2000, 2))
    errors[:, ::50] = errors[:, 1::50] = 1e4
    assert not verdict(lost, errors)
    assert not verdict(lost, errors, (abs(errors) > 4) | (rng.uniform(size=errors.shape) < 0.1))
