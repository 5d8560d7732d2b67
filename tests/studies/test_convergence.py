"""Orders of convergence. With one step in each interval, the times set the step size."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.backend import streams

pytestmark = pytest.mark.unoptimised

KEY, STEPS = jax.random.key(0), np.array([4, 8, 16])


def model_of(drift, diffusion, start):
    return jf.Model(
        drift=lambda t, x, u, p: drift(x),
        diffusion=lambda t, x, u, p: diffusion(x)[:, None],
        observe=lambda t, x, u, p: x[0],
        noise_cov=0.0,
        prior=jf.Gaussian(start, np.zeros((len(start), len(start)))),
    )


def paths(model, count, runs, solver=None):
    """Repeating the last time gives every step size one compilation."""
    ts = np.minimum(np.arange(STEPS[-1] + 1) / count, 1)
    integrator = jf.Integrator(solver=solver or diffrax.Tsit5(), substeps=1)
    states = jf.simulate(model, ts, key=KEY, runs=runs, integrator=integrator).states
    return np.asarray(states)[:, : count + 1]


def order(errors):
    return -np.polyfit(np.log(STEPS), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize(("solver", "expected"), [(diffrax.Tsit5(), 1), (diffrax.Euler(), 0.5)])
def test_strong_order_with_noise_that_depends_on_the_state(solver, expected):
    """dx = (1 - x) dt + x dW, against its solution on a finer path through the same W and ∫W."""
    model = model_of(
        lambda x: jnp.array([1 - x[0], 0, x[1]]), lambda x: jnp.array([x[0], 1, 0]), [1.0, 0, 0]
    )
    random, errors, fine = np.random.default_rng(0), [], 64
    share = np.linspace(0, 1, fine + 1)
    for count in STEPS:
        x, w, area = np.moveaxis(paths(model, count, 2000, solver), -1, 0)
        noise = random.normal(size=(2000, count, fine)) / np.sqrt(count * fine)
        bridge = np.pad(noise.cumsum(axis=-1), ((0, 0), (0, 0), (1, 0)))
        path = w[:, :-1, None] + bridge + share * (np.diff(w)[..., None] - bridge[..., -1:])
        if expected == 1:
            missing = np.diff(area) * count - np.trapezoid(path, share)
            path += 6 * share * (1 - share) * missing[..., None]
        growth = np.exp(path - 1.5 * (np.arange(count)[:, None] + share) / count)
        exact = growth[:, -1, -1] * (1 + np.trapezoid(1 / growth, share).sum(axis=1) / count)
        errors.append(np.abs(x[:, -1] - exact).mean())
    assert expected - 0.1 < order(errors) < expected + 0.55


@pytest.fixture
def moments_without_sampling(monkeypatch):
    """The mean of f after one step, by a Gauss-Hermite rule in place of the random numbers."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
    weights = np.einsum("i,j,k->ijk", *[weights / weights.sum()] * 3).ravel()

    def normals(seed, stream, counter, count, dtype):
        return jnp.asarray(grid)[:count, seed[0]]

    monkeypatch.setattr(streams, "run_seeds", lambda seed, runs: jnp.stack([runs, runs]))
    monkeypatch.setattr(streams, "normals", normals)

    def mean(model, step, f):
        options = {"key": KEY, "runs": 512, "integrator": jf.Integrator(substeps=1)}
        return weights @ f(np.asarray(jf.simulate(model, [step], t0=0, **options).states)[:, 0, 0])

    return mean


def test_the_variance_of_a_linear_model_converges_with_order_four(moments_without_sampling):
    model = model_of(lambda x: -x, jnp.ones_like, [0.0])
    errors = [
        moments_without_sampling(model, h, np.square) / (-np.expm1(-2 * h) / 2) - 1
        for h in 1 / STEPS
    ]
    assert order(errors) > 3.7


def test_weak_order_two_with_additive_noise(moments_without_sampling):
    """Beneš's dx = tanh(x) dt + dW has the mean x + t tanh(x)."""
    model = model_of(jnp.tanh, jnp.ones_like, [0.5])
    local = [
        moments_without_sampling(model, h, lambda x: x - 0.5 - h * np.tanh(0.5))  # noqa: B023
        for h in 0.5 / STEPS
    ]
    assert order(local) - 1 > 1.7
