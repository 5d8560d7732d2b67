"""States that the first release saved must open, and go on, in every later one.

The files are frozen: if one fails, mend the reader.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

STORED = Path(__file__).parent
MODEL = jf.Model(
    drift=lambda t, x, u, p: jnp.array([x[1], u[0] - x[0] - 0.3 * x[1] * x[0]]),
    diffusion=[[0.0], [0.3]],
    observe=lambda t, x, u, p: x[0],
    noise_cov=0.1,
    prior=jf.Gaussian([1.0, 0.0], [[0.2, 0.05], [0.05, 0.1]]),
    state_names=["position", "speed"],
    channel_names=["gauge"],
)
FIXED = jf.Integrator(substeps=8)
METHODS = {
    "extended": jf.EKF(),
    "square_root": jf.CubatureFilter(square_root=True, integrator=FIXED),
    "carleman": jf.CarlemanFilter(order=2, relift=False, integrator=FIXED),
    "carleman_fixed": jf.CarlemanFilter(order=2, centre=[0.9, 0.1], integrator=FIXED),
    "ensemble": jf.EnsembleFilter(8, key=jax.random.key(1), integrator=FIXED),
    "particle": jf.ParticleFilter(64, key=jax.random.key(1), integrator=FIXED),
}


def numbers(state):
    return np.r_[state.time, state.mean, np.ravel(state.cov), state.log_likelihood]


def go_on(name, state):
    """Particles only take a sample, since their paths depend on how random numbers are drawn."""
    state = state.update(0.9)
    return state if name in ("ensemble", "particle") else state.predict(1.5).update(0.4)


@pytest.mark.parametrize("name", METHODS)
def test_format_1_opens_and_goes_on(name, tmp_path):
    """The expected numbers are those of the filter that wrote the file and never stopped."""
    expected = json.loads((STORED / "state_format_1.json").read_text())[name]
    state = METHODS[name].restore(MODEL, path := STORED / f"state_format_1_{name}.npz")
    np.testing.assert_allclose(numbers(state), expected["saved"], rtol=1e-12)
    np.testing.assert_allclose(numbers(go_on(name, state)), expected["later"], rtol=1e-5)
    state.save(tmp_path / "again.npz")
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        assert set(old) == set(new)
        for key in old:
            if old[key].dtype.kind == "f":
                np.testing.assert_allclose(new[key], old[key], 1e-12, 1e-14, strict=True)
            else:
                np.testing.assert_array_equal(new[key], old[key], strict=True)


def test_another_centre_or_a_later_format_is_refused(tmp_path):
    moved = jf.CarlemanFilter(order=2, centre=[0.0, 0.1], integrator=FIXED)
    with pytest.raises(ValueError, match=r"centre = \[0.9, 0.1\]"):
        moved.restore(MODEL, STORED / "state_format_1_carleman_fixed.npz")
    header = json.dumps({"kind": "jaxfilter filter state", "format": 2})
    np.savez(tmp_path / "later.npz", header=header)
    with pytest.raises(ValueError, match="has format 2"):
        moved.restore(MODEL, tmp_path / "later.npz")
