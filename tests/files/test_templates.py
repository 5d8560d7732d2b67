import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.files.model.model_file import template_names


def values(model, x, u):
    at = (0.3, x, u, model.params)
    dynamics = (model.step, model.step_cov) if model.step else (model.drift, model.diffusion)
    return [function(*at) for function in (*dynamics, model.observe, model.noise_cov)]


@pytest.mark.parametrize("name", template_names())
def test_a_template_equals_its_python_system(name, tmp_path):
    jf.model_template(name).save(tmp_path / "copy.toml")
    written = jf.load_model(tmp_path / "copy.toml").model
    system = getattr(jf.systems, name)()
    for part in ("state_names", "channel_names", "state_angles", "channel_angles", "state_bounds"):
        assert getattr(written, part) == getattr(system, part)
    np.testing.assert_array_equal(written.default_inputs, system.default_inputs)
    np.testing.assert_allclose(written.initial().mean, system.initial().mean)
    np.testing.assert_allclose(written.initial().cov, system.initial().cov)

    # Many parameters are 1, which would hide one put in another's place.
    rng = np.random.default_rng(0)
    changed = {}
    for key, value in system.params.items():
        assert written.params[key] == pytest.approx(value)
        changed[key] = float(value) + rng.random()
    x, u = rng.random(len(system.state_names)), rng.random(len(system.input_names or ()))
    found, expected = (jax.jit(values)(m.with_params(**changed), x, u) for m in (written, system))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14)


def test_every_system_has_a_template():
    assert set(jf.systems.__all__) == set(template_names())
    with pytest.raises(jf.FileError, match="Did you mean 'lorenz'"):
        jf.model_template("lorentz")
