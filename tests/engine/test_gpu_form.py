"""The form that kernels take for a GPU, run here on the CPU, gives the CPU form's numbers."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from nonlinear_system import CASES, PENDULUM_TS, PENDULUM_YS, UKF_ON_PENDULUM

import jaxfilter as jf
from jaxfilter.backend import lookups, memory, platforms, runs
from jaxfilter.studies.scores import Filtered, score

pytestmark = pytest.mark.unoptimised

TS, KEY, ONE_STEP = PENDULUM_TS, jax.random.key(0), jf.Integrator(substeps=1)
YS = PENDULUM_YS + 0.1 * np.arange(3)[:, None, None]
FIXED = jf.EKF(integrator=ONE_STEP)


def plant(sd=0.3, **changes):
    """Three states, of which the last and the first are seen."""
    parts = {
        "drift": lambda t, x, u, p: jnp.array([x[1], -p["k"] * jnp.sin(x[0]), x[0] * x[1] - x[2]]),
        "diffusion": 0.2 * np.eye(3),
        "observe": lambda t, x, u, p: x[::-2],
        "noise_cov": 0.04 * np.eye(2),
        "prior": jf.Gaussian([0.2, 0.5, 0.4], np.diag(np.square(sd) * np.ones(3))),
        "params": {"k": 1.5},
    }
    return jf.Model(**parts | changes)


def scalar(drift=lambda t, x, u, p: -p["k"] * x * x, **changes):
    parts = {"diffusion": [[0.2]], "noise_cov": [[0.04]], "prior": jf.Gaussian([0.6], [[0.01]])}
    return plant(drift=drift, observe=lambda t, x, u, p: x, **parts | changes)


def ode():
    return plant(sd=0.0, diffusion=np.zeros((3, 3)))


def data_for(model, **options):
    start = model.initial().mean
    return jf.Samples(TS, YS[..., : len(model.observe(0.0, start, None, model.params))], **options)


def estimates(method, model, operation="filter", data=None):
    result = getattr(method, operation)(model, data_for(model) if data is None else data)
    assert np.all(result.ok)
    return result.mean, result.cov, result.log_likelihood, result.standardised_innovation


def derivative(transform, method, model):
    def total(k):
        return method.log_likelihood(model.with_params(k=k[0] * k[1]), data_for(model)).sum()

    return jax.jit(transform(total))(np.array([1.0, 1.5]))


def paths(model, integrator=None):
    result = jf.simulate(model, TS, key=KEY, runs=3, integrator=integrator)
    assert np.all(result.ok)
    return result.states, result.data.ys


def scores():
    rng = np.random.default_rng(0)
    mean, truth, innovations = rng.normal(size=(3, 6, 4, 3))
    root = rng.normal(size=(6, 4, 3, 3))
    filtered = Filtered(mean, root @ root.mT, innovations, np.array([0, 0, 1, 0, 0, 0]))
    return score(filtered, truth, np.arange(6) < 5, (0, 1, 2), (), 1.96)


def many_channels():
    model, rng = plant(observe=lambda t, x, u, p: jnp.tile(x, 6), noise_cov=np.eye(18)), np.random
    return estimates(FIXED, model, data=jf.Samples(TS, rng.default_rng(0).normal(size=(2, 5, 18))))


def relay(t, x, u, p):
    return jnp.where(x > 0.5, -p["k"], -0.3 * x)


REFILL = jf.Event(lambda t, x, u, p: x + 0.2, when=lambda t, x, u, p: x[0] - 0.5, direction=-1)
HALVING = jf.Event(lambda t, x, u, p: x / 2, at=[0.3], cov=[[0.01]])
IMPLICIT = jf.Integrator(diffrax.Kvaerno5())

QUICK = {
    "EKF": lambda: estimates(FIXED, plant()),
    "fixed simulation": lambda: paths(scalar(), jf.Integrator(substeps=3)),
    "scores": scores,
}
SLOW = {
    "gradient": lambda: derivative(jax.grad, FIXED, plant()),
    "gradient under error control": lambda: derivative(jax.grad, jf.EKF(), scalar()),
    "Hessian": lambda: derivative(jax.hessian, FIXED, scalar()),
    "UKF, correlated noise": lambda: estimates(jf.UKF(), UKF_ON_PENDULUM.model()),
    "smoother": lambda: estimates(FIXED, plant(), "smooth"),
    "square root": lambda: estimates(jf.EKF(integrator=ONE_STEP, square_root=True), plant()),
    "wide prior": lambda: estimates(FIXED, plant(sd=np.array([1e4, 0.3, 1e4]))),
    "unknown start": lambda: estimates(FIXED, plant(sd=np.array([0.3, 0.3, np.inf]))),
    "exact sensor": lambda: estimates(FIXED, plant(noise_cov=np.diag([0.0, 0.04]))),
    "many channels": many_channels,
    "simulation": lambda: paths(plant()),
    "law": lambda: estimates(FIXED, plant(noise={0: jf.noise.StudentT(4.0)})),
    "particles": lambda: estimates(
        jf.ParticleFilter(50, key=KEY, integrator=ONE_STEP), scalar(), "smooth"
    ),
    "ensemble": lambda: estimates(jf.EnsembleFilter(20, key=KEY, integrator=ONE_STEP), plant()),
    "ODE gradient": lambda: derivative(jax.grad, jf.EKF(), ode()),
    "ODE sensitivities": lambda: derivative(jax.jacfwd, jf.EKF(), ode()),
    "Rosenbrock": lambda: estimates(jf.EKF(integrator=jf.Integrator(jf.Rodas5P())), ode()),
    "IMM": lambda: estimates(
        jf.IMM([{}, {"k": 3.0}], rates=[[-1, 1], [2, -2]], filter=FIXED), scalar()
    ),
    "MHE": lambda: estimates(jf.MHE(2, integrator=ONE_STEP), scalar()),
    "switch": lambda: estimates(jf.EKF(), scalar(relay)),
    "events": lambda: estimates(FIXED, scalar(events=[REFILL, HALVING])),
    "implicit": lambda: estimates(jf.EKF(integrator=IMPLICIT), scalar()),
    "signal": lambda: estimates(FIXED, scalar(), data=jf.Signal(TS, YS[..., :1])),
} | {
    name: lambda case=case: estimates(case.method, case.model())
    for name, case in CASES.items()
    if name not in ("EKF", "UKF")
}
# Error control sees each direction of a GPU's sensitivities alone, and none of its adjoint.
TOLERANCES = {"ODE gradient": 1e-5, "ODE sensitivities": 1e-5, "wide prior": 1e-6}
# Noise is drawn in single precision, whose last digit depends on what is fused with it.
TOLERANCES |= dict.fromkeys(["fixed simulation", "simulation", "particles", "ensemble"], 1e-5)


@pytest.fixture
def forms(monkeypatch):
    """Whether each kernel that was traced had the GPU's form."""
    seen, traced = set(), runs._traced

    def noted(*args):
        seen.add(platforms.on_gpu())
        return traced(*args)

    monkeypatch.setattr(runs, "_traced", noted)
    return seen


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_both_forms_give_the_same_numbers(name, forms):
    compute, tolerance = (QUICK | SLOW)[name], TOLERANCES.get(name, 1e-8)
    expected = compute()
    assert True not in forms
    with platforms.gpu_form():
        result = compute()
    assert True in forms
    for ours, theirs in zip(*map(jax.tree.leaves, (result, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance / 100)


def lowered(function, platform, *args):
    return jax.export.export(jax.jit(function), platforms=[platform])(*args).mlir_module()


def test_the_form_follows_the_platform_that_is_lowered_for():
    def states(key):
        return jf.simulate(plant(), TS, key=key, runs=4, integrator=ONE_STEP).states

    loops = {p: lowered(states, p, KEY).count("stablehlo.while") for p in ("cuda", "cpu")}
    assert loops["cuda"] < loops["cpu"]


def test_a_longer_record_gets_narrower_blocks(monkeypatch):
    def widest_block(samples):
        def kernel(x, reverse):
            return jax.lax.scan(lambda x, _: (jnp.sin(x), x), x, length=samples)[1].sum(axis=0)

        def function(x):
            return runs.map_runs(kernel, x, floats_per_run=1)

        with runs.on_this_device():
            text = lowered(function, "cuda", np.zeros(600))
            with platforms.gpu_form():
                np.testing.assert_allclose(function(np.zeros(600)), 0)
        return max(map(int, re.findall(rf"tensor<{samples}x(\d+)xf64>", text)))

    monkeypatch.setattr(memory, "_ASSUMED_BYTES", 2e6)
    assert widest_block(101) == 600
    assert 0.5e6 < 8 * 1001 * widest_block(1001) <= 1e6


@pytest.mark.parametrize("index", [[2, 0, 2, 2], [[1, 2], [3, 3]], [1] * 40, [1, 2]])
def test_a_lookup_has_the_derivatives_of_a_gather(index):
    x, index = np.random.default_rng(0).normal(size=(5, 2)), np.array(index)
    ours, theirs = (
        jax.jit(jax.hessian(lambda x, take=take: jnp.sin(take(x * x, index)).sum()))(x)
        for take in (lookups.looked_up, lambda x, index: x[index])
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-12)
