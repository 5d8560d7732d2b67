"""A model file of format 2 with states that are unknown at the start keeps its meaning."""

from pathlib import Path

import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.symbolic.unknown_start import has_unknown_start

FILE = Path(__file__).with_name("model_format_2_unknown_start.toml")


def test_an_infinite_deviation_is_an_unknown_start():
    model = jf.load_model(FILE).model
    assert has_unknown_start(model)
    np.testing.assert_array_equal(model.initial().mean, [0, 3, 1])
    np.testing.assert_array_equal(model.initial().cov, np.diag([np.inf, np.inf, 4]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sd = 2", "sd = 2, correlation = { level = 0.5 }", "has no correlation"),
        ("sd = 0.1", "sd = inf", "expected a number"),
    ],
)
def test_only_a_state_can_be_unknown_and_then_has_no_correlation(tmp_path, old, new, message):
    (path := tmp_path / "model.toml").write_text(FILE.read_text().replace(old, new))
    with pytest.raises(jf.FileError, match=message):
        jf.load_model(path)
