"""A model that is built again runs its functions as they now are, and else reuses compiled code."""

import copy
import dataclasses
import functools
import gc
import pickle
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxfilter as jf
from jaxfilter.symbolic.equations import read_model
from jaxfilter.symbolic.evaluate import Evaluator

LATER = jf.Samples([1.0], [np.nan], t0=0.0)


@dataclasses.dataclass(slots=True)
class Settings:
    k: float = 1.0


def identity(t, x, u, p):
    return x


def build(**parts):
    usual = {"drift": identity, "observe": identity, "noise_cov": 1.0}
    return jf.Model(**usual | {"prior": jf.Gaussian(1.0, 0.0)} | parts)


def is_reused(a, b):
    return jax.tree.structure(a) == jax.tree.structure(b)


@jax.jit
def drift_at_one(model, u):
    equations, values = read_model(model, len(u))
    symbols = values | {"t": jnp.zeros(()), "x": jnp.ones(1), "u": u}
    return Evaluator({name: v[..., None] for name, v in symbols.items()})(equations.drift)[0, 0]


slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "method",
    [
        jf.EKF(),
        slow(jf.UKF()),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_filter_runs_the_changed_drift(method, compilations):
    settings = Settings()

    def drift(t, x, u, p):
        return -settings.k * p["scale"] * x**3

    def at_one(model):
        return np.asarray(method.filter(model, LATER).mean).item()

    for settings.k in (1.0, 3.0):
        model = build(drift=drift, params={"scale": 1.0})
        assert at_one(model) == pytest.approx((1 + 2 * settings.k) ** -0.5, 1e-3)
    compilations.clear()
    settings.k = 1.0
    again = build(drift=drift, params={"scale": 1.0}).with_params(scale=4.0)
    assert at_one(again) == pytest.approx(1 / 3, 1e-3)
    assert not compilations


def ways_to_read(settings):
    """Drifts that give k x, and the parameters that they need."""

    def scaled(x):
        return settings.k * x

    class Layer(eqx.Module):
        weight: jax.Array
        inner: Settings = eqx.field(static=True)

        def __call__(self, t, x, u, p):
            return self.inner.k * self.weight * x

    jitted = jax.jit(scaled)
    return {
        "array": lambda t, x, u, p: np.full(1, settings.k) * x,
        "library's object": lambda t, x, u, p: pd.Series([settings.k]).sum() * x,
        "structure": lambda t, x, u, p: x if settings.k == 1 else x + x + x,
        "jit": lambda t, x, u, p: jitted(x),
        "cond": lambda t, x, u, p: lax.cond(x[0] > 0, scaled, jnp.negative, x),
        "module": Layer(jnp.ones(1), settings),
        "partial": functools.partial(lambda s, t, x, u, p: s.k * x, settings),
        "pytree partial": jax.tree_util.Partial(lambda f, t, x, u, p: f(x), scaled),
        "function in params": lambda t, x, u, p: p["f"](x),
    }, {"f": scaled}


@pytest.mark.parametrize("way", ways_to_read(Settings())[0])
def test_any_way_to_read_a_value(way):
    settings = Settings()
    drifts, params = ways_to_read(settings)
    run = eqx.filter_jit(drift_at_one.__wrapped__)
    for settings.k in (1.0, 3.0):
        model = build(drift=drifts[way], params=params)
        assert run(model, np.zeros(0)) == settings.k
        assert is_reused(model, build(drift=drifts[way], params=params))


@pytest.mark.parametrize("part", ["diffusion", "observe", "noise_cov", "prior"])
def test_every_function_counts_also_in_replace(part):
    settings = Settings()
    function = (
        (lambda p: jf.Gaussian(settings.k, 1.0))
        if part == "prior"
        else (lambda t, x, u, p: settings.k * x)
    )
    model = build(**{part: function})
    assert is_reused(model, model.replace(drift=identity))
    settings.k = 3.0
    assert not is_reused(model, model.replace(drift=identity))


def test_a_jitted_prior_and_a_signal():
    settings = Settings()
    value = jax.jit(lambda t: settings.k + t)

    def prior(p):
        return jf.Gaussian(value(0.0), 1.0)

    run = jax.jit(lambda model, signal: (model.initial().mean[0], signal.function(0.0)))
    for settings.k in (1.0, 3.0):
        signal = jf.Signal.from_function(value, [0.0, 1.0])
        assert (*run(build(prior=prior), signal), signal.ys[0, 0]) == (settings.k,) * 3
        assert is_reused(signal, jf.Signal.from_function(value, [0.0, 1.0]))


@pytest.mark.parametrize("kind", ["jvp", "second jvp", "vjp"])
def test_a_change_in_a_custom_derivative_alone(kind):
    settings = Settings()
    forwards, outer, backwards = (c(lambda x: x) for c in [jax.custom_jvp] * 2 + [jax.custom_vjp])
    forwards.defjvp(lambda x, v: (forwards(*x), settings.k * v[0]))
    outer.defjvp(lambda x, v: (outer(*x), forwards(*x) * v[0]))
    backwards.defvjp(lambda x: (x, None), lambda _, weight: (settings.k * weight,))
    function = {"jvp": forwards, "second jvp": outer, "vjp": backwards}[kind]

    def drift(t, x, u, p):
        return jax.nn.relu(function(x))

    model = build(drift=drift)
    assert is_reused(model, build(drift=drift))
    settings.k = 3.0
    assert not is_reused(model, build(drift=drift))


def test_a_callback_that_captures_a_value():
    settings = Settings()

    def drift(t, x, u, p):
        k = settings.k
        return jax.pure_callback(lambda x: k * np.asarray(x), x, x)

    for settings.k in (1.0, 3.0):
        assert drift_at_one(build(drift=drift), np.zeros(0)) == settings.k


@pytest.mark.parametrize("count", [2, 12])
def test_inputs_that_only_the_record_counts(count):
    settings, u = Settings(), np.ones(count) / count

    def exact(t, x, u, p):
        return settings.k * np.ones((1, count)) @ u

    def any_count(t, x, u, p):
        return settings.k * x if len(u) else x

    for drift in (exact, any_count):
        for settings.k in (1.0, 3.0):
            model = build(drift=drift)
            assert drift_at_one(model, u) == pytest.approx(settings.k)
            assert is_reused(model, build(drift=drift))


def test_a_change_between_building_and_first_use_does_not_mislead_later_models():
    settings = Settings()

    def drift(t, x, u, p):
        return settings.k * x

    first = build(drift=drift)
    settings.k = 3.0
    assert drift_at_one(first, np.zeros(0)) == 3
    settings.k = 1.0
    assert drift_at_one(build(drift=drift), np.zeros(0)) == 1


def test_a_traced_value_in_a_closure_is_never_reused():
    settings = Settings()

    def drift(t, x, u, p):
        return settings.k**2 * x

    def value(k):
        settings.k = k
        return drift_at_one(build(drift=drift), np.zeros(0))

    assert [jax.grad(value)(k) for k in (1.0, 3.0)] == [2, 6]


def test_new_parameters_and_repeated_calls_trace_nothing():
    traces = []

    def drift(t, x, u, p):
        traces.append(t)
        return p["k"] * x

    model = build(drift=drift, params={"k": 1.0})
    drift_at_one(model, np.zeros(0))
    traces.clear()
    assert [drift_at_one(m, np.zeros(0)) for m in (model, model.with_params(k=2.0))] == [1, 2]
    assert not traces


def test_models_stay_pytrees_that_stack_copy_and_are_freed():
    class Scale(eqx.Module):
        k: float

        def __call__(self, t, x, u, p):
            return self.k * x

    both = jax.tree.map(lambda *a: np.stack(a), build(drift=Scale(1.0)), build(drift=Scale(2.0)))
    assert both.drift.k.tolist() == [1, 2]
    model = jf.systems.lorenz()
    for other in (jf.systems.lorenz(), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert is_reused(model, other)

    class Plant:
        def drift(self, t, x, u, p):
            return x

    plant = Plant()
    plant.model, alive = build(drift=plant.drift), weakref.ref(plant)
    del plant
    gc.collect()
    assert alive() is None
