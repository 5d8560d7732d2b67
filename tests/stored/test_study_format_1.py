"""A study's checkpoint and dictionary, in format 1. Never write the stored files anew."""

import json
import shutil
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.studies import settings

pytestmark = pytest.mark.unoptimised

STORED = Path(__file__).with_name("study_format_1.npz")
# The runs that the checkpoint holds, and the mean square error of "right" on them.
DONE, STORED_MSE = 32, 0.029531377587161466
MODEL = jf.Model(
    drift=lambda t, x, u, p: u - p["k"] * jnp.tanh(x) + 0.1 * jnp.sin(t),
    diffusion=0.5,
    observe=lambda t, x, u, p: x,
    noise_cov=0.04,
    prior=jf.Gaussian(1.0, 0.25),
    params={"k": 1.0},
    state_names=("level",),
    state_bounds={"level": (-50.0, None)},
)
METHOD = jf.EKF(iterations=2, integrator=jf.Integrator(substeps=2))
RUNS = {"ts": np.arange(1, 6) / 2, "t0": 0.0, "runs": 64, "key": jax.random.key(7)}


def resumed(path, model=MODEL, us=(1.0, -1.0), **options):
    filters = {"right": METHOD, "wrong": (METHOD, model.with_params(k=3.0))}
    given = RUNS | {"inputs": jf.Inputs([0.0, 1.2], np.array(us)), "block_size": DONE} | options
    return jf.monte_carlo(model, filters, checkpoint=path, **given)


@pytest.fixture
def path(tmp_path):
    return shutil.copy(STORED, tmp_path)


def test_it_resumes_with_what_it_holds(path, tmp_path):
    study = resumed(path)
    truth = jf.simulate(MODEL, inputs=jf.Inputs([0.0, 1.2], [1.0, -1.0]), **RUNS)
    errors = np.asarray(METHOD.filter(MODEL, truth.data).mean - truth.states)[DONE:]
    assert study["right"].runs == 64
    assert study["right"].rmse ** 2 == pytest.approx(
        (STORED_MSE + np.mean(errors**2)) / 2, rel=1e-11
    )
    # A total that is added or renamed would cover only the later runs.
    resumed(tmp_path / "new.npz")
    with np.load(STORED) as old, np.load(tmp_path / "new.npz") as new:
        assert old.keys() == new.keys()
        assert all(old[name].shape == new[name].shape for name in old if "study/" not in name)


@pytest.mark.slow
def test_the_dictionary_keeps_every_key_with_its_kind_of_value(path):
    def kinds(value, name=""):
        if isinstance(value, dict):
            return set().union(*(kinds(part, f"{name}/{key}") for key, part in value.items()))
        if isinstance(value, list):
            return set().union({(name, list)}, *(kinds(part, f"{name}[]") for part in value))
        return {(name, type(value))}

    stored = json.loads(STORED.with_suffix(".json").read_text())
    assert kinds(stored) <= kinds(resumed(path, bound=True).to_dict())


@pytest.mark.slow
def test_it_knows_a_model_by_what_it_computes(path):
    def drift(t, x, u, p):
        return jnp.sin(t) / 10 + (u - p["k"] * (2 * jax.nn.sigmoid(2 * x) - 1))

    assert resumed(path, MODEL.replace(drift=drift))["right"].runs == 64


@pytest.mark.parametrize(
    ("change", "part"),
    [
        (lambda t, x, u, p: 1e-7 * x, "models"),
        (lambda t, x, u, p: jnp.where((t > 1.1) & (t < 1.2), 1.0, 0), "models"),
        (lambda t, x, u, p: jnp.maximum(x - 10, 0), "models"),
        (lambda t, x, u, p: jnp.minimum(u, 0), "models"),
        (None, "inputs"),
    ],
)
def test_it_refuses_what_differs_only_slightly_or_in_places(path, change, part):
    changed = MODEL.replace(drift=lambda *args: MODEL.drift(*args) + change(*args))
    with pytest.raises(ValueError, match=f"differs in the {part}\\."):
        resumed(path, changed) if change else resumed(path, us=(1.0, -1.0001))


def test_a_release_may_add_options_and_change_defaults():
    def release(**defaults):
        body = {"__annotations__": dict.fromkeys(defaults, object)} | defaults
        return type("Filter", (eqx.Module,), body)

    def agree(a, b):
        return settings.agree(settings.settings_of(a), settings.settings_of(b), 1e-12)

    old, new = release(gain=1.0), release(gain=2.0, extra=None)
    assert agree(old(), new()) and agree(old(), new(1.0)) and agree(old(2.0), new())
    assert not agree(old(3.0), new()) and not agree(old(), new(extra=1))
    assert not agree(jf.Integrator(), jf.Integrator(solver=diffrax.Dopri5()))
    first, second = (jf.ParticleFilter(key=jax.random.key(seed)) for seed in (10**9, 10**9 + 1))
    assert agree(first, first) and not agree(first, second)
