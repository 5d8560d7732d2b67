"""Models that start on the edge of their domain, or reach it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jax.scipy import special
from scipy import integrate

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised


def model_of(drift, mean, variances, **parts):
    parts = {"observe": lambda t, x, u, p: x[:1], "noise_cov": 0.01} | parts
    return jf.Model(drift=drift, prior=jf.Gaussian(mean, np.diag(variances)), **parts)


def ahead(model, *ts, method=None, **options):
    data = jf.Samples(ts, np.full(len(ts), np.nan), t0=0)
    return (method or jf.EKF()).filter(model, data, **options)


def solved(rate, start, t):
    return integrate.solve_ivp(rate, (0, t), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]


TANK = model_of(
    lambda t, x, u, p: p["inflow"] - p["k"] * jnp.sqrt(x),
    [0.0],
    [0.0],
    diffusion=lambda t, x, u, p: p["q"],
    params={"inflow": 1.0, "k": 0.5, "q": 0.01},
)


def test_a_tank_fills_from_empty():
    # An error in the level is a delay, so it grows as the rate does.
    def rate(t, y):
        speed = 1 - 0.5 * np.sqrt(abs(y[0]))
        return [speed, 0.01**2 / speed**2]

    level, delay = solved(rate, [0, 0], 3.0)
    estimate = ahead(TANK, 3.0)
    np.testing.assert_allclose(estimate.mean[0, 0], level, rtol=1e-6)
    np.testing.assert_allclose(estimate.cov[0, 0, 0], delay * rate(0, [level])[0] ** 2, rtol=1e-5)


def test_drag_from_rest():
    model = model_of(
        lambda t, v, u, p: jnp.array([0, -9.8]) - 0.1 * jnp.linalg.norm(v) * v, [0, 0], [0.01] * 2
    )
    estimate, s = ahead(model, 1.0), np.sqrt(0.98)
    np.testing.assert_allclose(estimate.mean[0], [0, -np.sqrt(98) * np.tanh(s)], rtol=1e-6)
    np.testing.assert_allclose(estimate.std[0], 0.1 / np.cosh(s) ** np.array([1, 2]), rtol=1e-5)


def hill(t, x, u, p):
    return [1 - x[0], x[0] ** p["n"] / (1 + x[0] ** p["n"]) - x[1]]


HILL = model_of(hill, [0, 0], [0, 0], params={"n": 0.8}, diffusion=np.array([[0.0], [0.1]]))


@pytest.mark.parametrize(
    ("derivative", "method"),
    [
        (jax.jacfwd, jf.EKF()),
        pytest.param(jax.grad, jf.EKF(), marks=pytest.mark.slow),
        pytest.param(jax.jacfwd, jf.UKF(), marks=pytest.mark.slow),
    ],
)
def test_a_hill_term_from_zero(derivative, method):
    def exact(n):
        return solved(lambda t, x: hill(t, np.abs(x), None, {"n": n}), [0, 0], 3.0)[1]

    def ours(n):
        return (ahead(HILL.with_params(n=n), 3.0, method=method).mean[0, 1],) * 2

    gradient, value = derivative(ours, has_aux=True)(0.8)
    np.testing.assert_allclose(value, exact(0.8), rtol=1e-6)
    np.testing.assert_allclose(gradient, reference.central_differences(exact, 0.8), rtol=1e-4)


WEIGHTS = np.linspace(0.5, 1.5, 40).reshape(20, 2)
AT_ZERO = {
    "sqrt": lambda x, p: jnp.sqrt(p * x[0]),
    "power": lambda x, p: x[0] ** p,
    "cbrt": lambda x, p: p * jnp.cbrt(x[0]),
    "norm": lambda x, p: jnp.linalg.norm(p * x),
    "hypot": lambda x, p: jnp.hypot(p * x[0], x[1]) * x[0],
    "guarded": lambda x, p: jnp.sqrt(jnp.maximum(p * x[0], 0)),
    "not taken": lambda x, p: jnp.where(x[0] > 1, jnp.sqrt(p * x[0] - 1) + (x[0] - 1) ** p, 0),
    "x log x": lambda x, p: x[0] * jnp.log(p * x[0]),
    "xlogy": lambda x, p: special.xlogy(x[0], p * x[0]) + special.entr(p * x[1]),
    "Gompertz": lambda x, p: p * x[0] * jnp.log(p / x[0]),
    "difference": lambda x, p: x[0] * (p * (jnp.log(p) - jnp.log(x[0]))) * x[1],
    "whole arrays": lambda x, p: jnp.sum((WEIGHTS @ x) ** p + jnp.sqrt(WEIGHTS @ x)),
}


@pytest.mark.slow
def test_values_and_derivatives_are_zero_at_the_edge():
    m = len(AT_ZERO)
    model = model_of(
        lambda t, x, u, p: x,
        [0, 0],
        [0, 0],
        observe=lambda t, x, u, p: [term(x, p["p"]) for term in AT_ZERO.values()],
        noise_cov=np.eye(m),
        params={"p": 0.7},
    )

    def fitted(point):
        belief = jf.Gaussian(point[:2], np.zeros((2, 2)))
        fit = jf.EKF().linearise(model.with_params(p=point[2]), belief, 0.0)
        return jnp.column_stack([fit.mean, fit.jacobian])

    everything = jax.jit(lambda z: (fitted(z), jax.jacfwd(fitted)(z), jax.jacrev(fitted)(z)))
    value, forward, reverse = everything(jnp.array([0, 0, 0.7]))
    np.testing.assert_array_equal(value, 0)
    assert np.isfinite(forward).all() and not forward[..., 2].any()
    np.testing.assert_allclose(forward, reverse)

    def plain(z):
        def terms(x):
            return jnp.array([term(x, z[2]) for term in AT_ZERO.values()])

        return jnp.column_stack([terms(z[:2]), jax.jacfwd(terms)(z[:2])])

    inside = jnp.array([2.0, 0.5, 0.7])
    value, forward, reverse = everything(inside)
    expected = jax.jit(lambda z: (plain(z), jax.jacfwd(plain)(z)))(inside)
    for ours, theirs in ((value, expected[0]), (forward, expected[1]), (reverse, expected[1])):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-13)


DRAINING = TANK.replace(prior=lambda p: jf.Gaussian(p["x0"], p["sd"] ** 2)).replace(
    params={"inflow": 0.0, "k": 0.5, "q": 0.0, "x0": 1.0, "sd": 0.1}
)


def test_a_tank_drains_to_empty_and_stays_there():
    # The level is (√x₀ - k t / 2)², until t = 4.
    estimate = ahead(DRAINING, 2.0, 5.0, 6.0)
    np.testing.assert_allclose(estimate.mean[:, 0], [0.25, 0, 0], rtol=1e-6)
    np.testing.assert_allclose(estimate.std[:, 0], [0.05, 0, 0], rtol=1e-5, atol=1e-6)
    noisy = ahead(DRAINING.with_params(q=0.01, sd=0.0), 2.0, 5.0, 6.0)
    np.testing.assert_allclose(noisy.std[:, 0], 0.01 * np.sqrt([1, 1, 2]), rtol=1e-4)


@pytest.mark.parametrize(("params", "when"), [({"inflow": -1.0, "k": 0.0}, 1), ({"x0": -1e-9}, 0)])
def test_leaving_the_domain_is_still_a_failure(params, when):
    estimate = ahead(DRAINING.with_params(**params), 2.0, 5.0, 6.0, throw=False)
    assert estimate.status == jf.Status.NOT_FINITE
    np.testing.assert_allclose(estimate.failure_time, when, atol=1e-6)


@pytest.mark.slow
def test_gradients_pass_through_an_emptied_tank():
    def level(k):
        return ahead(DRAINING.with_params(k=k), 2.0, 5.0).mean.sum()

    np.testing.assert_allclose([jax.grad(level)(0.5), jax.jacfwd(level)(0.5)], -1, rtol=1e-5)


def cascade(t, x, u=None, p=None, xp=jnp):
    flows = xp.sqrt(x)
    return [xp.where(t < 1, 1 - t, 0) - flows[0], flows[0] - flows[1], flows[1] - flows[2]]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["simulation", "ODE", "moments"])
def test_tanks_in_a_row_fill_from_empty_and_drain_again(how):
    model = model_of(cascade, np.zeros(3), np.full(3, 1e-4 * (how == "moments")))
    if how == "simulation":
        levels = jf.simulate(model, [1.0, 9.0], t0=0, key=jax.random.key(0)).states
    else:
        levels = ahead(model, 1.0, 9.0).mean
    expected = solved(lambda t, x: cascade(t, np.maximum(x, 0), xp=np), np.zeros(3), 1.0)
    np.testing.assert_allclose(levels, [expected, np.zeros(3)], rtol=2e-5, atol=1e-12)


def test_a_sensor_on_the_edge_is_linearised_one_deviation_inside():
    model = model_of(lambda t, x, u, p: x, [0], [0.04], observe=lambda t, x, u, p: jnp.sqrt(x))
    fit = jf.EKF().linearise(model, model.initial(), 0.0)
    np.testing.assert_allclose([fit.mean[0], fit.jacobian[0, 0]], [0, 0.5 / np.sqrt(0.2)])


@pytest.mark.slow
def test_a_variance_that_is_fixed_at_zero_spoils_no_forward_derivative():
    model = TANK.replace(diffusion=lambda t, x, u, p: jnp.sqrt(p["q"])).with_params(q=0.0)

    def level(values):
        return ahead(model.with_params(k=values[0], q=values[1]), 3.0).mean[0, 0]

    def exact(k):
        return solved(lambda t, x: 1 - k * np.sqrt(abs(x)), [0.0], 3.0)[0]

    _, change = jax.jvp(level, (jnp.array([0.5, 0]),), (jnp.array([1.0, 0]),))
    np.testing.assert_allclose(change, reference.central_differences(exact, 0.5), rtol=1e-5)
