"""Filters on a model with no process noise and an exact start, against closed forms and SciPy."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxfilter as jf
from jaxfilter.inference import driver
from jaxfilter.inference.ode.recursion import MeanRecursion


def ode(drift, start, **parts):
    """Every state is observed with variance 1. `start` is a vector, or a function of p."""

    def prior(p):
        mean = jnp.asarray(start(p) if callable(start) else start, float)
        return jf.Gaussian(mean, jnp.zeros((len(mean),) * 2))

    given = {"observe": lambda t, x, u, p: x, "noise_cov": lambda t, x, u, p: jnp.eye(len(x))}
    return jf.Model(drift=drift, **(given | {"prior": prior} | parts))


def path(model, ts, method=None, **record):
    nothing = np.full((len(ts), len(model.initial().mean)), np.nan)
    return (method or jf.EKF()).filter(model, jf.Samples(ts, nothing, t0=0.0, **record)).mean


def by_scipy(rate, start, ts, **options):
    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-16} | options
    return solve_ivp(rate, (0, ts[-1]), start, t_eval=ts, **options).y.T


def cubic(t, x, u, p):
    return -(x**3)


def lift(t, x, u, p):
    return x + 1


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({}, True),
        ({"prior": jf.Gaussian(1.0, 0.0)}, True),
        ({"prior": jf.Gaussian(1.0, 0.0), "diffusion": 0.0}, True),
        ({"prior": lambda p: jf.Gaussian(p["zero"], 0.0)}, True),
        ({"events": [jf.Event(lift, at=[0.5])]}, True),
        ({"prior": jf.Gaussian(1.0, 1e-30)}, False),
        ({"prior": lambda p: jf.Gaussian(1.0, p["zero"])}, False),
        ({"diffusion": lambda t, x, u, p: p["zero"] * jnp.eye(1)}, False),
        ({"events": [jf.Event(lift, at=[0.5], cov=1.0)]}, False),
    ],
)
def test_an_ode_is_told_by_its_structure_and_not_by_a_value(parts, expected):
    def is_mean_alone(model):
        problem = driver.prepare(jf.UKF(), model, jf.Samples([0.0, 1.0], [1.0, 0.5]))
        return isinstance(problem.recursion, MeanRecursion)

    model = ode(cubic, [1.0], params={"zero": 0.0}, **parts)
    assert eqx.filter_eval_shape(is_mean_alone, model) is expected


def robertson(x):
    exchange = 0.04 * x[0] - 1e4 * x[1] * x[2]
    return [-exchange, exchange - 3e7 * x[1] ** 2, 3e7 * x[1] ** 2]


@pytest.mark.parametrize("units", [(1, 1, 1), (1e11, 1e-4, 1e-9), (1e-9, 1e11, 1)])
def test_a_stiff_model_needs_no_settings_in_any_units(units):
    model = ode(
        lambda t, x, u, p: p["units"] * jnp.stack(robertson(x / p["units"])),
        lambda p: p["units"] * jnp.array([1.0, 0, 0]),
        params={"units": list(map(float, units))},
    )
    ts = np.geomspace(1e-3, 1e7, 6)
    expected = by_scipy(lambda t, x: robertson(x), [1, 0, 0], ts)
    np.testing.assert_allclose(path(model, ts) / np.array(units), expected, rtol=2e-6)


TS = np.array([1.0, 4.0, 9.0])
YS = np.array([0.3, np.nan, -0.2])


def forced(t, x, u, p):
    return -p["rate"] * x + p["gain"] * jnp.sin(3 * t)


def forced_exactly(v):
    """v = (rate, gain, start, sd)."""
    a, decay = v[0], jnp.exp(-v[0] * TS)
    x = v[2] * decay + v[1] * (a * jnp.sin(3 * TS) - 3 * jnp.cos(3 * TS) + 3 * decay) / (a**2 + 9)
    return jax.scipy.stats.norm.logpdf(YS[::2], x[::2], v[3]).sum()


def forced_filtered(unused=0, **options):
    model = ode(
        forced,
        lambda p: p["start"][None],
        noise_cov=lambda t, x, u, p: p["sd"] ** 2,
        params={"rate": 1, "gain": 1, "start": 1, "sd": 1, "unused": np.ones(unused)},
    )
    data, method = jf.Samples(TS, YS, t0=0.0), jf.EKF(**options)
    return lambda v: method.log_likelihood(
        model.with_params(rate=v[0], gain=v[1], start=v[2], sd=v[3]), data
    )


# At the second point the state stays at zero, and would take each interval in one step.
POINTS = np.array([[0.7, 2.0, 1.0, 0.5], [0.7, 0.0, 0.0, 0.5]])


@pytest.mark.parametrize(
    ("derivative", "settings"),
    [
        pytest.param(jax.grad, {}, id="forward sensitivities"),
        pytest.param(jax.grad, {"unused": 100}, id="adjoint", marks=pytest.mark.slow),
        pytest.param(jax.jacfwd, {}, id="columns", marks=pytest.mark.slow),
        pytest.param(jax.hessian, {}, id="Hessian", marks=pytest.mark.slow),
        pytest.param(jax.hessian, {"unused": 100}, id="adjoint's Hessian", marks=pytest.mark.slow),
        pytest.param(
            lambda f: jax.jacrev(jax.jacfwd(f)),
            {},
            id="back through columns",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            jax.grad,
            {"integrator": jf.Integrator(diffrax.Tsit5())},
            id="Tsit5",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_derivatives_are_right_even_where_the_state_is_at_rest(derivative, settings):
    ours, exact = (
        jax.jit(jax.vmap(derivative(f))) for f in (forced_filtered(**settings), forced_exactly)
    )
    np.testing.assert_allclose(ours(POINTS), exact(POINTS), rtol=1e-4, atol=2e-5)


def test_a_population_returns_from_a_deep_trough():
    model, ts = ode(lambda t, x, u, p: -20 * jnp.sin(t) * x, [1.0]), np.array([np.pi, 2 * np.pi])
    np.testing.assert_allclose(path(model, ts)[:, 0], [np.exp(-40), 1], rtol=1e-3)


@pytest.mark.slow
def test_tiny_states_that_start_at_zero_are_accurate_beside_a_huge_one():
    """A chain rises as t⁸, and autocatalysis magnifies the earliest errors of the last state."""

    def rate(x):
        chain = [1e-20 * x[0] - x[1]] + [x[i - 1] - x[i] for i in range(2, 9)]
        return [-0.1 * x[0], *chain, 1e-18 + 5 * x[9] * (1 - x[9] / 1e-9)]

    start, ts = [1e11] + [0] * 9, np.array([4.0, 10.0])
    expected = by_scipy(lambda t, x: rate(x), start, ts, atol=1e-32)
    model = ode(lambda t, x, u, p: jnp.stack(rate(x)), start)
    np.testing.assert_allclose(path(model, ts), expected, rtol=3e-6)


@pytest.mark.slow
def test_a_state_that_is_zero_but_for_rounding_does_not_stall():
    def drift(t, x, u, p):
        return jnp.stack([-x[0], -x[1], 0.1 * x[0] - 0.3 * x[1]])

    np.testing.assert_allclose(
        path(ode(drift, [3, 1, 0]), [2.0])[0], [3 / np.e**2, np.e**-2, 0], atol=1e-7
    )


@pytest.mark.slow
def test_doses_events_laws_and_batches_combine():
    model = ode(
        lambda t, x, u, p: -(x**2),
        [1.0],
        events=[jf.Event(lambda t, x, u, p: 2 * x, at=[3.0])],
        noise={0: jf.noise.LogNormal()},
        noise_cov=0.04,
    )
    ts, ys = np.array([2.0, 4.0]), np.array([[0.5, 0.4], [0.7, 0.3]])
    data = jf.Samples(ts, ys[..., None], t0=0.0, doses=jf.Doses([1.0], [[0.5]]))
    estimate, expected = jf.CubatureFilter().filter(model, data), np.array([0.5, 0.4])
    np.testing.assert_allclose(estimate.mean[..., 0], [expected] * 2, rtol=1e-6)
    np.testing.assert_array_equal(estimate.cov, 0)
    densities = stats.lognorm.logpdf(ys, 0.2, scale=expected).sum(axis=1)
    np.testing.assert_allclose(estimate.log_likelihood, densities, atol=1e-5)


@pytest.mark.slow
def test_a_covariance_written_into_an_exact_start_is_not_ignored():
    model, data = ode(cubic, None, prior=jf.Gaussian(1.0, 0.0)), jf.Samples([0.0], [2.0])
    assert jf.EKF().log_likelihood(model, data) == pytest.approx(stats.norm.logpdf(1))
    with pytest.raises(jf.FilterError):
        jf.EKF().log_likelihood(eqx.tree_at(lambda m: m.prior.cov, model, jnp.eye(1)), data)
    widened = model.replace(prior=jf.Gaussian(1.0, 3.0))
    assert jf.EKF().log_likelihood(widened, data) == pytest.approx(stats.norm.logpdf(1, scale=2))


@pytest.mark.slow
def test_sensitivities_pass_through_a_switch_and_an_event_on_a_condition():
    """The state doubles at 1/2, and stops decaying at the time `stop`."""
    model = ode(
        lambda t, x, u, p: jnp.where(t < p["stop"], -p["rate"] * x, 0),
        [1.0],
        events=[
            jf.Event(lambda t, x, u, p: 2 * x, when=lambda t, x, u, p: x[0] - 0.5, direction=-1)
        ],
        params={"rate": 1.0, "stop": 1.0},
    )

    def end(v):
        return path(model.with_params(rate=v[0], stop=v[1]), [3.0])[0, 0]

    value, gradient = jax.value_and_grad(end)(np.array([0.8, 2.0]))
    np.testing.assert_allclose([value, *gradient], 4 * np.exp(-1.6) * np.array([1, -2, -0.8]), 1e-5)


@pytest.mark.slow
def test_a_drift_that_has_only_reverse_derivatives():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (x * x, x), lambda x, weight: (2 * x * weight,))
    model = ode(lambda t, x, u, p: -p["k"] * square(x), [1.0], params={"k": 1.0})
    gradient = jax.grad(lambda k: path(model.with_params(k=k), [2.0])[0, 0])(0.5)
    assert gradient == pytest.approx(-0.5, rel=1e-6)
