"""The moving-horizon estimator, against the Kalman filter and SciPy's optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

F, H = np.array([[0.0, 1.0], [-2.0, -0.4]]), np.array([[1.0, 0.0], [0.5, 1.0]])
LINEAR = jf.Model(
    drift=lambda t, x, u, p: p["k"] * F @ x + jnp.array([0, u[0]]),
    diffusion=lambda t, x, u, p: jnp.array([[0], [p["q"]]]),
    observe=lambda t, x, u, p: H @ x + u[0],
    noise_cov=lambda t, x, u, p: p["r"] * jnp.array([[0.1, 0.03], [0.03, 0.2]]),
    prior=jf.Gaussian([1.0, 0.0], [[1.0, 0.3], [0.3, 0.5]]),
    params={"k": 1.0, "q": 0.5, "r": 1.0},
)
TS = np.array([0.2, 0.5, 0.5, 0.6, 1.4, 1.5, 2.0, 2.7, 2.8, 3.5])
YS = np.random.default_rng(0).normal(size=(len(TS), 2))
YS[3], YS[5, 0] = np.nan, np.nan
INPUTS = jf.Inputs([0.0, 0.3, 0.8, 0.9, 1.0, 1.1, 4.0], [1, -1, 0, 2, 1, 0.5, 2], hold="linear")
DATA = jf.Samples(TS, YS, inputs=INPUTS, t0=0.0)
FIELDS = ("mean", "cov", "log_likelihood", "innovation_cov", "standardised_innovation")


def assert_same(estimate, expected, tolerance=1e-9, fields=FIELDS):
    for name in fields:
        assert_allclose(
            getattr(estimate, name), getattr(expected, name), atol=tolerance, err_msg=name
        )


@pytest.mark.parametrize("noise", [0.5, 0.0])
def test_without_bounds_a_linear_model_gives_the_kalman_filter(noise):
    """The record has a repeated time, gaps, and more changes of the input than the window holds."""
    model = LINEAR.with_params(q=noise)
    assert_same(jf.MHE(3).filter(model, DATA), jf.KalmanFilter().filter(model, DATA))


def test_exact_sensors_and_a_wide_prior_give_the_kalman_filter():
    data = jf.Samples(
        TS, np.where(np.arange(len(TS))[:, None] == 2, np.nan, YS), inputs=INPUTS, t0=0
    )
    wide = LINEAR.replace(prior=jf.Gaussian([1.0, 0.0], 1e8 * np.asarray(LINEAR.prior.cov)))
    for model in (LINEAR.with_params(r=0.0), wide):
        estimates = (
            method.filter(model, data, throw=False) for method in (jf.MHE(3), jf.KalmanFilter())
        )
        ours, exact = estimates
        assert exact.ok
        assert_same(ours, exact, tolerance=1e-6, fields=FIELDS[:3])


def step(xp, x):
    return xp.array([0.9 * x[0] - 0.2 * x[0] * x[1], 0.8 * x[1] + 0.3 * xp.sin(x[0])])


def sensor(xp, x):
    return xp.array([x[0] + 0.5 * x[1] ** 2])


BOUNDS, MEAN, SD = ((0.0, np.inf), (0.1, 0.5)), np.array([0.3, 0.4]), np.array([0.5, 0.3])
DISCRETE = jf.discrete_model(
    step=lambda t, x, u, p: step(jnp, x),
    step_cov=lambda t, x, u, p: jnp.diag(p["q"] ** 2),
    observe=lambda t, x, u, p: sensor(jnp, x),
    noise_cov=0.1**2,
    prior=jf.Gaussian(MEAN, np.diag(SD**2)),
    params={"q": [0.1, 0.05]},
    state_bounds=dict(enumerate(BOUNDS)),
)
READINGS = np.random.default_rng(1).normal(0.3, 0.5, size=(8, 6, 1))


def by_scipy(ys, q):
    """The end of the most probable trajectory, whose unknowns are its start and its noises."""

    def states(z):
        z, path = z.reshape(-1, 2), []
        for noise in z:
            path.append(step(np, path[-1]) + q * noise if path else MEAN + SD * noise)
        return np.array(path)

    def cost(z):
        return (z @ z + np.sum((sensor(np, states(z).T) - ys.T) ** 2) / 0.1**2) / 2

    def margins(z):
        x = states(z)
        return np.concatenate([x[:, 0], x[:, 1] - 0.1, 0.5 - x[:, 1]])

    options = {"constraints": {"type": "ineq", "fun": margins}, "jac": "3-point", "tol": 1e-13}
    return states(optimize.minimize(cost, np.zeros(2 * len(ys)), method="SLSQP", **options).x)[-1]


@pytest.mark.parametrize(
    "q", [[0.1, 0.05], [0.1, 0.0], [0.0, 0.0]], ids=["full", "singular", "none"]
)
@pytest.mark.slow
def test_bounded_solutions_are_scipys(q):
    data = jf.Samples(np.arange(6), READINGS)
    ours = np.asarray(jf.MHE(5).filter(DISCRETE.with_params(q=q), data).mean)
    expected = [[by_scipy(ys[: k + 1], np.array(q)) for k in (1, 5)] for ys in READINGS]
    assert_allclose(ours[:, [1, 5]], expected, atol=1e-5)
    assert (ours[..., 0] >= 0).all() and (ours[..., 0] == 0).any()


@pytest.mark.slow
def test_a_run_that_does_not_converge_is_reported_and_harms_no_other():
    ys = np.stack([READINGS[0], np.full((6, 1), np.nan)])
    data = jf.Samples(np.arange(6), ys)
    with pytest.warns(jf.FilterWarning, match="1 of 2 runs failed.*NOT_CONVERGED.*max_iterations"):
        result = jf.MHE(5, max_iterations=1).filter(DISCRETE, data)
    assert np.isnan(result.mean[0]).all()
    assert_allclose(result.mean[1, 1], step(np, MEAN))


@pytest.mark.slow
def test_a_run_may_go_on_without_converging():
    data = jf.Samples(np.arange(6), READINGS[0])
    result = jf.MHE(5, max_iterations=1, must_converge=False).filter(DISCRETE, data)
    assert not result.diagnostics["converged"].any() and np.isfinite(result.mean).all()


@pytest.mark.slow
def test_an_ode_with_bounds_is_scipys_least_squares():
    """Only the start is unknown, and the bounds at the later samples depend on one another."""
    model, ts = jf.systems.batch_reactor().with_params(q=0.0), 0.25 * np.arange(8)

    def pressure(start):
        def rate(t, x):
            a, b = 0.5 * x[0] - 0.05 * x[1] * x[2], 0.2 * x[1] ** 2 - 0.01 * x[2]
            return [-a, a - 2 * b, a + b]

        path = integrate.solve_ivp(rate, ts[[0, -1]], start, t_eval=ts, rtol=1e-11, atol=1e-13).y
        return 32.84 * path.sum(axis=0), path[:, -1]

    ys = pressure([0.5, 0.05, 0])[0] + np.random.default_rng(0).normal(0, 0.25, len(ts))
    best = optimize.least_squares(
        lambda x: np.r_[(x - [1, 0, 4]) / 0.5, (pressure(x)[0] - ys) / 0.25],
        [0.5, 0.1, 0.1],
        jac="3-point",
        bounds=(0, np.inf),
        xtol=1e-14,
        ftol=1e-14,
    )
    assert best.active_mask.any()
    ours = jf.MHE(7).filter(model, jf.Samples(ts, ys))
    assert_allclose(ours.mean[-1], pressure(best.x)[1], atol=1e-6)


@pytest.mark.slow
def test_times_asked_for_and_steps_on_line_change_nothing(tmp_path):
    model, ts = jf.systems.batch_reactor(), 0.25 * np.arange(8)
    ys, method = 18 + 3 * ts[:, None], jf.MHE(3)
    whole = method.filter(model, jf.Samples(ts, ys))
    state = method.start(model).update(ys[0])
    for t, y in zip(ts[1:], ys[1:], strict=True):
        state.predict(t - 0.2).predict(t - 0.1).save(tmp_path / "state.npz")
        state = method.restore(model, tmp_path / "state.npz").predict(t).update(y)
    assert_allclose(state.mean, whole.mean[-1], atol=1e-6)
    assert_allclose(state.cov, whole.cov[-1], atol=1e-7)


@pytest.mark.slow
def test_doses_events_and_a_samples_own_sd_are_the_kalman_filters():
    halving = jf.Event(lambda t, x, u, p: x / 2 + u[0], at=[0.5, 1.7], cov=0.1 * np.eye(2))
    model, doses = LINEAR.replace(events=[halving]), jf.Doses([0.0, 1.7, 2.7], np.ones((3, 2)))
    data = jf.Samples(TS, YS, inputs=INPUTS, t0=0.0, doses=doses, sd=np.abs(YS[::-1]))
    assert_same(jf.MHE(4).filter(model, data), jf.KalmanFilter().filter(model, data))


@pytest.mark.slow
def test_the_gradient_with_active_bounds_is_that_of_differences():
    method, data = jf.MHE(3, tolerance=1e-9), jf.Samples(np.arange(6), READINGS[:2])

    def log_likelihood(q):
        return method.log_likelihood(DISCRETE.with_params(q=q), data).sum()

    q, h = jnp.array([0.1, 0.05]), 1e-5
    expected = [(log_likelihood(q + d) - log_likelihood(q - d)) / (2 * h) for d in h * np.eye(2)]
    assert_allclose(jax.grad(log_likelihood)(q), expected, rtol=1e-4)


def test_what_is_no_sum_of_squares_is_refused():
    with pytest.raises(ValueError, match="MHE cannot take censored samples"):
        jf.MHE(1).filter(DISCRETE, jf.Samples([0.0], [1.0], censored=[1]))
    with pytest.raises(ValueError, match="MHE cannot take the Laplace law"):
        jf.MHE(1).filter(DISCRETE.replace(noise={0: jf.noise.Laplace()}), jf.Samples([0.0], [1.0]))
    bounce = jf.Event(lambda t, x, u, p: -x, when=lambda t, x, u, p: x[0])
    with pytest.raises(ValueError, match="MHE cannot take an event on a condition"):
        jf.MHE(1).filter(LINEAR.replace(events=[bounce]), DATA)


@pytest.mark.parametrize(
    "options", [{"horizon": 0}, {"horizon": 2.5}, {"max_iterations": 0}, {"tolerance": -1.0}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jf.MHE(**options)
