"""Discrete models, against recursions written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_system import PARAMS
from numpy.testing import assert_allclose
from scipy import stats

import jaxfilter as jf
from jaxfilter.solvers import runge_kutta

pytestmark = pytest.mark.unoptimised
slow = pytest.mark.slow

KEY, KALMAN = jax.random.key(0), jf.KalmanFilter()
A, C, R, Q = PARAMS["A"], PARAMS["C"], PARAMS["R"], PARAMS["G"] @ PARAMS["G"].T
LINEAR = jf.discrete_model(
    step=lambda t, x, u, p: p["A"] @ x + jnp.array([t, u[0]]),
    step_cov=Q,
    observe=lambda t, x, u, p: C @ x,
    noise_cov=R,
    prior=jf.Gaussian(PARAMS["m0"], PARAMS["P0"]),
    params={"A": A},
)
TS = np.array([0.0, 1.0, 1.0, 1.5, 4.0, 5.0])
YS = np.random.default_rng(0).normal(size=(6, 2))
YS[3] = np.nan
INPUTS = jf.Inputs([-1.0, 0.5, 1.0, 3.0], [1.0, 2.0, 3.0, 4.0])
GROWTH = jf.systems.univariate_growth()


def recursion(predict, observe, noise, prior, ts, ys, t0):
    """The filter's and the smoother's moments, and the log-likelihood.

    `predict(t, m, P)` and `observe(m, P)` give a mean, a covariance and the cross-covariance.
    """
    mean, cov, total, filtered, steps = np.asarray(prior.mean), np.asarray(prior.cov), 0, [], []
    for before, t, y in zip([t0, *ts[:-1]], ts, ys, strict=True):
        mean, cov, cross = predict(before, mean, cov) if t > before else (mean, cov, cov)
        steps.append((mean, cov, cross))
        if not np.isnan(y).any():
            expected, variance, cross = observe(mean, cov)
            gain = cross @ np.linalg.inv(variance + noise)
            total += stats.multivariate_normal(expected, variance + noise).logpdf(y)
            mean, cov = mean + gain @ (y - expected), cov - gain @ cross.T
        filtered.append((mean, cov))
    smoothed = [filtered[-1]]
    for (mean, cov), (ahead, ahead_cov, cross) in zip(filtered[-2::-1], steps[:0:-1], strict=True):
        gain, (later, later_cov) = cross @ np.linalg.inv(ahead_cov), smoothed[0]
        cov = cov + gain @ (later_cov - ahead_cov) @ gain.T
        smoothed.insert(0, (mean + gain @ (later - ahead), cov))
    return [
        [np.array(part) for part in zip(*each, strict=True)] + [total]
        for each in (filtered, smoothed)
    ]


def linear(ts=TS, ys=YS, t0=0.0):
    def predict(t, mean, cov):
        u = np.asarray(INPUTS.us)[np.searchsorted(INPUTS.ts, t, side="right") - 1, 0]
        return A @ mean + [t, u], A @ cov @ A.T + Q, cov @ A.T

    def observe(mean, cov):
        return C @ mean, C @ cov @ C.T, cov @ C.T

    return recursion(predict, observe, R, LINEAR.initial(), ts, ys, t0)


def agrees(estimate, expected, tolerance=1e-9):
    for value, reference in zip(
        (estimate.mean, estimate.cov, estimate.log_likelihood), expected, strict=True
    ):
        assert_allclose(value, reference, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("t0", [0.0, -0.5])
def test_a_step_leaves_each_distinct_time_and_an_earlier_prior(t0):
    data = jf.Samples(TS, YS, inputs=INPUTS, t0=t0)
    agrees(KALMAN.smooth(LINEAR, data), linear(t0=t0)[1])


def test_the_state_holds_between_samples_and_steps_after_them():
    data = jf.Samples(TS, YS, inputs=INPUTS)
    estimate = KALMAN.filter(LINEAR, data, at=[0.7, 3.9, 5.0, 6.0, 7.0])
    means, covs, total = linear(np.r_[TS, 6, 7], np.r_[YS, np.full((2, 2), np.nan)])[0]
    rows = [0, 3, 5, 6, 7]
    agrees(estimate, (means[rows], covs[rows], total))


@pytest.mark.parametrize(
    "method", [jf.EKF(), pytest.param(jf.GaussHermiteFilter(order=5), marks=slow)], ids=type
)
def test_the_growth_model(method):
    def step(t, x):
        return 0.5 * x + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t)

    def moments(function, mean, cov):
        if isinstance(method, jf.EKF):
            derivative = function(mean + 1e-20j).imag / 1e-20
            return function(mean), derivative**2 * cov, derivative * cov
        points, weights = np.polynomial.hermite_e.hermegauss(5)
        points, weights = np.sqrt(cov[0]) * points, weights / weights.sum()
        values = function(mean + points)
        values, centre = values - weights @ values, weights @ values
        return np.array([centre]), *(np.array([[weights @ (values * v)]]) for v in (values, points))

    def predict(t, mean, cov):
        mean, cov, cross = moments(lambda x: step(t, x), mean, cov)
        return mean, cov + 10, cross

    def observe(mean, cov):
        return moments(lambda x: x**2 / 20, mean, cov)

    ts, ys = np.arange(6.0), np.array([[0.3], [5.0], [3.1], [0.2], [9.0], [1.0]])
    expected = recursion(predict, observe, np.eye(1), GROWTH.initial(), ts, ys, 0.0)[1]
    agrees(method.smooth(GROWTH, jf.Samples(ts, ys)), expected, 1e-8)


@slow
def test_points_and_single_steps_agree_with_the_recursion():
    data, (expected, _) = jf.Samples(TS, YS, inputs=INPUTS), linear()
    agrees(jf.UKF(square_root=True).filter(LINEAR, data), expected)
    estimate = jf.EnsembleFilter(20_000, key=KEY).filter(LINEAR, data)
    assert_allclose(estimate.mean, expected[0], atol=0.1)
    state = KALMAN.start(LINEAR, inputs=INPUTS)
    for t, y in zip(TS, YS, strict=True):
        state = state.predict(t).update(y)
    assert_allclose(state.mean, expected[0][-1])
    belief = KALMAN.predict(LINEAR, LINEAR.initial(), 2.0, 9.0, [3.0])
    assert_allclose(belief.mean, A @ PARAMS["m0"] + [2, 3])
    assert_allclose(belief.cov, A @ PARAMS["P0"] @ A.T + Q)


@slow
def test_particles_follow_the_growth_model_as_a_fine_grid_does():
    data = jf.simulate(GROWTH, np.arange(15), key=KEY).data
    grid, total, means = np.linspace(-40, 40, 1601), 0, []
    mass = stats.norm(0.1, 2**0.5).pdf(grid) * 0.05
    for t, y in enumerate(np.asarray(data.ys)):
        mass = mass * stats.norm(grid**2 / 20).pdf(y)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        means.append(mass @ grid)
        ahead = 0.5 * grid + 25 * grid / (1 + grid**2) + 8 * np.cos(1.2 * t)
        mass = stats.norm(ahead, 10**0.5).pdf(grid[:, None]) @ mass * 0.05
    estimate = jf.ParticleFilter(50_000, key=KEY).filter(GROWTH, data)
    assert_allclose(estimate.mean[:, 0], means, atol=0.3)
    assert_allclose(estimate.log_likelihood, total, atol=0.15)


@slow
def test_a_study_of_bearings_comes_near_its_bound():
    model = jf.systems.bearings_only()
    study = jf.monte_carlo(model, {"UKF": jf.UKF()}, np.arange(20), runs=200, key=KEY, bound=True)
    assert study.bound.rmse < study["UKF"].rmse < 1.3 * study.bound.rmse
    bound = jf.cramer_rao_bound(LINEAR, TS, key=KEY, runs=8, inputs=INPUTS)
    assert_allclose(bound.cov, linear(ys=np.zeros_like(YS))[0][1], atol=1e-10)


@slow
def test_an_autoregression_is_fitted_by_least_squares_and_tracked_as_a_state():
    model = jf.discrete_model(
        step=lambda t, x, u, p: p["a"] * x,
        step_cov=1.0,
        observe=lambda t, x, u, p: x,
        noise_cov=0.0,
        prior=jf.Gaussian(0.0, 1.0),
        params={"a": 0.7},
    )
    data = jf.simulate(model, np.arange(100), key=KEY).data
    x = np.asarray(data.ys)[:, 0]
    assert_allclose(
        jf.fit(model, data, {"a": "real"}).params["a"],
        x[1:] @ x[:-1] / (x[:-1] @ x[:-1]),
        rtol=1e-4,
    )
    tracked = jf.EKF().filter(jf.parameters_as_states(model, {"a": 1.0}), data)
    assert_allclose(tracked.mean[-1, 1], (x[1:] @ x[:-1] + 0.7) / (x[:-1] @ x[:-1] + 1))


def test_it_traces_no_solver(monkeypatch):
    monkeypatch.setattr(runge_kutta, "take_step", None)
    data = jf.Samples(np.arange(3.0), np.ones(3))
    for method in (jf.CubatureFilter(), jf.EnsembleFilter(8, key=KEY)):
        assert jax.eval_shape(lambda m=method: m.log_likelihood(GROWTH, data)).shape == ()
    with pytest.raises(TypeError, match="NoneType"):
        jax.eval_shape(lambda: jf.CubatureFilter().log_likelihood(jf.systems.cubic_sensor(), data))


def test_what_makes_no_sense_is_refused_or_questioned():
    data = jf.Samples(np.arange(3.0), np.ones(3))
    for method, cause in (
        (KALMAN, "model's observe has degree 2"),
        (jf.CarlemanFilter(), "discrete model"),
        (jf.MixedFilter(), "discrete model"),
    ):
        with pytest.raises(ValueError, match=cause):
            method.filter(GROWTH, data)
    with pytest.raises(ValueError, match="cannot take a Signal"):
        jf.EKF().filter(GROWTH, jf.Signal([0.0, 1.0], [0.0, 1.0]))
    with pytest.raises(ValueError, match="either a drift and a diffusion, or a step"):
        GROWTH.replace(diffusion=1.0)
    invalid = GROWTH.replace(step_cov=lambda t, x, u, p: 1.5 - t)
    with (
        pytest.warns(jf.FilterWarning, match="t = 9 does not follow at that interval"),
        pytest.raises(jf.FilterError, match="covariance of a step"),
    ):
        jf.EKF().forecast(invalid, data, [3.0, 9.0])
