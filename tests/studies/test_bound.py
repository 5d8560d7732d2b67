import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

KEY, TS = jax.random.key(0), np.array([0.5, 0.7, 0.7, 2.0])
LINEAR = jf.Model(
    drift=lambda t, x, u, p: p["A"] @ x * (1 + p["wave"] * jnp.sin(2 * t)),
    diffusion=lambda t, x, u, p: p["G"] * u[0],
    observe=lambda t, x, u, p: p["C"] @ x,
    noise_cov=lambda t, x, u, p: p["R"],
    prior=lambda p: jf.Gaussian(jnp.zeros(2), p["P0"]),
    params={"wave": 0.0} | dict.fromkeys(("A", "G", "C", "R", "P0"), np.eye(2)),
)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "singular", "stiff", "units", "varying"])
def test_it_is_the_kalman_covariance_on_a_linear_model(case):
    a, g, c, r, p0 = np.random.default_rng(1).normal(size=(5, 2, 2))
    if case == "singular":
        r[:, 1] = p0[:, 1] = g[0] = 0
    if case == "stiff":
        a[0, 0] = -2000
    unit = np.array([1e9, 1e-9] if case == "units" else [1, 1])[:, None]
    model = LINEAR.with_params(
        A=a * unit / unit.T,
        G=g * unit,
        C=c / unit.T,
        R=r @ r.T,
        P0=(p0 * unit) @ (p0 * unit).T,
        wave=0.8 * (case == "varying"),
    )
    inputs = jf.Inputs([0.0, 1.1], [1.0, 3.0])
    bound = jf.cramer_rao_bound(model, TS, key=KEY, runs=2, inputs=inputs, t0=0.0).cov
    method = jf.EKF(integrator=jf.Integrator(rtol=1e-9))
    exact = np.asarray(
        method.filter(model, jf.Samples(TS, np.zeros((4, 2)), inputs=inputs, t0=0.0)).cov
    )
    scale = np.sqrt(np.diagonal(exact, axis1=1, axis2=2))
    error = np.abs(bound - exact) / (scale[:, None] * scale[..., None])
    assert error.max() < (0.02 if case == "varying" else 1e-6)


def test_it_matches_a_closed_form_with_a_nonlinear_drift_and_sensor():
    """x is a Wiener process, dz = x² dt + dW, and y = (x³, z) + N(0, I)."""
    model = jf.Model(
        drift=lambda t, x, u, p: jnp.array([0, x[0] ** 2]),
        diffusion=np.eye(2),
        observe=lambda t, x, u, p: jnp.array([x[0] ** 3 / 10, x[1]]),
        noise_cov=np.eye(2),
        prior=jf.Gaussian([1.0, 0.0], np.eye(2)),
    )

    def rate(t, cov):
        cov, jacobian = cov.reshape(2, 2), np.array([[0, 0], [2.0, 0]])
        scatter = np.diag([4 * (1 + t), 0])
        return (jacobian @ cov + cov @ jacobian.T + np.eye(2) - cov @ scatter @ cov).ravel()

    cov, expected = np.eye(2), []
    for begin, t in zip([0, *TS], TS, strict=False):
        cov = scipy.integrate.solve_ivp(rate, (begin, t), cov.ravel(), rtol=1e-8).y[:, -1]
        fourth_moment = 1 + 6 * (1 + t) + 3 * (1 + t) ** 2
        cov = np.linalg.inv(np.linalg.inv(cov.reshape(2, 2)) + np.diag([0.09 * fourth_moment, 1]))
        expected.append(np.sqrt(np.diag(cov)))
    bound = jf.cramer_rao_bound(model, TS, key=KEY, runs=50_000, t0=0.0)
    np.testing.assert_allclose(bound.rmse_over_time_by_state, expected, rtol=0.015)


def test_it_refuses_models_whose_information_is_infinite():
    model = jf.systems.cubic_sensor()
    with pytest.raises(ValueError, match="diffusion does"):
        jf.cramer_rao_bound(model.replace(diffusion=lambda t, x, u, p: x), TS, key=KEY)
    with pytest.raises(ValueError, match="'y' has none"):
        jf.cramer_rao_bound(model.replace(noise_cov=0.0), TS, key=KEY)
