"""A model that is built again sees the present values of what its functions read."""

import functools
import sys
import types

import jax
import numpy as np
import pytest

import jaxfilter as jf

GAINS = {"sensor": np.ones(1)}


def sensor(t, x, u, p):
    return GAINS["sensor"] * x


def build(observe):
    return jf.systems.cubic_sensor().replace(observe=observe)


def test_a_changed_global_is_not_served_from_compiled_code(monkeypatch):
    model, data = build(sensor).replace(prior=jf.Gaussian(1.0, 1.0)), jf.Samples([0.0], [0.0])
    for gain in (1.0, 3.0):
        monkeypatch.setitem(GAINS, "sensor", np.full(1, gain))
        assert jf.EKF().filter(model.replace(observe=sensor), data).observation_mean == gain


def test_only_a_change_makes_a_new_program():
    class Probe:
        def read(self, t, x, u, p):
            return self.gain * x

    probe, scale, key = Probe(), 1.0, jax.random.key(0)
    probe.gain = 1.0

    def noisy(extra, t, x, u, p):
        return scale * x + jax.random.normal(key)

    functions = (probe.read, functools.partial(noisy, 0))
    before = [jax.tree.structure(build(function).observe) for function in functions]
    assert before == [jax.tree.structure(build(function).observe) for function in functions]
    probe.gain = scale = 2.0
    for old, function in zip(before, functions, strict=True):
        assert old != jax.tree.structure(build(function).observe)


SETTINGS = """
import equinox as eqx
import jax.numpy as jnp

gain, shape, layer = 1.0, jnp.tanh, eqx.nn.Lambda(jnp.tanh)

class Plant:
    gain = 1.0

def rate(x):
    return Plant.gain * shape(x) + 1
"""


@pytest.mark.parametrize(
    "change",
    [
        "gain = 2.0",
        "Plant.gain = 2.0",
        "shape = jnp.sin",
        "layer = eqx.nn.Lambda(jnp.sin)",
        "def rate(x): return Plant.gain * shape(x) - 1",
    ],
)
def test_a_change_in_another_module_is_seen(change, tmp_path, monkeypatch):
    settings = types.ModuleType("plant_settings")
    settings.__file__ = str(tmp_path / "plant_settings.py")
    monkeypatch.setitem(sys.modules, settings.__name__, settings)
    exec(SETTINGS, vars(settings))

    def observe(t, x, u, p):
        return settings.gain * settings.layer(settings.rate(x))

    before = jax.tree.structure(build(observe).observe)
    assert before == jax.tree.structure(build(observe).observe)
    exec(change, vars(settings))
    assert before != jax.tree.structure(build(observe).observe)
