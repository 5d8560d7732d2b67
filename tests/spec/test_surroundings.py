"""A model that is built again sees the present values of what its functions read."""

import functools

import jax
import numpy as np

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
