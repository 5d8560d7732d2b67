"""Solvers, error control and stiffness."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import reference
from scipy import integrate

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

LOGISTIC = jf.Model(
    drift=lambda t, x, u, p: p["k"] * x * (1 - x) * (1 + t),
    observe=lambda t, x, u, p: x,
    noise_cov=1.0,
    prior=jf.Gaussian(0.1, 1e-4),
    params={"k": 1.0},
)


def logistic(t):
    return 1 / (1 + 9 * np.exp(-t - t**2 / 2))


def end_of(integrator, model=LOGISTIC, t=1.0):
    return jf.EKF(integrator=integrator).filter(model, jf.Samples([t], [np.nan], t0=0)).mean[0, 0]


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Euler(),
        pytest.param(diffrax.Heun(), marks=pytest.mark.slow),
        diffrax.Tsit5(),
        pytest.param(diffrax.Bosh3(), marks=pytest.mark.slow),
        pytest.param(diffrax.Dopri8(), marks=pytest.mark.slow),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_fixed_steps_equal_diffrax(solver):
    term = diffrax.ODETerm(lambda t, x, args: x * (1 - x) * (1 + t))
    expected = diffrax.diffeqsolve(term, solver, 0.0, 1.0, 0.5, jnp.array(0.1)).ys[0]
    np.testing.assert_allclose(end_of(jf.Integrator(solver, substeps=2)), expected, rtol=1e-13)


def test_order_of_convergence_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        ends = [end_of(jf.Integrator(diffrax.Bosh3(), substeps=count)) for count in (16, 32)]
    coarse, fine = np.array(ends) - logistic(1.0)
    assert np.log2(coarse / fine) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
def test_the_error_follows_the_tolerance(rtol):
    error = abs(end_of(jf.Integrator(rtol=rtol), t=2.5) - logistic(2.5))
    assert rtol * 1e-6 < error < rtol / 10


@pytest.mark.slow
def test_gradient_through_hundreds_of_steps_in_one_interval():
    model = LOGISTIC.replace(
        drift=lambda t, x, u, p: p["k"] * jnp.array([x[1], -x[0]]),
        observe=lambda t, x, u, p: x[:1],
        prior=jf.Gaussian([0, 1], 1e-4 * np.eye(2)),
    )
    gradient = jax.grad(lambda k: end_of(jf.Integrator(), model.with_params(k=k), 100.0))(1.0)
    np.testing.assert_allclose(gradient, 100 * np.cos(100), rtol=1e-5)


def robertson(xp, x, k=0.04):
    first, second, third = k * x[0], 3e7 * x[1] ** 2, 1e4 * x[1] * x[2]
    return xp.array([third - first, first - second - third, second])


ROBERTSON = jf.Model(
    drift=lambda t, x, u, p: robertson(jnp, x, p["k"]),
    observe=lambda t, x, u, p: x[:1],
    noise_cov=1e-4,
    prior=jf.Gaussian([1, 0, 0], np.diag([1e-3, 0, 0])),
    params={"k": 0.04},
)
STIFF = jf.EKF(integrator=jf.Integrator(diffrax.Kvaerno5()))


ROBERTSON_TS = np.array([0, 0.01, 1, 100, 1e4, 1e5])
ROBERTSON_YS = np.array([[np.nan], [0.99], [0.97], [0.6], [0.1], [0.02]])


def radau(k):
    parts = (lambda t, x: robertson(np, x, k), lambda t, x: np.zeros((3, 1)), lambda t, x: x[:1])
    prior, data = (np.array([1.0, 0, 0]), np.diag([1e-3, 0, 0])), (ROBERTSON_TS, ROBERTSON_YS)
    return reference.gaussian_filter(
        reference.at_the_mean, *parts, 1e-4, *prior, *data, "Radau", 1e-8
    )


def test_robertson_against_radau():
    estimate = STIFF.filter(ROBERTSON, jf.Samples(ROBERTSON_TS, ROBERTSON_YS))
    expected = radau(0.04)
    np.testing.assert_allclose(estimate.mean, expected.mean, rtol=3e-6)
    np.testing.assert_allclose(estimate.cov[:, 0, 0], expected.cov[:, 0, 0], rtol=5e-6)


@pytest.mark.slow
def test_robertsons_gradient_against_radau():
    data = jf.Samples(ROBERTSON_TS, ROBERTSON_YS)
    gradient = jax.grad(lambda k: STIFF.log_likelihood(ROBERTSON.with_params(k=k), data))(0.04)
    differences = reference.central_differences(lambda k: radau(k).log_likelihood, 0.04)
    np.testing.assert_allclose(gradient, differences, rtol=3e-5)


@pytest.mark.slow
def test_gradient_through_implicit_steps():
    integrator = jf.Integrator(diffrax.Kvaerno3(), substeps=64)
    method, data = jf.EKF(integrator=integrator, square_root=False), jf.Samples([1], [np.nan], t0=0)
    gradient = jax.grad(lambda k: method.filter(LOGISTIC.with_params(k=k), data).mean[0, 0])(1.0)
    np.testing.assert_allclose(gradient, 1.5 * logistic(1.0) * (1 - logistic(1.0)), rtol=1e-5)


@pytest.mark.slow
def test_van_der_pol_at_1000_against_radau():
    ts, q = np.array([0, 400, 800, 1200, 2000.0]), 0.01
    solution = integrate.solve_ivp(
        lambda t, x: [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]],
        (0, 2000),
        [2, 0],
        "Radau",
        dense_output=True,
        rtol=1e-8,
        atol=1e-11,
    )
    model = jf.systems.van_der_pol(1000.0).with_params(q=q)
    model = model.replace(prior=jf.Gaussian([2, 0], np.diag([1e-8, 0])))
    stiff = jf.EKF(integrator=jf.Integrator(diffrax.Kvaerno5(), rtol=1e-8))
    estimate = stiff.filter(model, jf.Samples(ts, np.full(5, np.nan)))
    np.testing.assert_allclose(estimate.mean, solution.sol(ts).T, rtol=1e-5, atol=1e-12)
    # Two jumps lie in the record. Away from them an error is only a delay: the prior's, and
    # the noise on the speed, which shifts the time by dW / x.
    grid = np.linspace(0, 2000, 20_001)
    delays = integrate.cumulative_trapezoid((q / solution.sol(grid)[0]) ** 2, grid, initial=0)
    variance = (1e-4 * 1500) ** 2 + np.interp(ts, grid, delays)
    expected = np.sqrt(variance) * np.abs(solution.sol(ts)[1])
    np.testing.assert_allclose(estimate.std[[1, 3, 4], 0], expected[[1, 3, 4]], rtol=0.02)


@pytest.mark.parametrize(
    "solver", [diffrax.Kvaerno3(), pytest.param(diffrax.Kvaerno5(), marks=pytest.mark.slow)]
)
def test_implicit_steps_equal_diffrax(solver):
    term = diffrax.ODETerm(lambda t, x, args: x * (1 - x) * (1 + t))
    exact = type(solver)(root_finder=optimistix.Chord(1e-11, 1e-11), root_find_max_steps=99)
    expected = diffrax.diffeqsolve(term, exact, 0.0, 1.0, 0.125, jnp.array(0.1)).ys[0]
    np.testing.assert_allclose(end_of(jf.Integrator(solver, substeps=8)), expected, rtol=3e-8)


def test_running_out_of_steps_names_the_remedy():
    explicit = jf.EKF(integrator=jf.Integrator(diffrax.Tsit5()))
    with pytest.raises(jf.FilterError, match=r"may be stiff.*Kvaerno5"):
        explicit.filter(ROBERTSON, jf.Samples([0, 1e4], [1.0, 0.1]))


def test_the_kalman_filter_is_exact_however_stiff():
    model = LOGISTIC.replace(drift=lambda t, x, u, p: 1e12 * (3 - x), diffusion=1e6)
    estimate = jf.KalmanFilter().filter(model, jf.Samples([50.0], [np.nan], t0=0))
    np.testing.assert_allclose([estimate.mean.item(), estimate.cov.item()], [3, 0.5], rtol=1e-12)


def test_a_solver_without_a_tableau():
    end = end_of(jf.Integrator(diffrax.ImplicitEuler(), rtol=1e-4))
    np.testing.assert_allclose(end, logistic(1.0), rtol=5e-3)
