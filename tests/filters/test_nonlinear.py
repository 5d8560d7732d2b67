"""Each moment rule against a SciPy filter or a closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from linear_system import NONLINEAR, assert_matches, each, hidden
from nonlinear_system import CASES, UKF_ON_PENDULUM, each_case

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

TS = np.array([0.0, 0.2, 0.5, 0.6, 1.0])
YS = np.array([[0.5, 0.2], [0.7, np.nan], [0.3, 0.1], [np.nan, np.nan], [0.1, 0.4]])
MEAN, COV = np.array([0.6, -0.3]), np.array([[0.1, 0.02], [0.02, 0.2]])
R = np.array([[0.05, 0.01], [0.01, 0.08]])


def pendulum(xp):
    return (
        lambda t, x: xp.array([x[1], -2 * xp.sin(x[0]) - 0.3 * xp.tanh(x[1]) + xp.cos(3 * t)]),
        lambda t, x: xp.array([[0.1 + 0 * x[0]], [0.3 * xp.exp(0.2 * x[0] - t)]]),
        lambda t, x: xp.array([xp.sin(x[0]), xp.sqrt(1 + x[1] ** 2) - 1 + 0.1 * t]),
    )


def quintic(xp):
    return (
        lambda t, x: xp.array([x[1] - 0.1 * x[0] ** 5, -x[0] - x[0] ** 2 * x[1] + t]),
        lambda t, x: xp.array([[0.2 * x[0] * x[1], 0.1 + 0 * t], [0.1 * x[0], 0.3 + 0 * t]]),
        lambda t, x: xp.array([x[0] ** 3 + x[0], x[0] * x[1]]),
    )


def mixed_degrees(xp):
    """Sigma-point filters take some of these entries in closed form, and some on points."""
    return (
        lambda t, x: xp.array([x[1] - x[0] * x[1], -x[0] - x[0] ** 2 * x[1]]),
        lambda t, x: xp.array([[0.2 * x[1]], [0.1 + 0.1 * x[0]]]),
        lambda t, x: xp.array([x[0] - x[1], x[0] * x[1]]),
    )


def model_of(system):
    f, g, h = (lambda t, x, u, p, part=part: part(t, x) for part in system(jnp))
    return jf.Model(drift=f, diffusion=g, observe=h, noise_cov=R, prior=jf.Gaussian(MEAN, COV))


@pytest.mark.parametrize(
    ("method", "moments", "system"),
    [
        (jf.EKF(), reference.at_the_mean, pendulum),
        (jf.UKF(), reference.unscented(2, kappa=1), pendulum),
        (jf.UKF(alpha=0.1, beta=2, kappa=0), reference.unscented(2, 0.1, 2), mixed_degrees),
        (jf.UKF(square_root=True), reference.unscented(2, kappa=1), mixed_degrees),
        (jf.CubatureFilter(), reference.unscented(2), quintic),
        (jf.GaussHermiteFilter(order=4), reference.gauss_hermite(2, 4), pendulum),
        # Six points along each axis are exact to degree 11.
        (jf.PolynomialFilter(), reference.gauss_hermite(2, 6), quintic),
    ],
    ids=["EKF", "UKF", "scaled UKF", "root UKF", "cubature", "Gauss-Hermite", "polynomial"],
)
def test_against_scipy(method, moments, system):
    expected = reference.gaussian_filter(moments, *system(np), R, MEAN, COV, TS, YS)
    estimate = method.filter(model_of(system), jf.Samples(TS, YS))
    assert_matches(estimate, expected, 5e-7)
    np.testing.assert_allclose(estimate.observation_mean, expected.observation_mean, atol=3e-7)
    np.testing.assert_allclose(estimate.innovation_cov, expected.innovation_cov, atol=3e-7)


@each_case(quick=["polynomial", "mixed", "SLE", "Carleman"])
def test_one_state_against_scipy(case):
    estimate = case.method.filter(case.model(), jf.Samples(TS, YS[:, 0]))
    assert_matches(estimate, case.expected(TS, YS[:, 0]), 2e-7)


@each_case(
    quick=["UKF"],
    cases={
        "UKF": UKF_ON_PENDULUM,
        "square root": UKF_ON_PENDULUM._replace(method=jf.UKF(square_root=True)),
        "EKF": UKF_ON_PENDULUM._replace(method=jf.EKF(), rule=reference.at_the_mean),
        "SLE": CASES["SLE"],
    },
)
def test_the_smoother_against_scipy(case):
    ys = YS[:, : len(case.model().initial().mean)]
    smoothed = case.method.smooth(case.model(), jf.Samples(TS, ys))
    expected = case.expected(TS, ys, smooth=True)
    np.testing.assert_allclose(smoothed.mean, expected.smooth_mean, atol=3e-7)
    np.testing.assert_allclose(smoothed.cov, expected.smooth_cov, atol=3e-7)


def test_taylor_expansions_in_several_states():
    rule = reference.taylor(2, 3)
    expected = reference.gaussian_filter(rule, *pendulum(np), R, MEAN, COV, TS, YS)
    estimate = jf.PolynomialFilter(taylor_order=3).filter(model_of(pendulum), jf.Samples(TS, YS))
    assert_matches(estimate, expected, 5e-7)


@pytest.mark.slow
def test_polynomial_and_sigma_point_filters_agree_on_a_quadratic_drift():
    model, data = jf.systems.lorenz(), jf.Samples(TS / 5, YS[:, :1])
    on_points = model.replace(drift=lambda t, x, u, p: model.drift(t, hidden(x), u, p))
    expected = jf.PolynomialFilter().filter(model, data)
    for method in (jf.UKF(), jf.CubatureFilter()):
        assert_matches(method.filter(on_points, data), expected, 1e-12)
    assert np.abs(jf.EKF().filter(model, data).mean - expected.mean).max() > 1e-3


def unobserved(method, drift, mean, cov, ts, diffusion=None, **options):
    model = jf.Model(
        drift=drift,
        diffusion=diffusion,
        observe=lambda t, x, u, p: x[:1],
        noise_cov=1.0,
        prior=jf.Gaussian(mean, cov),
    )
    return method.filter(model, jf.Samples(ts, np.full(len(ts), np.nan), t0=0.0), **options)


PAPERS = {"mixed": jf.MixedFilter(), "Carleman": jf.CarlemanFilter(order=2)}


@each(NONLINEAR | PAPERS | {"SLE": jf.SLE()}, quick=["UKF"])
def test_ito_noise_that_depends_on_the_state(method):
    estimate = unobserved(method, lambda t, x, u, p: 0 * x, 1, 0, [1], lambda t, x, u, p: x[None])
    np.testing.assert_allclose(estimate.mean, 1, rtol=1e-9)
    np.testing.assert_allclose(estimate.cov, 1 if isinstance(method, jf.EKF) else np.e - 1, 1e-7)


@each(NONLINEAR | PAPERS, quick=["UKF"])
def test_second_order_term_in_the_mean(method):
    estimate = unobserved(
        method, lambda t, x, u, p: jnp.array([x[1] ** 2, 0]), [0, 0], np.eye(2), [2.0]
    )
    np.testing.assert_allclose(
        estimate.mean[0], [0 if isinstance(method, jf.EKF) else 2, 0], rtol=0, atol=1e-12
    )


@each(
    NONLINEAR
    | PAPERS
    | {"polynomial": jf.PolynomialFilter(taylor_order=2), "mixed": jf.MixedFilter(taylor_order=2)},
    quick=["EKF", "UKF"],
)
def test_leaving_the_domain(method):
    with pytest.raises(jf.FilterError, match=r"at t = 0: .*not finite.*square root") as caught:
        unobserved(method, lambda t, x, u, p: jnp.sqrt(x), -1.0, 0.01, [1.0])
    assert caught.value.status == jf.Status.NOT_FINITE
    assert not caught.value.partial.ok


@each(NONLINEAR | PAPERS, quick=["EKF", "Carleman"])
def test_one_bad_run_harms_no_other(method):
    model = jf.Model(
        drift=lambda t, x, u, p: x**2,
        observe=lambda t, x, u, p: x,
        noise_cov=0.0,
        prior=jf.Gaussian(0.0, 1.0),
    )
    ys = np.array([[-1.0, np.nan, np.nan], [1.0, np.nan, np.nan]])[..., None]
    with pytest.warns(jf.FilterWarning, match="1 of 2 runs failed"):
        estimate = method.filter(model, jf.Samples([0, 0.5, 2], ys))
    assert estimate.ok.tolist() == [True, False]
    if isinstance(method, jf.CarlemanFilter):
        # Its means are those of a truncated series.
        alone = method.filter(model, jf.Samples([0, 0.5, 2], ys[0]))
        np.testing.assert_allclose(estimate.mean[0], alone.mean)
        return
    np.testing.assert_allclose(estimate.mean[0, :, 0], [-1, -2 / 3, -1 / 3], rtol=1e-6)
    np.testing.assert_allclose(estimate.mean[1, :, 0], [1, 2, np.nan], rtol=1e-6)
    np.testing.assert_allclose(estimate.failure_time, [np.nan, 1], rtol=1e-6)
    assert np.isfinite(estimate.log_likelihood).tolist() == [True, False]


@pytest.mark.parametrize(
    ("method", "drift", "message"),
    [
        (jf.KalmanFilter(), lambda x: x**2, "needs a linear model.*drift has degree 2"),
        (jf.KalmanFilter(), jnp.exp, "`exp`"),
        (jf.PolynomialFilter(), jnp.sin, "`sin`.*taylor_order"),
        (jf.PolynomialFilter(), lambda x: 1 / x, "division"),
        (jf.PolynomialFilter(), lambda x: x**1.5, "non-integer power"),
        (jf.PolynomialFilter(), jax.nn.relu, "relu|max"),
        (jf.PolynomialFilter(), lambda x: ((x**60) ** 60) ** 60, "degree"),
        (jf.GaussHermiteFilter(order=30_000), jnp.sin, "over the limit"),
        (jf.UKF(kappa=-1.0), jnp.sin, "kappa > -1"),
    ],
)
def test_refusals(method, drift, message):
    with pytest.raises(ValueError, match=message):
        unobserved(method, lambda t, x, u, p: drift(x), 1.0, 1.0, [1.0])


@pytest.mark.parametrize("with_gradient", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_neural_network_in_the_drift(with_gradient):
    net = eqx.nn.MLP(2, 2, 20, 1, activation=jnp.tanh, key=jax.random.key(0))
    model = model_of(pendulum).replace(drift=lambda t, x, u, p: p["net"](x), params={"net": net})
    (W, b), (V, c) = ((np.array(layer.weight), np.array(layer.bias)) for layer in net.layers)
    _, g, h = pendulum(np)

    def expected(c):
        def f(t, x):
            return V @ np.tanh(W @ x + b) + c

        parts = (f, g, h, R, MEAN, COV, TS, YS)
        return reference.gaussian_filter(reference.at_the_mean, *parts).log_likelihood

    def ours(net):
        return jf.EKF().log_likelihood(model.with_params(net=net), jf.Samples(TS, YS))

    np.testing.assert_allclose(ours(net), expected(c), rtol=1e-6)
    if with_gradient:
        gradient = eqx.filter_grad(ours)(net).layers[1].bias
        np.testing.assert_allclose(gradient, reference.central_differences(expected, c), rtol=1e-5)


def test_the_dense_routines_of_a_large_model():
    n, rng = 20, np.random.default_rng(1)
    A = rng.normal(size=(n, n)) / n - np.eye(n)
    parts = (lambda t, x: A @ x - x**3 / 9, lambda t, x: 0.1 * np.eye(n), lambda t, x: A[:18] @ x)
    f, g, h = (lambda t, x, u, p, part=part: part(t, x) for part in parts)
    noise, prior, ys = np.eye(18) + 0.1, (np.ones(n), np.eye(n)), rng.normal(size=(5, 18))
    model = jf.Model(drift=f, diffusion=g, observe=h, noise_cov=noise, prior=jf.Gaussian(*prior))
    expected = reference.gaussian_filter(reference.at_the_mean, *parts, noise, *prior, TS, ys)
    assert_matches(jf.EKF().filter(model, jf.Samples(TS, ys)), expected)
