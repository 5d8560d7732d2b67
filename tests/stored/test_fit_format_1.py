"""What a stored fit holds. A later release may add keys, but must pass this test as it stands."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

PATH = Path(__file__).with_name("fit_format_1.json")
# Only their types are promised.
MAY_CHANGE = ("stop_reason", "steps", "warnings")


def results():
    """A regression with an array, a value for each experiment, a ridge, a bound and a prior."""
    model = jf.Model(
        drift=lambda t, x, u, p: 0 * x,
        observe=lambda t, x, u, p: (
            x + p["w"] @ u + p["offset"] + (p["a"] * p["b"] + p["c"] * t) * t
        ),
        noise_cov=0.01,
        prior=jf.Gaussian(0, 0),
        params={"w": np.zeros(2), "offset": 0.0, "a": 1.0, "b": 1.0, "c": 0.1},
    )
    ts = np.linspace(0, 1, 20)
    us = np.column_stack([np.sin(9 * ts), np.cos(14 * ts)])
    ys = us @ [1, -2] + 2 * ts - 1.2 * ts**2 + 0.14 * np.sin(np.arange(40) ** 2).reshape(2, 20)
    data = {
        name: jf.Samples(ts, ys[k] + k, inputs=jf.Inputs(ts, us))
        for k, name in enumerate(["monday", "friday"])
    }
    free = dict.fromkeys(["w", "offset"], jf.Real()) | dict.fromkeys("abc", jf.Positive())
    priors = {"w": jf.Gaussian(0, 100)}
    fit = jf.fit(model, data, free, per_experiment=["offset"], priors=priors, warn=False)
    found = {"fit": fit.to_dict(), "residuals": fit.residuals().to_dict()}
    return json.loads(json.dumps(found, allow_nan=False))


def compare(found, stored, key=""):
    assert type(found) is type(stored), key
    if isinstance(stored, dict):
        # The data cannot separate a and b, so where they end is up to the search.
        for name in set(stored) - {"a", "b"} if key == "params" else stored:
            compare(found[name], stored[name], name)
    elif key in MAY_CHANGE:
        return
    elif isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            compare(*pair, key)
    elif isinstance(stored, float):
        assert found == pytest.approx(stored, rel=1e-3, abs=1e-3), key
    else:
        assert found == stored, key


def test_a_fit_and_its_residuals():
    compare(results(), json.loads(PATH.read_text(encoding="utf-8")))
