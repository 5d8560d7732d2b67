"""The Rosenbrock method and its linear algebra."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.backend import elimination


@pytest.mark.parametrize(("density", "longest"), [(0.0, 1000), (0.25, 1000), (0.25, 0)])
def test_a_sparse_solution_and_its_gradients_are_the_dense_ones(density, longest, monkeypatch):
    monkeypatch.setattr(elimination, "_LONGEST_TABLE", longest)
    random = np.random.default_rng(0)
    pattern = elimination.Pattern(random.random((9, 9)) < density)
    matrices = 0.3 * random.normal(size=(9, 9, 2)) * pattern.nonzero[..., None]
    values = np.take_along_axis(matrices, pattern.columns[..., None], axis=1)
    right, weights = random.normal(size=(2, 9, 2))

    @jax.jit
    def solved(values, right):
        x, backward = jax.vjp(lambda a, b: pattern.solver(a)(b), values, right)
        return x, *backward(jnp.asarray(weights))

    x, by_values, by_right = solved(values, right)
    for lane in range(2):
        inverse = np.linalg.inv(np.eye(9) - matrices[..., lane])
        expected, adjoint = inverse @ right[:, lane], inverse.T @ weights[:, lane]
        np.testing.assert_allclose(x[:, lane], expected, atol=1e-12)
        np.testing.assert_allclose(by_right[:, lane], adjoint, atol=1e-12)
        by_entries = adjoint[:, None] * expected[pattern.columns]
        np.testing.assert_allclose(by_values[..., lane], by_entries, atol=1e-12)


def test_the_method_has_order_five_and_its_estimate_order_four():
    def exact(t):
        return jnp.stack([jnp.exp(jnp.sin(t * t)), jnp.cos(t * t)])

    term = diffrax.ODETerm(lambda t, y, _: 2 * t * jnp.stack([y[0] * y[1], -jnp.log(y[0])]))

    @jax.jit
    def errors(h):
        new, estimate, *_ = jf.Rodas5P().step(term, 1.0, 1 + h, exact(1.0), None, None, False)
        return jnp.stack([jnp.linalg.norm(new - exact(1 + h)), jnp.linalg.norm(estimate)])

    np.testing.assert_allclose(np.log2(errors(0.02) / errors(0.01)), [6, 5], atol=0.2)


@pytest.mark.slow
def test_diffrax_takes_it_through_a_stiff_equation_in_few_steps():
    term = diffrax.ODETerm(lambda t, y, _: {"y": -1e7 * (y["y"] - jnp.sin(t)) + jnp.cos(t)})
    control = diffrax.PIDController(rtol=1e-7, atol=1e-9)
    solution = diffrax.diffeqsolve(
        term, jf.Rodas5P(), 0, 5, 0.01, {"y": jnp.ones(())}, stepsize_controller=control
    )
    assert solution.ys["y"][0] == pytest.approx(np.sin(5), abs=1e-6)
    assert solution.stats["num_steps"] < 200


@pytest.mark.slow
def test_it_solves_moment_equations_too():
    model = jf.Model(
        drift=lambda t, x, u, p: -1e6 * (x - t),
        diffusion=2.0,
        observe=lambda t, x, u, p: x,
        noise_cov=1.0,
        prior=jf.Gaussian(1.0, 1.0),
    )
    method = jf.EKF(integrator=jf.Integrator(jf.Rodas5P()))
    estimate = method.filter(model, jf.Samples([3.0], [np.nan], t0=0.0))
    np.testing.assert_allclose([estimate.mean[0, 0], estimate.cov[0, 0, 0]], [3 - 1e-6, 2e-6], 1e-6)
