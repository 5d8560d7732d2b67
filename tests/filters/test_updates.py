"""Angles, iterated updates, gating, bounds and the square-root form."""

import dataclasses

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import reference
from jax import lax
from linear_system import GAUSSIAN, NONLINEAR, assert_matches, each, hidden
from scipy import integrate, optimize, stats

import jaxfilter as jf


def still(observe, noise_cov, mean, cov, **options):
    return jf.Model(
        drift=lambda t, x, u, p: 0 * x,
        observe=lambda t, x, u, p: observe(x),
        noise_cov=noise_cov,
        prior=jf.Gaussian(mean, cov),
        **options,
    )


def with_options(methods, **options):
    return {name: dataclasses.replace(method, **options) for name, method in methods.items()}


@each(GAUSSIAN, quick=["EKF", "Carleman"])
def test_angles(method):
    model = still(lambda x: x, 0.01, np.radians(179), 0.01, state_angles=[0], channel_angles=[0])
    estimate = method.filter(model, jf.Samples([0], [np.radians(-179)]))
    np.testing.assert_allclose(np.abs(np.degrees(estimate.mean)), 180)
    np.testing.assert_allclose(np.degrees(estimate.innovation), 2, rtol=1e-12)


def test_sigma_points_on_both_sides_of_the_cut():
    """The angle follows a linear channel, for which no points are placed."""

    def observe(x):
        return jnp.array([x[0], jnp.arctan2(x[1], x[0])])

    radar = still(observe, 0.01 * np.eye(2), [0, 0], np.eye(2), channel_angles=1)

    def seen_from(side):
        model = radar.replace(prior=jf.Gaussian([side, 0], 0.01 * np.eye(2)))
        return jf.UKF().filter(model, jf.Samples([0], [[side, np.arctan2(0.1 * side, side)]]))

    east, west = seen_from(1.0), seen_from(-1.0)
    np.testing.assert_allclose(west.mean, -east.mean, rtol=0, atol=1e-13)
    np.testing.assert_allclose(west.log_likelihood, east.log_likelihood, rtol=1e-12)


@each(with_options(GAUSSIAN, iterations=2), quick=["UKF"])
def test_iterating_does_not_use_a_sample_twice(method):
    seen = hidden if isinstance(method, jf.UKF) else lambda x: x
    estimate = method.filter(still(seen, 1.0, 0.0, 1.0), jf.Samples([0], [1.0]))
    np.testing.assert_allclose([estimate.mean.item(), estimate.cov.item()], 0.5)


def test_the_iterated_ekf_finds_the_mode():
    estimate = jf.EKF(iterations=20).filter(still(jnp.exp, 0.01, 0.0, 1.0), jf.Samples([0], [3.0]))
    mode = optimize.brentq(lambda x: x - np.exp(x) * (3 - np.exp(x)) / 0.01, 0, 2)
    np.testing.assert_allclose(estimate.mean.item(), mode, rtol=1e-13)
    np.testing.assert_allclose(estimate.cov.item(), 1 / (1 + np.exp(2 * mode) / 0.01), rtol=1e-13)


def test_a_sensor_with_a_bearing_and_a_loop_that_runs_backwards():
    """The EKF must read from the JAX code the function and Jacobian that NumPy gives."""
    weights, mean, ys = np.array([0.5, -1.0, 2.0]), np.array([0.8, 0.6]), np.array([[0.5, 1.0]])

    def observe(x):
        def horner(total, weight):
            return total * x[0] + weight, None

        return jnp.array([jnp.arctan2(x[1], x[0]), lax.scan(horner, 0.0, weights, reverse=True)[0]])

    def in_numpy(t, x):
        return np.array([np.arctan(x[1] / x[0]), weights @ x[0] ** np.arange(3)])

    rest = (0.1 * np.eye(2), mean, np.eye(2))
    expected = reference.gaussian_filter(
        reference.at_the_mean, None, None, in_numpy, *rest, [0], ys
    )
    assert_matches(jf.EKF().filter(still(observe, *rest), jf.Samples([0], ys)), expected, 1e-13)


def test_iterated_sigma_points_lie_on_the_last_posterior():
    mean, cov, noise, y = np.zeros(1), np.eye(1), 0.1, np.array([3.0])
    last = mean, cov
    for _ in range(3):
        value, cross, variance = reference.unscented(1, kappa=2).moments(np.exp, *last)
        H = cross / last[1]
        predicted, S = value + H @ (mean - last[0]), variance + H**2 * (cov - last[1]) + noise
        last = reference.condition(mean, cov, y, predicted, cov * H, S)[:2]
    estimate = jf.UKF(iterations=3).filter(still(jnp.exp, noise, mean, cov), jf.Samples([0], y))
    np.testing.assert_allclose(estimate.mean[0], last[0], rtol=1e-13)
    np.testing.assert_allclose(estimate.cov[0], last[1], rtol=1e-13)


def test_the_smoother_goes_the_short_way_round_and_keeps_within_bounds():
    """Two unrelated states: a wheel that turns through the cut, and a level that rises fast."""
    model = jf.Model(
        drift=lambda t, x, u, p: jnp.ones(2),
        observe=lambda t, x, u, p: x,
        noise_cov=np.eye(2),
        prior=jf.Gaussian([2.0, 0.1], np.eye(2)),
        state_angles=[0],
        channel_angles=[0],
        state_bounds={1: (0, None)},
    )
    data = jf.Samples([0, 1], [[np.nan, np.nan], [3.6 - 2 * np.pi, 0.1]])
    smoothed = jf.KalmanFilter().smooth(model.replace(diffusion=np.eye(2)), data)
    # Each first state moves by a third of the innovation, which would take the level below 0.
    np.testing.assert_allclose(smoothed.mean[0], [2 + 0.6 / 3, 0], atol=1e-13)


def test_a_gate_sets_an_outlier_aside_and_says_so():
    model = still(lambda x: x, [[1, 0.5], [0.5, 1]], [0, 0], np.eye(2))
    ys = np.array([[0.5, 0.1], [40.0, 0.3], [0.2, np.nan]])
    gated = jf.EKF(gate=4.0).filter(model, jf.Samples([0, 1, 2], ys))
    clean = jf.EKF(gate=4.0).filter(model, jf.Samples([0, 1, 2], np.where(ys > 9, np.nan, ys)))
    np.testing.assert_array_equal(gated.rejected, ys > 9)
    np.testing.assert_allclose(gated.mean, clean.mean)
    assert not clean.rejected.any()
    # The outlier counts as a value on the gate.
    sd = np.sqrt(clean.cov[0, 0, 0] + 1)
    on_gate = stats.norm.logpdf(4 * sd, scale=sd)
    np.testing.assert_allclose(gated.log_likelihood - clean.log_likelihood, on_gate, rtol=1e-13)


def test_bounds_give_the_most_probable_point_within_them():
    bounds = [(0, None), (0, 1), (None, 0.5), (None, None)]
    model = still(
        lambda x: x[:1], 1.0, np.zeros(4), np.eye(4), state_bounds=dict(enumerate(bounds))
    )
    for seed in range(20):
        rng = np.random.default_rng(seed)
        mean, root = 2 * rng.normal(size=4), rng.normal(size=(4, 4))
        prior = jf.Gaussian(mean, root @ root.T)
        ours = jf.EKF().filter(model.replace(prior=prior), jf.Samples([0], [np.nan])).mean[0]
        inverse = np.linalg.inv(root)
        limits = ([0, 0, -np.inf, -np.inf], [np.inf, 1, 0.5, np.inf])
        expected = optimize.lsq_linear(inverse, inverse @ mean, limits, method="bvls").x
        np.testing.assert_allclose(ours, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.slow
@each({name: NONLINEAR[name] for name in ("EKF", "UKF")})
def test_the_bounded_filter_finds_the_batch_reactor(method):
    def rates(t, c):
        first, second = 0.5 * c[0] - 0.05 * c[1] * c[2], 0.2 * c[1] ** 2 - 0.01 * c[2]
        return [-first, first - 2 * second, first + second]

    ts = 0.25 * np.arange(121)
    truth = integrate.solve_ivp(rates, (0, 30), [0.5, 0.05, 0], t_eval=ts, rtol=1e-9).y.T
    noise = 0.25 * np.random.default_rng(0).normal(size=(16, 121, 1))
    data = jf.Samples(ts, 32.84 * truth.sum(axis=1, keepdims=True) + noise)
    bounded = method.filter(jf.systems.batch_reactor(), data)
    assert bounded.mean.min() >= 0
    assert np.abs(bounded.mean[:, -1] - truth[-1]).max() < 0.03
    if isinstance(method, jf.EKF):
        plain = method.filter(jf.systems.batch_reactor(bounded=False), data)
        assert plain.mean.min() < -0.1 and np.abs(plain.mean[:, -1] - truth[-1]).max() > 0.1


def test_gradient_through_an_active_bound():
    def first(shift):
        prior = jf.Gaussian(jnp.array([1.0, shift]), [[1, 0.5], [0.5, 1]])
        model = still(lambda x: x[:1], 1.0, [0, 0], np.eye(2), state_bounds={1: (0, None)})
        return jf.EKF().filter(model.replace(prior=prior), jf.Samples([0], [np.nan])).mean[0, 0]

    np.testing.assert_allclose(jax.value_and_grad(first)(-1.0), (1.5, -0.5))


DELTA = 1e-8
SENSORS = np.array([[1, 1, 1], [1, 1, 1 + DELTA]])
ILL_CONDITIONED = still(lambda x: SENSORS @ x, DELTA**2 * np.eye(2), np.zeros(3), np.eye(3))


@each(with_options(GAUSSIAN, square_root=True), quick=["EKF"])
def test_ill_conditioning(method):
    estimate = method.filter(ILL_CONDITIONED, jf.Samples([0], [[1.0, 1.0]]))
    with mpmath.workdps(50):
        C = mpmath.matrix(SENSORS.tolist())
        gain = C.T * (C * C.T + mpmath.eye(2) * DELTA**2) ** -1
        mean, cov = gain * mpmath.ones(2, 1), mpmath.eye(3) - gain * C
    np.testing.assert_allclose(estimate.cov[0], np.array(cov.tolist(), float), atol=2e-7)
    np.testing.assert_allclose(estimate.mean[0], np.array(mean.tolist(), float)[:, 0], atol=2e-7)


def test_ill_conditioning_without_the_square_root_is_reported():
    with pytest.raises(jf.FilterError, match="square_root=True"):
        jf.EKF().filter(ILL_CONDITIONED, jf.Samples([0], [[1.0, 1.0]]))


def test_exact_sensors_that_repeat_or_contradict_themselves():
    model = still(lambda x: x, 0.0, 0.0, 2.0)
    twice = jf.EKF().filter(model, jf.Samples([0, 1], [0.3, 0.3]))
    np.testing.assert_allclose(twice.log_likelihood, -(0.09 / 2 + np.log(4 * np.pi)) / 2)
    with pytest.raises(jf.FilterError, match="t = 1: an observation without noise contradicts"):
        jf.EKF().filter(model, jf.Samples([0, 1], [0.3, 0.4]))


def test_a_very_wide_prior():
    estimate = jf.EKF().filter(still(lambda x: x, 1.0, 0.0, 1e30), jf.Samples([0, 1], [3.0, 5.0]))
    np.testing.assert_allclose(estimate.mean[:, 0], [3, 4])
    np.testing.assert_allclose(estimate.cov[:, 0, 0], [1, 0.5])
