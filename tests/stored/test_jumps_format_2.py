"""What stored model files with events and steps mean. Later releases must pass these too."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import jaxfilter as jf

STORED = Path(__file__).parent


def test_events(tmp_path):
    jf.load_model(STORED / "model_format_2_events.toml").save(tmp_path / "fit.toml", {"e": 0.7})
    model = jf.load_model(tmp_path / "fit.toml").model
    bounce, swap, kick, reset = model.events
    at = (0.5, np.array([2.0, 3.0, 4.0]), np.array([5.0]), model.params)
    assert [event.kind for event in model.events] == ["when", "times", "parameters", "samples"]
    assert (bounce.when(*at), bounce.direction, bounce.cov) == (1.75, -1, None)
    assert_allclose(bounce.effect(*at), [2, -2.1, 4])
    assert_allclose(swap.at.values, [1, 2.5])
    assert_allclose(swap.effect(*at), [3.5, 10, 4])
    assert_allclose(swap.cov(*at), [[0.04, 0, 0], [0, 0.53, -0.06], [0, -0.06, 0.09]])
    assert_allclose(kick.at(model.params), [0.4, 1.8])
    assert_allclose(kick.effect(*at), [2, 3, 4])
    assert_allclose(kick.cov(*at), np.diag([0, 0.25, 0]))
    assert_allclose(reset.effect(*at), [2, 3, 0])


def test_steps():
    model = jf.load_model(STORED / "model_format_2_steps.toml").model
    at = (0.5, np.array([2.0, 3.0, 4.0, 6.0]), np.array([5.0]), model.params)
    assert model.drift is None
    assert_allclose(model.step(*at), [8.3, 2, 4, 6])
    root = np.array([[0.2, 0], [0, 0.2], [0, -0.9], [0, 0]])
    assert_allclose(model.step_cov(*at), root @ root.T)
