"""The default integrator on stiff models, and implicit steps through n x n systems."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.linalg
from scipy import integrate

import jaxfilter as jf
from jaxfilter.solvers.fallback import is_likely_stiff
from jaxfilter.solvers.lyapunov import Lyapunov

pytestmark = pytest.mark.unoptimised

KEY = jax.random.key(0)


def robertson(t, x, u=None, p=None):
    first, second, third = p["k"] * x[0], p["fast"] * 3e7 * x[1] ** 2, p["fast"] * 1e4 * x[1] * x[2]
    return [third - first, first - second - third, second]


NOMINAL = {"k": 0.04, "fast": 1.0}
ROBERTSON = jf.Model(
    drift=robertson,
    observe=lambda t, x, u, p: x[:1],
    noise_cov=1e-4,
    prior=jf.Gaussian([1, 0, 0], np.diag([1e-6, 0, 0])),
    params=NOMINAL,
)
EXACT_START = ROBERTSON.replace(prior=jf.Gaussian([1, 0, 0], np.zeros((3, 3))))
UNSEEN = jf.Samples([4e5], [np.nan], t0=0)


def radau(start=1.0, t=4e5, **params):
    rate, x = (lambda t, x: robertson(t, x, p=NOMINAL | params)), [start, 0, 0]
    return integrate.solve_ivp(rate, (0, t), x, "Radau", rtol=1e-10, atol=1e-18).y[:, -1]


def test_robertson_by_default():
    estimate = jf.EKF().filter(ROBERTSON, UNSEEN)
    np.testing.assert_allclose(estimate.mean[0], radau(), rtol=1e-6)
    sensitivity = (radau(1.0001) - radau(0.9999)) / 2e-4
    np.testing.assert_allclose(estimate.std[0], 1e-3 * np.abs(sensitivity), rtol=1e-4)


@pytest.mark.slow
def test_robertson_in_simulation_and_on_line():
    expected = radau()
    truth = jf.simulate(EXACT_START, [4e5], t0=0, key=KEY)
    np.testing.assert_allclose(truth.states[0], expected, rtol=3e-6)
    np.testing.assert_allclose(jf.EKF().start(ROBERTSON).predict(4e5).mean, expected, rtol=1e-6)


@pytest.mark.slow
def test_one_stiff_run_under_vmap_and_grad():
    def remaining(k, fast):
        return jf.EKF().filter(ROBERTSON.with_params(k=k, fast=fast), UNSEEN).mean[0, 0]

    values, gradients = jax.vmap(jax.value_and_grad(remaining))(
        jnp.array([0.04, 1e-6]), jnp.array([1.0, 0.0])
    )
    np.testing.assert_allclose(values, [radau()[0], np.exp(-0.4)], rtol=1e-6)
    expected = [(radau(k=0.040004)[0] - radau(k=0.039996)[0]) / 8e-6, -4e5 * np.exp(-0.4)]
    np.testing.assert_allclose(gradients, expected, rtol=1e-5)


def test_under_jit_only_a_model_that_looks_stiff_gets_implicit_steps():
    def has_implicit_steps(model, data):
        # A new function has a new version, of which nothing is remembered.
        model = model.replace(drift=lambda *args, drift=model.drift: drift(*args))
        verdicts = []
        jax.eval_shape(lambda *args: verdicts.append(is_likely_stiff(*args)), model, data)
        jax.eval_shape(lambda model: verdicts.append(is_likely_stiff(model, data)), model)
        return verdicts

    assert has_implicit_steps(ROBERTSON, UNSEEN) == [True, True]
    assert has_implicit_steps(jf.systems.van_der_pol(1000.0), jf.Samples([0, 50], [2, 2])) == [1, 1]
    for system in ("lorenz", "terpolymer", "van_der_pol", "batch_reactor", "coordinated_turn"):
        model = getattr(jf.systems, system)()
        assert has_implicit_steps(model, jf.Samples(np.arange(50.0), np.zeros(50))) == [0, 0], (
            system
        )


@pytest.mark.slow
def test_robertson_under_jit():
    mean = jax.jit(lambda model, data: jf.EKF().filter(model, data).mean[0])
    fresh = ROBERTSON.replace(drift=lambda *args: robertson(*args))
    np.testing.assert_allclose(mean(fresh, UNSEEN), radau(), rtol=1e-6)


NOISY = jf.Model(
    drift=lambda t, x, u, p: p["A"] @ x + jnp.array([0, 0, p["curvature"] * x[0] ** 2]),
    diffusion=lambda t, x, u, p: jnp.diag(p["g"]),
    observe=lambda t, x, u, p: x[:1],
    noise_cov=0.25,
    prior=jf.Gaussian([3, 0, 1], 0.01 * np.eye(3)),
    params={"A": np.eye(3), "g": np.ones(3), "curvature": 0.0},
)
FAST = {
    "with noise of its own": ([[-1e8, 0, 0], [1e4, -1, 0], [0, 1, -1]], [1e4, 0, 0]),
    "following a noisy one": ([[-1e8, 1e8, 0], [-1, 0, 0], [0, 1, -1]], [0, 1, 0]),
    "in an equilibrium": ([[-1e8, 2e8, 0], [1e8, -2e8 - 1, 0], [0, 1, 0]], [1, 0, 0]),
}


def paths_of(model):
    options = {"t0": 0, "key": KEY, "runs": 1024, "throw": False}
    return jf.simulate(model, [1.0], integrator=jf.Integrator(max_steps=800, stiff=True), **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAST)
def test_a_fast_state_keeps_its_variance_in_simulation(kind):
    matrix, noise = (np.array(part, float) for part in FAST[kind])
    states = np.asarray(paths_of(NOISY.with_params(A=matrix, g=noise)).states[:, 0])
    linear = NOISY.replace(drift=lambda t, x, u, p: p["A"] @ x).with_params(A=matrix, g=noise)
    exact = jf.KalmanFilter().filter(linear, jf.Samples([1.0], [np.nan], t0=0))
    errors = (states - exact.mean[0]) / exact.std[0]
    np.testing.assert_allclose([errors.mean(axis=0) + 1, errors.std(axis=0)], 1, atol=0.09)


@pytest.mark.slow
def test_fast_noise_that_shifts_a_slow_state_is_not_stepped_over():
    matrix, noise = (np.array(part, float) for part in FAST["with noise of its own"])
    paths = paths_of(NOISY.with_params(A=matrix, g=noise, curvature=1.0))
    assert (paths.status == jf.Status.TOO_MANY_STEPS).all()


def test_the_option_is_checked():
    with pytest.raises(ValueError, match="stiff=True chooses its own steps"):
        jf.Integrator(stiff=True, substeps=4)
    with pytest.raises(TypeError, match="True, False or None"):
        jf.Integrator(stiff="yes")


def test_lyapunov_equations_however_stiff_or_defective():
    rng, n = np.random.default_rng(0), 12
    basis, right = rng.normal(size=(2, n, n))
    spread_out = basis @ np.diag(np.geomspace(0.5, 1e9, n)) @ np.linalg.inv(basis)
    chain = 50 * (np.eye(n) - np.eye(n, k=-1))
    oscillating = 0.5 * np.eye(n) + 30 * (basis - basis.T)
    solve = jax.jit(lambda a: Lyapunov.of(a).solve(right + right.T))
    for matrix in (spread_out, chain, oscillating):
        expected = scipy.linalg.solve_continuous_lyapunov(matrix, right + right.T)
        np.testing.assert_allclose(solve(matrix), expected, atol=3e-3 * np.abs(expected).max())


def reactor(xp, x, k=1.0):
    """Cells in a row with fast exchange, and a second-order reaction that is fast in the last."""
    walled = xp.concatenate([xp.ones(1), x, x[-1:]])
    rates = k * np.geomspace(1, 1e5, len(x))
    return np.geomspace(1, 1e6, len(x)) * (walled[:-2] - 2 * x + walled[2:]) - rates * x**2


N = 7
REACTOR = jf.Model(
    drift=lambda t, x, u, p: reactor(jnp, x, p["k"]),
    diffusion=0.1 * np.eye(N),
    observe=lambda t, x, u, p: x[:1],
    noise_cov=1e-3,
    prior=jf.Gaussian(np.full(N, 0.5), 1e-3 * np.eye(N)),
    params={"k": 1.0},
)
TS, YS = np.array([0, 0.3, 1.0]), np.array([[0.52], [0.45], [0.41]])
IMPLICIT = jf.Integrator(diffrax.Kvaerno5(), max_steps=400)


def reactor_by_radau(k=1.0):
    parts = (lambda t, x: reactor(np, x, k), lambda t, x: 0.1 * np.eye(N), lambda t, x: x[:1])
    prior = (np.full(N, 0.5), 1e-3 * np.eye(N))
    return reference.gaussian_filter(
        reference.at_the_mean, *parts, 1e-3, *prior, TS, YS, "Radau", 1e-7
    )


@pytest.mark.slow
def test_implicit_steps_by_blocks_and_their_gradient():
    def log_likelihood(k):
        estimate = jf.EKF(integrator=IMPLICIT).filter(REACTOR.with_params(k=k), jf.Samples(TS, YS))
        return estimate.log_likelihood, estimate

    (gradient, estimate), expected = jax.grad(log_likelihood, has_aux=True)(1.0), reactor_by_radau()
    np.testing.assert_allclose(estimate.mean, expected.mean, rtol=1e-5)
    np.testing.assert_allclose(estimate.cov, expected.cov, rtol=1e-4, atol=1e-12)
    above, below = (reactor_by_radau(k).log_likelihood for k in (1.001, 0.999))
    np.testing.assert_allclose(gradient, (above - below) / 0.002, rtol=1e-4)
