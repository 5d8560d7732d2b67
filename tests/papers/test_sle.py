"""Luo, Chen and Yau (2018): the suboptimal linear estimate."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised


def system(n, seed):
    rng = np.random.default_rng(seed)
    shapes = dict(A=(n, n), N=(n,), B=(2, n, n), F=(2, n), C=(2, n), D=(2,), G=(3, 2))
    matrices = {name: 0.4 * rng.normal(size=shape) for name, shape in shapes.items()}
    return matrices | {"A": matrices["A"] - np.eye(n), "R": np.array([1.0, 2.0, 0.5])}


def test_it_follows_the_printed_equations():
    n, s = 4, system(4, 0)
    ts, ys = np.array([0.0, 0.3, 1.0]), np.array([[0.2, -1.0], [1.0, 0.5], [0.0, 2.0]])
    model = jf.multiplicative_noise_model(**s, prior=jf.Gaussian(np.ones(n), np.eye(n)))
    estimate = jf.SLE().filter(model, jf.Samples(ts, ys))

    def rates(t, state):
        x, Q = state[:n], state[n:].reshape(n, n)
        diffusion = s["B"] @ x + s["F"]
        noise = sum(B @ Q @ B.T for B in s["B"]) + diffusion.T @ diffusion
        return np.r_[s["A"] @ x + s["N"], (s["A"] @ Q + Q @ s["A"].T + noise).ravel()]

    x, Q, C = np.ones(n), np.eye(n), s["C"]
    for k, y in enumerate(ys):
        if k:
            end = solve_ivp(rates, ts[k - 1 : k + 1], np.r_[x, Q.ravel()], rtol=1e-10, atol=1e-12)
            x, Q = end.y[:n, -1], end.y[n:, -1].reshape(n, n)
        gain = Q @ C.T @ np.linalg.inv(C @ Q @ C.T + s["G"].T @ np.diag(s["R"]) @ s["G"])
        x, Q = x + gain @ (y - C @ x - s["D"]), Q - gain @ C @ Q
        np.testing.assert_allclose(estimate.mean[k], x, atol=2e-6)
        np.testing.assert_allclose(estimate.cov[k], Q, atol=2e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_report_has_the_eigenvalues_of_the_kronecker_sum(seed):
    s, eye = system(3, seed), np.eye(3)
    report = jf.SLE().assumption(jf.multiplicative_noise_model(**s, prior=jf.Gaussian(eye[0], eye)))
    extended = np.kron(eye, s["A"]) + np.kron(s["A"], eye) + sum(np.kron(B, B) for B in s["B"])
    rates = [np.linalg.eigvals(matrix).real.max() for matrix in (s["A"], extended)]
    assert [report.mean_rate, report.second_moment_rate] == pytest.approx(rates, rel=1e-12)
    assert report.holds == (max(rates) < 0)


def test_a_stable_mean_with_too_much_noise_is_reported():
    model = jf.multiplicative_noise_model(A=-1, B=2, C=1, G=1, prior=jf.Gaussian(1, 1))
    report = str(jf.SLE().assumption(model))
    assert "does not hold" in report and "A is Hurwitz" in report and "A_ex is not" in report


def test_other_models_are_sent_to_the_embedding():
    with pytest.raises(ValueError, match=r"drift has degree 2 in the state. Use CarlemanFilter"):
        jf.SLE().filter(jf.systems.lorenz(), jf.Samples([0.0], [0.0]))


@pytest.fixture(scope="module")
def runs():
    """A skewed state, sampled at t = 1 and then left alone."""
    model = jf.multiplicative_noise_model(A=-1, N=1, B=0.7, C=1, G=0.5, prior=jf.Gaussian(2, 0.1))
    truth = jf.simulate(model, [1.0, 1.5, 2.0, 2.5], t0=0.0, key=jax.random.key(0), runs=100_000)
    ys = np.array(truth.data.ys)
    ys[:, 1:] = np.nan
    estimate = jf.SLE().filter(model, jf.Samples(truth.data.ts, ys, t0=0.0))
    parts = (truth.states, estimate.mean, estimate.observation_mean, estimate.innovation)
    return [np.asarray(part)[..., 0] for part in (*parts, estimate.std)]


@pytest.mark.slow
def test_predicted_and_updated_estimates_are_unbiased(runs):
    states, updated, predicted, _, _ = runs
    for error in (states - updated, states - predicted):
        assert (np.abs(error.mean(axis=0)) < 4 * error.std(axis=0) / np.sqrt(len(error))).all()


@pytest.mark.slow
def test_the_prediction_nears_the_conditional_mean_exponentially(runs):
    states, estimates, _, innovation, _ = runs
    low = innovation[:, 0] < np.quantile(innovation[:, 0], 0.05)
    gaps = (states - estimates)[low].mean(axis=0)
    assert gaps[0] > 0.15
    np.testing.assert_allclose(gaps, gaps[0] * np.exp(-0.5 * np.arange(4)), atol=0.02)


@pytest.mark.slow
def test_no_linear_update_has_a_smaller_error(runs):
    states, estimates, _, innovation, std = (part[:, 0] for part in runs)
    best = np.polyval(np.polyfit(innovation, states, 1), innovation)
    error = np.mean((states - estimates) ** 2)
    assert error == pytest.approx(np.mean((states - best) ** 2), rel=1e-3)
    assert error == pytest.approx(std[0] ** 2, rel=0.02)
