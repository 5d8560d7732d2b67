"""Routes that a model's structure opens must give the numbers of the plain way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from linear_system import assert_matches

import jaxfilter as jf
from jaxfilter.symbolic import graph

pytestmark = pytest.mark.unoptimised

TS = np.array([0.0, 0.3, 0.5])
YS = np.array([[0.5, 0.2], [0.7, np.nan], [0.3, 0.1]])
R = np.array([[0.05, 0.01], [0.01, 0.08]])


def chain(xp, k=2.0):
    """Curved in its first two states only, with noise that couples them all."""

    def drift(t, x):
        first = x[1] - k * xp.sin(x[0]) + xp.cos(t) * x[-1]
        return xp.concatenate([xp.array([first, -xp.tanh(x[0] * x[1])]), x[1:-1] - x[2:]])

    return (
        drift,
        lambda t, x: (0.1 * xp.exp(0.2 * x[0]) * xp.linspace(1, 2, len(x)))[:, None],
        lambda t, x: xp.array([xp.sin(x[0]) + x[-1], xp.exp(x[0]) - 2 * x[1]]),
    )


def prior(n):
    return np.linspace(0.6, -0.3, n), 0.1 * np.eye(n) + 0.03


def model_of(n, k=2.0):
    f, g, h = (lambda t, x, u, p, i=i: chain(jnp, p["k"])[i](t, x) for i in range(3))
    start = jf.Gaussian(*prior(n))
    return jf.Model(drift=f, diffusion=g, observe=h, noise_cov=R, prior=start, params={"k": k})


@pytest.mark.parametrize(
    ("method", "moments", "n"),
    [
        (jf.GaussHermiteFilter(order=3), reference.gauss_hermite(3, 3), 3),
        # From eight states on, a single run also takes its covariance row by row.
        (jf.UKF(alpha=0.5, beta=2, kappa=0), reference.unscented(8, 0.5, 2), 8),
    ],
    ids=["Gauss-Hermite", "UKF"],
)
def test_merged_points_equal_all_points(method, moments, n):
    expected = reference.gaussian_filter(moments, *chain(np), R, *prior(n), TS, YS)
    assert_matches(method.filter(model_of(n), jf.Samples(TS, YS)), expected, 2e-7)


@pytest.mark.slow
def test_the_gradient_of_a_run_taken_row_by_row():
    def by_scipy(k):
        system = (*chain(np, k), R, *prior(8), TS, YS)
        return reference.gaussian_filter(reference.at_the_mean, *system).log_likelihood

    method = jf.EKF(integrator=jf.Integrator(substeps=4))
    gradient = jax.grad(lambda k: method.log_likelihood(model_of(8, k), jf.Samples(TS, YS)))(2.0)
    np.testing.assert_allclose(gradient, reference.central_differences(by_scipy, 2.0), rtol=1e-5)


def test_a_step_is_curved_although_it_has_no_derivative():
    x = graph.items(graph.symbol(graph.STATE, (4,)))
    p = graph.items(graph.symbol("p", (1,)))[0]
    step = graph.apply("where", graph.apply("gt", x[2], 0.0), 1.0, 0.0)
    entries = graph.entries_of([p * (step + x[3]) / (p + 1), x[0] * x[0] - x[1]])
    assert graph.curved_variables(entries) == {0, 2}
