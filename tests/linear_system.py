"""One linear model whose every matrix is a parameter, so that many tests share a compilation."""

import jax
import numpy as np
import pytest

import jaxfilter as jf

PARAMS = {
    "A": np.array([[-0.5, 1.0], [-0.8, -0.2]]),
    "b": np.array([0.3, -0.1]),
    "G": np.array([[0.4, 0.0], [0.1, 0.6]]),
    "C": np.array([[1.0, 0.2], [-0.3, 1.0]]),
    "R": np.array([[0.3, 0.1], [0.1, 0.2]]),
    "m0": np.array([1.0, -0.5]),
    "P0": np.array([[0.5, 0.1], [0.1, 0.8]]),
}
TS = np.array([0.0, 0.3, 0.4, 1.5, 1.7, 2.9])
YS = np.random.default_rng(0).normal(size=(6, 2))


@jax.custom_jvp
def hidden(x):
    """The identity, in a form that no filter can read, so that sigma points are really placed."""
    return x


hidden.defjvp(lambda primals, tangents: (hidden(primals[0]), tangents[0]))


def build(seen):
    return jf.Model(
        drift=lambda t, x, u, p: p["A"] @ seen(x) + p["b"],
        diffusion=lambda t, x, u, p: p["G"],
        observe=lambda t, x, u, p: p["C"] @ seen(x),
        noise_cov=lambda t, x, u, p: p["R"],
        prior=lambda p: jf.Gaussian(p["m0"], p["P0"]),
        params=PARAMS,
    )


PLAIN, HIDDEN = build(lambda x: x), build(hidden)

NONLINEAR = {
    "EKF": jf.EKF(),
    "UKF": jf.UKF(),
    "cubature": jf.CubatureFilter(),
    "Gauss-Hermite": jf.GaussHermiteFilter(),
    "polynomial": jf.PolynomialFilter(),
}
GAUSSIAN = NONLINEAR | {
    "Kalman": jf.KalmanFilter(),
    "mixed": jf.MixedFilter(),
    "SLE": jf.SLE(),
    "Carleman": jf.CarlemanFilter(order=2),
}
ON_POINTS = ("UKF", "cubature", "Gauss-Hermite")
CASES = {
    name: (method, HIDDEN if name in ON_POINTS else PLAIN) for name, method in GAUSSIAN.items()
}
CASES["square-root EKF"] = (jf.EKF(square_root=True), PLAIN)


def each(methods, quick=None):
    """Run a test on every method. If some are named as quick, the others are slow."""
    assert set(quick or ()) <= set(methods)
    marks = {name: () if name in (quick or methods) else pytest.mark.slow for name in methods}
    return pytest.mark.parametrize(
        "method", [pytest.param(methods[name], id=name, marks=marks[name]) for name in methods]
    )


def every_filter_of(*, quick, slow):
    cases = [pytest.param(*CASES[name], id=name) for name in quick]
    cases += [pytest.param(*CASES[name], id=name, marks=pytest.mark.slow) for name in slow]
    return pytest.mark.parametrize(("method", "model"), cases)


# On a linear model, each of the other filters takes the same path as one of these.
DISTINCT = ("Kalman", "EKF", "square-root EKF", "UKF", "Carleman")
every_filter = every_filter_of(quick=DISTINCT, slow=[n for n in CASES if n not in DISTINCT])


def assert_matches(estimate, expected, tol=2e-6):
    np.testing.assert_allclose(estimate.mean, expected.mean, atol=tol, rtol=tol)
    np.testing.assert_allclose(estimate.cov, expected.cov, atol=tol, rtol=tol)
    np.testing.assert_allclose(estimate.log_likelihood, expected.log_likelihood, atol=tol, rtol=tol)
