"""A step filter's saved state must open in every later release. The file is frozen."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf

PATH = Path(__file__).parent / "state_format_1_steps.npz"
MODEL = jf.Model(
    drift=lambda t, x, u, p: 0 * x,
    observe=lambda t, x, u, p: x,
    noise_cov=1.0,
    prior=jf.Gaussian(0.0, 1.0),
)


class Average(jf.AbstractStepFilter):
    def init(self, model, key):
        return {"sum": jnp.zeros(1), "count": 1, "key": key}

    def predict(self, model, belief, t0, t1, u):
        return belief

    def update(self, model, belief, t, y, u):
        key, _ = jax.random.split(belief["key"])
        return {"sum": belief["sum"] + y, "count": belief["count"] + 1, "key": key}, -1.0

    def estimate(self, belief):
        return jf.Gaussian(belief["sum"] / belief["count"], 1 / belief["count"])


def test_format_1_opens_and_goes_on():
    """It was saved after the samples 2 and 4."""
    state = Average().restore(MODEL, PATH).update(6.0)
    np.testing.assert_allclose([*state.mean, *state.std, state.log_likelihood], [3, 0.5, -3])
