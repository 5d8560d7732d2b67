"""Continuous observations."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from linear_system import PARAMS, PLAIN, every_filter_of
from nonlinear_system import CASES, POINT, UKF_ON_PENDULUM, each_case, pendulum
from scipy import integrate, linalg

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

A, b, G, C, R = (PARAMS[name] for name in "AbGCR")


def kalman_bucy(y_of_t, ts):
    def rate(t, z):
        mean, cov = z[:2], z[2:].reshape(2, 2)
        gain = cov @ C.T @ np.linalg.inv(R)
        change = A @ cov + cov @ A.T + G @ G.T - gain @ R @ gain.T
        return np.append(A @ mean + b + gain @ (y_of_t(t) - C @ mean), change)

    start = np.append(PARAMS["m0"], PARAMS["P0"])
    z = integrate.solve_ivp(rate, ts[[0, -1]], start, t_eval=ts, rtol=1e-10, atol=1e-12).y.T
    return z[:, :2], z[:, 2:].reshape(-1, 2, 2)


def wave(t):
    return jnp.array([jnp.sin(t), jnp.cos(2 * t)])


@every_filter_of(quick=["Kalman", "Carleman"], slow=["UKF"])
def test_on_a_linear_model_it_is_kalman_bucy(method, model):
    ts = np.linspace(0, 20, 9)
    estimate = method.filter(model, jf.Signal.from_function(wave, ts))
    mean, cov = kalman_bucy(lambda t: np.array([np.sin(t), np.cos(2 * t)]), ts)
    np.testing.assert_allclose(estimate.mean, mean, atol=1e-5)
    np.testing.assert_allclose(estimate.cov, cov, atol=1e-6)
    steady = linalg.solve_continuous_are(A.T, C.T, G @ G.T, R)
    np.testing.assert_allclose(estimate.cov[-1], steady, rtol=0, atol=1e-11)


TS = np.array([0, 0.3, 0.4, 1.0])
YS = 0.3 + 0.3 * np.random.default_rng(0).normal(size=(4, 2))


def by_scipy(case, ys, v=POINT, **options):
    return case.expected(TS, np.nan * ys, v, signal=reference.rates(TS, ys), **options)


@each_case(quick=["UKF"], cases={name: CASES[name] for name in CASES if name != "Carleman"})
def test_interpolated_rates_on_a_nonlinear_model(case):
    estimate = case.method.filter(case.model(), jf.Signal(TS, YS[:, :1]))
    expected = by_scipy(case, YS[:, :1])
    np.testing.assert_allclose(estimate.mean, expected.mean, atol=1e-6)
    np.testing.assert_allclose(estimate.cov, expected.cov, atol=1e-6)
    # The terms that the reference leaves out. Interpolation smooths away a sixth of each rise².
    widths, rises, noise = np.diff(TS), np.diff(YS[:, 0]), POINT[2] ** 2
    rest = np.sum(widths * rises**2 / 6 / noise + np.log(2 * np.pi * noise / widths)) / 2
    np.testing.assert_allclose(estimate.log_likelihood, expected.log_likelihood - rest, atol=1e-6)
    # An innovation is judged as a sample of its interval.
    variances = expected.innovation_cov[1:, 0, 0] - noise + noise / widths
    np.testing.assert_allclose(estimate.innovation_cov[1:, 0, 0], variances, rtol=1e-5)


def test_smoothing_several_nonlinear_channels():
    def independent_noises(xp, v):
        *functions, noise, mean, cov = pendulum(xp, v)
        return *functions, xp.diag(xp.diag(noise)), mean, cov

    case = UKF_ON_PENDULUM._replace(system=independent_noises)
    estimate = case.method.smooth(case.model(), jf.Signal(TS, YS))
    expected = by_scipy(case, YS, smooth=True, tol=1e-9)
    np.testing.assert_allclose(estimate.mean, expected.smooth_mean, atol=1e-6)
    np.testing.assert_allclose(estimate.cov, expected.smooth_cov, atol=1e-6)


@pytest.mark.slow
def test_gradient_on_a_nonlinear_model():
    case, ys = CASES["UKF"], YS[:, :1]

    def ours(v):
        return case.method.log_likelihood(case.model().with_params(v=v), jf.Signal(TS, ys))

    # The reference leaves out the terms that depend only on the last parameter, the noise.
    expected = reference.central_differences(
        lambda v: by_scipy(case, ys, [*v, POINT[2]]).log_likelihood, POINT[:2], 1e-4
    )
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(POINT)[:2], expected, rtol=5e-5)


STEP = 0.002
FINE = STEP * np.arange(1001)
NOISE = np.random.default_rng(1).multivariate_normal([0, 0], R * STEP, 1000)
INCREMENTS = NOISE + STEP * np.stack([np.sin(FINE[1:]), np.cos(FINE[1:])], axis=1)


def sampled_limit(p, increments=INCREMENTS):
    """Each increment as a sample in the middle of its interval."""
    return reference.kalman(p | {"R": p["R"] / STEP}, FINE[1:] - STEP / 2, increments / STEP, t0=0)


def test_increments_with_gaps_tend_to_fast_sampling():
    increments = INCREMENTS.copy()
    increments[200:400, 0] = increments[300:500, 1] = np.nan
    signal, expected = (
        jf.Signal.from_increments(FINE, increments),
        sampled_limit(PARAMS, increments),
    )
    filtered, smoothed = jf.EKF().filter(PLAIN, signal), jf.EKF().smooth(PLAIN, signal)
    np.testing.assert_allclose(filtered.mean[1:], expected.mean, atol=3e-3)
    np.testing.assert_allclose(filtered.log_likelihood, expected.log_likelihood, atol=0.02)
    np.testing.assert_allclose(smoothed.mean[1:], expected.smooth_mean, atol=3e-3)
    np.testing.assert_allclose(smoothed.cov[1:], expected.smooth_cov, atol=1e-3)


@pytest.mark.slow
def test_gradient_of_the_likelihood():
    signal = jf.Signal.from_increments(FINE, INCREMENTS)

    def changed(v):
        return {"A": A * v[0], "R": R * v[1]}

    gradient = jax.grad(lambda v: jf.EKF().log_likelihood(PLAIN.with_params(**changed(v)), signal))
    expected = reference.central_differences(
        lambda v: sampled_limit(PARAMS | changed(v)).log_likelihood, [1, 1]
    )
    np.testing.assert_allclose(gradient(np.ones(2)), expected, atol=0.02)


def test_a_probe_with_laboratory_assays():
    noise, at = np.diag([0.3, 0.01]), np.array([250, 500, 900])
    assays = np.array([[np.nan, 0.4], [np.nan, -1.0], [np.nan, 0.2]])
    probe = INCREMENTS * [1, np.nan]
    record = jf.Signal.from_increments(FINE, probe, samples=jf.Samples(FINE[at + 1], assays))
    ys = probe / STEP
    ys[at, 1] = assays[:, 1]
    expected = reference.kalman(PARAMS | {"R": noise / [STEP, 1]}, FINE[1:], ys, t0=0)
    estimate = jf.EKF().filter(PLAIN.with_params(R=noise), record)
    np.testing.assert_allclose(estimate.mean[1:], expected.mean, atol=0.01)
    np.testing.assert_allclose(estimate.log_likelihood, expected.log_likelihood, atol=0.05)


@pytest.mark.slow
def test_a_nonlinear_sensor_converges_to_the_ito_equation():
    runs, steps, step, r = 32, 2**15, 2.0**-15, 0.25
    dys = 0.5 * step + np.sqrt(r * step) * np.random.default_rng(2).normal(size=(runs, steps))
    mean, var = np.full(runs, 0.7), np.full(runs, 0.2)
    for dy in dys.T:
        jacobian = 1 + mean**2
        mean = mean - mean * step + var * jacobian / r * (dy - (mean + mean**3 / 3) * step)
        var = var + (0.25 - 2 * var - (var * jacobian) ** 2 / r) * step
    model = jf.Model(
        drift=lambda t, x, u, p: -x,
        diffusion=0.5,
        observe=lambda t, x, u, p: x + x**3 / 3,
        noise_cov=r,
        prior=jf.Gaussian(0.7, 0.2),
    )
    errors = []
    for count in (16, 1024):
        coarse = dys.reshape(runs, count, -1).sum(axis=-1)[..., None]
        signal = jf.Signal.from_increments(np.linspace(0, 1, count + 1), coarse)
        errors.append(np.abs(jf.EKF().filter(model, signal).mean[:, -1, 0] - mean).mean())
    # The Stratonovich solution lies about 0.02 away, however fine the grid.
    assert errors[1] < errors[0] / 8 and errors[1] < 1e-3


def test_refusals():
    signal = jf.Signal([0, 1], np.zeros((2, 2)))
    with pytest.raises(ValueError, match="square_root=True cannot take a Signal"):
        jf.EKF(square_root=True).filter(PLAIN, signal)
    with pytest.raises(ValueError, match="does not depend on the state"):
        jf.EKF().filter(PLAIN.replace(noise_cov=lambda t, x, u, p: jnp.diag(x**2)), signal)
    with pytest.raises(ValueError, match="Signal needs noise"):
        jf.EKF().filter(PLAIN.with_params(R=np.zeros((2, 2))), signal)
    with pytest.raises(ValueError, match="must increase"):
        jf.Signal([0, 0], np.zeros((2, 2)))
    with pytest.raises(ValueError, match="both the signal and the samples"):
        jf.Signal([0, 1], np.zeros((2, 2)), samples=jf.Samples([0.5], [[1.0, np.nan]]))


def test_an_angle_is_interpolated_the_short_way_round():
    """A wheel that turns steadily, read without error by an encoder and once by a camera."""
    wheel = jf.Model(
        drift=lambda t, x, u, p: jnp.ones(1),
        diffusion=0.3,
        observe=lambda t, x, u, p: jnp.tile(x, 2),
        noise_cov=0.01 * np.eye(2),
        prior=jf.Gaussian(0.0, 0.1),
        channel_angles=[0, 1],
    )
    ts = np.linspace(0, 5, 11)
    readings = np.stack([np.angle(np.exp(1j * ts)), np.full(11, np.nan)], axis=1)
    record = jf.Signal(ts, readings, samples=jf.Samples([1.2], [[np.nan, 1.2]]))
    estimate = jf.EKF().filter(wheel, record)
    np.testing.assert_allclose(estimate.mean[:, 0], ts, rtol=0, atol=1e-11)
    camera = (figure := estimate.plot(record)).axes[-1]
    plt.close(figure)
    np.testing.assert_array_equal(camera.lines[-1].get_xydata(), [[1.2, 1.2]])
