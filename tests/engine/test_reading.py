"""Whatever JAX code a user writes, its graph has JAX's own values and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxfilter as jf
from jaxfilter.backend.logarithm import log_of_positive
from jaxfilter.backend.trigonometry import sine_and_cosine
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.derivatives import jacobian
from jaxfilter.symbolic.equations import read_model
from jaxfilter.symbolic.evaluate import Evaluator

M = np.random.default_rng(0).normal(size=(3, 3))
INF = np.inf
FUNCTIONS = {
    "matrix": (lambda x, k: M @ x * k, 1),
    "roll": (lambda x, k: jnp.roll(x, 1) * x[::-1], 2),
    "pad and diff": (lambda x, k: jnp.diff(jnp.pad(x, (1, 0), constant_values=k)), 1),
    "cumsum": (lambda x, k: jnp.cumsum(x) ** 3, 3),
    "set": (lambda x, k: x.at[1].set(k * x[0] ** 2).at[-1].add(x[1]), 2),
    "add twice": (lambda x, k: x.at[np.array([0, 0, 2])].add(x * x), 2),
    "fancy index": (lambda x, k: x[np.array([2, 2, 0])] * x[-1], 2),
    "diag": (lambda x, k: jnp.diag(x) @ M @ x + jnp.trace(jnp.outer(x, x)), 2),
    "einsum": (lambda x, k: jnp.einsum("ij,j,i->i", M, x, x) / k, 2),
    "cross": (lambda x, k: jnp.cross(x, M @ x), 2),
    "polyval": (lambda x, k: jnp.polyval(jnp.array([k, 2.0, 3.0]), x), 2),
    "mass action": (lambda x, k: jnp.prod(x ** np.array([[1, 0, 2], [0, 1, 0], [0, 0, 0]]), 1), 3),
    "float power": (lambda x, k: x**2.0 + jnp.mean(x), 2),
    "switch on a parameter": (lambda x, k: jnp.where(k > 0, x, x**2), 2),
    "elementary": (lambda x, k: jnp.exp(x) * jnp.log1p(x**2) / jnp.cosh(x) + jnp.expm1(x), INF),
    "inverse trigonometric": (
        lambda x, k: jnp.arcsin(x / 9) * jnp.arccos(x / 9) + jnp.atan(x),
        INF,
    ),
    "nested sines": (lambda x, k: jnp.sin(jnp.cos(x) * k) + jnp.tan(x) + jnp.sinh(x), INF),
    "powers": (lambda x, k: jnp.abs(x) ** k + k**x + x**-2 + lax.rsqrt(1 + x**2), INF),
    "kinks": (lambda x, k: jnp.clip(x, -0.5, k) + jnp.sign(x) * jnp.max(x) + x % 0.3, INF),
    "safe branch": (lambda x, k: jnp.where(x > 0, jnp.sqrt(jnp.abs(x)), 0.0), INF),
    "activations": (lambda x, k: jax.nn.softplus(x) + jax.nn.relu(x) + jax.nn.gelu(x), INF),
    "softmax": (lambda x, k: jax.nn.softmax(x) + jax.nn.sigmoid(x) + lax.erf(x), INF),
    "table": (lambda x, k: jnp.interp(x, jnp.array([-2, 0, 2.0]), jnp.array([1, k, 2])), INF),
    "solve": (lambda x, k: jnp.linalg.solve(M + jnp.diag(5 + x), x) * jnp.linalg.norm(x), INF),
    "cond": (lambda x, k: lax.cond(x[0] > 0, jnp.sin, lambda x: k * x, x), INF),
    "loop": (lambda x, k: lax.fori_loop(0, 3, lambda i, y: jnp.tanh(y + x), x), INF),
    "sort": (lambda x, k: jnp.sort(x) * x[jnp.argmax(x)], INF),
    "own gradient": (lambda x, k: jax.grad(lambda x: jnp.sum(jnp.cos(x) * x[0]))(x), INF),
    "truncation": (lambda x, k: x * (3 * x).astype(int) + jnp.round(x), INF),
    "complex": (lambda x, k: jnp.real(jnp.exp(1j * x)) + jnp.abs(jnp.fft.fft(x) + k), INF),
    "matrix times mask": (lambda x, k: jnp.append(np.eye(3)[:1] @ (x > 0), M[1:] @ (x > 1)), INF),
    "choice of masks": (lambda x, k: jnp.where(jnp.where(x > 0, True, False), x, x > 0), INF),
    "index modes": (
        lambda x, k: (
            jnp.take(x, np.array([-5, 1, 7]), mode="clip")
            + x.at[np.array([1, 2, 3])].get(mode="fill", fill_value=2.0)
        ),
        1,
    ),
    "repeat and empty sum": (lambda x, k: jnp.repeat(x, np.array([1, 2, 0])) + x[:0].sum(), 1),
    "power of zero": (lambda x, k: np.arange(3.0) ** (1 + x**2), INF),
}


@pytest.mark.parametrize(("function", "degree"), FUNCTIONS.values(), ids=FUNCTIONS)
def test_values_slopes_and_degree(function, degree):
    model = jf.systems.lorenz().replace(
        drift=lambda t, x, u, p: function(x, p["k"]), params={"k": 1.3}
    )
    equations, values = read_model(model, 0)
    points = np.random.default_rng(1).normal(size=(4, 3))

    @jax.jit
    def both(points):
        symbols = {name: value[..., None] for name, value in values.items()}
        evaluate = Evaluator(symbols | {graph.STATE: points.T})
        ours = evaluate(equations.drift), evaluate(jacobian(equations.drift, 3))
        theirs = (jax.vmap(f, (0, None), -1)(points, 1.3) for f in (function, jax.jacfwd(function)))
        return ours, tuple(theirs)

    for found, expected in zip(*both(points), strict=True):
        np.testing.assert_allclose(np.broadcast_to(found, expected.shape), expected, 1e-11, 1e-13)
    if degree is not None:
        assert graph.max_degree(equations.drift) == degree


def test_sine_and_cosine_are_exact_to_rounding():
    rng = np.random.default_rng(0)
    angles = np.append(
        rng.normal(size=9999) * 10 ** rng.uniform(-8, 5, 9999), np.arange(-9, 9) * np.pi / 4
    )
    for found, exact in zip(jax.jit(sine_and_cosine)(angles), (np.sin, np.cos), strict=True):
        np.testing.assert_allclose(found, exact(angles), rtol=1e-15, atol=1e-25)
    assert np.isnan(sine_and_cosine(jnp.array([np.nan, np.inf]))).all()


def test_the_logarithm_is_exact_to_rounding():
    rng = np.random.default_rng(0)
    values = np.append(10 ** rng.uniform(-300, 300, 9999), rng.uniform(0.5, 2, 9999))
    np.testing.assert_allclose(jax.jit(log_of_positive)(values), np.log(values), rtol=1e-15)
    assert np.isnan(log_of_positive(jnp.array([0, -1, np.nan, np.inf]))).all()
