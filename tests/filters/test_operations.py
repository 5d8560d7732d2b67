"""Estimates between samples, forecasts, posterior paths and on-line use."""

import jax
import numpy as np
import pytest
import reference
from linear_system import PARAMS, PLAIN, TS, YS, each

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

DATA = jf.Samples(TS, YS)
BOTH = {"Kalman": jf.KalmanFilter(), "EKF": jf.EKF()}


def with_unobserved(times):
    """The reference on the record merged with `times`, and where those are in it."""
    ts = np.append(TS, times)
    order = np.argsort(ts, kind="stable")
    ys = np.vstack([YS, np.full((len(times), 2), np.nan)])
    return reference.kalman(PARAMS, ts[order], ys[order]), np.argsort(order)[len(TS) :]


@each(BOTH, quick=["EKF"])
def test_estimates_at_requested_times(method):
    at = np.array([0.0, 0.1, 0.4, 1.0, 1.0, 3.5])
    expected, where = with_unobserved(at)
    filtered, smoothed = method.filter(PLAIN, DATA, at=at), method.smooth(PLAIN, DATA, at=at)
    np.testing.assert_array_equal(filtered.ts, at)
    np.testing.assert_allclose(filtered.mean, expected.mean[where], atol=1e-6)
    np.testing.assert_allclose(smoothed.mean, expected.smooth_mean[where], atol=1e-6)
    np.testing.assert_allclose(smoothed.cov, expected.smooth_cov[where], atol=1e-6)
    np.testing.assert_allclose(smoothed.log_likelihood, expected.log_likelihood, rtol=5e-8)


@each(BOTH, quick=["EKF"])
def test_forecast(method):
    ahead = np.linspace(3, 6, 6)
    expected, where = with_unobserved(ahead)
    forecast = method.forecast(PLAIN, DATA, ahead)
    np.testing.assert_allclose(forecast.cov, expected.cov[where], atol=3e-6)
    np.testing.assert_allclose(
        forecast.observation_mean, expected.mean[where] @ PARAMS["C"].T, atol=1e-6
    )
    variances = np.diagonal(expected.innovation_cov[where], axis1=1, axis2=2)
    np.testing.assert_allclose(forecast.observation_std**2, variances, atol=3e-6)
    with pytest.raises(ValueError, match="at or after the record's end"):
        method.forecast(PLAIN, DATA, [1.0])


def test_posterior_paths_have_the_smoothers_joint_moments():
    paths = jf.EKF().sample_paths(PLAIN, DATA, key=jax.random.key(0), paths=40_000)
    expected = reference.kalman(PARAMS, TS, YS)
    errors = np.asarray(paths) - expected.smooth_mean
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=0.007)
    for lag, cov in ((0, expected.smooth_cov), (1, expected.lagged_cov)):
        sampled = np.einsum("pti,ptj->tij", errors[:, : len(TS) - lag], errors[:, lag:]) / len(
            paths
        )
        np.testing.assert_allclose(sampled, cov, atol=0.004)


@pytest.mark.slow
def test_gradient_of_a_smoothed_batch():
    def first(A):
        data = jf.Samples(TS, np.stack([YS, -YS]))
        return jf.EKF().smooth(PLAIN.with_params(A=A), data).mean[0, 1, 0]

    expected = reference.central_differences(
        lambda A: reference.kalman(PARAMS | {"A": A}, TS, YS).smooth_mean[1, 0], PARAMS["A"]
    )
    np.testing.assert_allclose(jax.jit(jax.grad(first))(PARAMS["A"]), expected, atol=1e-6)


DRIVEN = jf.systems.van_der_pol().replace(
    drift=lambda t, x, u, p: jf.systems.van_der_pol().drift(t, x, u, p) + u,
    observe=lambda t, x, u, p: x,
    noise_cov=0.1 * np.eye(2),
    channel_names=("position", "speed"),
)


@each({"EKF": jf.EKF(), "square-root UKF": jf.UKF(square_root=True)}, quick=["EKF"])
def test_on_line_equals_the_batch_across_a_restart(method, tmp_path, compilations):
    us, ys = np.cos(TS)[:, None], np.where(YS > 0.5, np.nan, YS)
    whole = method.filter(DRIVEN, jf.Samples(TS, ys, inputs=jf.Inputs(TS, us)))
    state = method.start(DRIVEN, t0=0, inputs=us[0])
    for k, (t, u, y) in enumerate(zip(TS, us, ys, strict=True)):
        if k == 2:
            state.save(tmp_path / "state.npz")
            state = method.restore(DRIVEN, tmp_path / "state.npz")
            compilations.clear()
        reported = {n: v for n, v in zip(DRIVEN.channel_names, y, strict=True) if np.isfinite(v)}
        state = state.predict(t).update(reported, inputs=u)
        np.testing.assert_allclose(state.mean, whole.mean[k], atol=1e-10)
        np.testing.assert_allclose(state.cov, whole.cov[k], atol=1e-10)
    np.testing.assert_allclose(state.log_likelihood, whole.log_likelihood, rtol=1e-12)
    assert not compilations


def test_on_line_mistakes(tmp_path):
    state = jf.EKF().start(DRIVEN, t0=1, inputs=[0.0])
    with pytest.raises(ValueError, match="cannot go back"):
        state.predict(0.5)
    with pytest.raises(ValueError, match="Did you mean 'speed'"):
        state.update({"sped": 1.0})
    state.save(path := tmp_path / "state.npz")
    with pytest.raises(ValueError, match="saved with states"):
        jf.EKF().restore(DRIVEN.replace(state_names=("a", "b")), path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        jf.EKF().restore(DRIVEN, path)


def test_a_failed_on_line_filter_stays_failed():
    state = jf.EKF().start(DRIVEN, t0=0, inputs=[0.0]).predict(0.1, inputs=[1e300], throw=False)
    state = state.predict(0.2, inputs=[0.0], throw=False).update([0.0, 0.0], throw=False)
    assert state.status != jf.Status.OK
    assert np.isnan(np.r_[state.mean, state.std, state.log_likelihood]).all()
