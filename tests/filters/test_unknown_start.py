"""Wide priors in the smoother, and states that are unknown at the start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxfilter as jf
from jaxfilter.symbolic.unknown_start import has_unknown_start

pytestmark = [
    pytest.mark.unoptimised,
    pytest.mark.filterwarnings("ignore:The univariate filtering"),
]
slow = pytest.mark.slow

SEEN_AT = np.array([20, 20.1, 20.7, 23, 23.2])
POSITIONS = jf.Samples(np.append(0, SEEN_AT), [np.nan, 1.0, 1.1, 1.3, 2.4, 2.3])


def moving(variance):
    return jf.Model(
        drift=lambda t, x, u, p: [x[1], 0],
        diffusion=np.diag([0.05, 0.03]),
        observe=lambda t, x, u, p: x[:1],
        noise_cov=0.01,
        prior=jf.Gaussian([0, 0], np.diag([variance, variance])),
    )


def start_by_least_squares():
    """The mean and covariance of the start under a flat prior."""
    early, late = np.minimum.outer(SEEN_AT, SEEN_AT), np.maximum.outer(SEEN_AT, SEEN_AT)
    noise = 0.05**2 * early + 0.03**2 * early**2 * (3 * late - early) / 6 + 0.01 * np.eye(5)
    design = np.column_stack([np.ones(5), SEEN_AT])
    cov = np.linalg.inv(design.T @ np.linalg.solve(noise, design))
    return cov @ design.T @ np.linalg.solve(noise, np.asarray(POSITIONS.ys)[1:, 0]), cov


@pytest.mark.parametrize(
    ("method", "variance"),
    [
        (jf.EKF(), 1e12),
        pytest.param(jf.KalmanFilter(), 1e12, marks=slow),
        pytest.param(jf.CarlemanFilter(order=1), 1e12, marks=slow),
        pytest.param(jf.UKF(square_root=True), 1e20, marks=slow),
        pytest.param(jf.EKF(square_root=True), np.inf, marks=slow),
    ],
)
def test_a_wide_prior_keeps_its_digits_in_the_smoother(method, variance):
    estimate, (mean, cov) = method.smooth(moving(variance), POSITIONS), start_by_least_squares()
    assert np.sqrt(cov[0, 0]) == pytest.approx(1.9088, abs=5e-5)
    np.testing.assert_allclose(estimate.mean[0], mean, rtol=1e-5)
    np.testing.assert_allclose(estimate.cov[0], cov, rtol=1e-5)


@slow
def test_a_wide_prior_does_not_loosen_the_smoothers_steps():
    model = jf.Model(
        drift=lambda t, x, u, p: jnp.sin(3 * t),
        diffusion=lambda t, x, u, p: jnp.cos(2 * t),
        observe=lambda t, x, u, p: x,
        noise_cov=0.01,
        prior=jf.Gaussian(0, 1e12),
    )
    estimate = jf.EKF().smooth(model, jf.Samples([0, 10], [np.nan, 1.0]))
    np.testing.assert_allclose(estimate.mean[0], 1 - (1 - np.cos(30)) / 3, rtol=1e-4)
    np.testing.assert_allclose(estimate.cov[0], 0.01 + 5 + np.sin(40) / 8, rtol=1e-3)


# A trend and a sensor's offset that are unknown, beside a disturbance that is not.
DRIFT = np.array([[0, 1, 0, 0], [0, 0, 0.3, 0], [0, 0, -0.7, 0], [0, 0, 0, 0.0]])
SENSOR = np.array([[1, 0, 1, 0], [2, 0, 0, 0.5], [0, 0, 1, 0.0]])
NOISE = np.array([[0.2, 0.05, 0], [0.05, 0.1, 0.02], [0, 0.02, 0.3]])
TREND = jf.Model(
    drift=lambda t, x, u, p: DRIFT @ x,
    diffusion=lambda t, x, u, p: jnp.diag(jnp.array([0, p["q"], 0.5, 0])),
    observe=lambda t, x, u, p: SENSOR @ x,
    noise_cov=NOISE,
    prior=lambda p: jf.Gaussian(
        [0, 0, 0.4, 0], jnp.diag(jnp.array([jnp.inf, jnp.inf, p["v"], jnp.inf]))
    ),
    params={"q": 0.2, "v": 0.6},
)
TS = 0.7 * np.arange(8)
YS = np.random.default_rng(0).normal(size=(8, 3)) + np.outer(TS, [1, 2, 0])
YS[0, :2] = YS[1, 1] = YS[2] = YS[5, 0] = np.nan


def by_statsmodels(q=0.2, v=0.6):
    blocks = [[-DRIFT, np.diag([0, q, 0.5, 0]) ** 2], [np.zeros((4, 4)), DRIFT.T]]
    exponential = scipy.linalg.expm(np.block(blocks) * TS[1])
    transition = exponential[4:, 4:].T
    smoother = KalmanSmoother(3, 4)
    smoother.bind(YS.copy())
    smoother["design"], smoother["obs_cov"], smoother["selection"] = SENSOR, NOISE, np.eye(4)
    smoother["transition"], smoother["state_cov"] = transition, transition @ exponential[:4, 4:]
    start = Initialization(4)
    start.set((0, 2), "diffuse")
    start.set(2, "known", constant=[0.4], stationary_cov=[[v]])
    start.set(3, "diffuse")
    smoother.initialize(start)
    smoother.filter_univariate = True
    return smoother.smooth()


@pytest.mark.parametrize("method", [jf.KalmanFilter(), pytest.param(jf.UKF(), marks=slow)])
def test_a_partly_unknown_start_against_statsmodels(method):
    estimate, expected = method.smooth(TREND, jf.Samples(TS, YS)), by_statsmodels()
    np.testing.assert_allclose(estimate.log_likelihood_terms, expected.llf_obs, atol=1e-6)
    np.testing.assert_allclose(estimate.mean, expected.smoothed_state.T, atol=1e-6)
    np.testing.assert_allclose(estimate.cov, expected.smoothed_state_cov.T, atol=1e-6)
    unknown = np.isinf(estimate.observation_std)
    np.testing.assert_array_equal(np.argwhere(unknown & ~np.isnan(YS)), [[1, 0], [3, 0], [3, 1]])
    np.testing.assert_array_equal(
        np.isnan(estimate.standardised_innovation), unknown | np.isnan(YS)
    )


@slow
def test_what_is_unknown_has_an_infinite_variance_on_line_too(tmp_path):
    method, expected = jf.EKF(), by_statsmodels()
    state = method.start(TREND)
    for k, (t, y) in enumerate(zip(TS, YS, strict=True)):
        state.predict(t).update(y).save(tmp_path / "state.npz")
        state = method.restore(TREND, tmp_path / "state.npz")
        unknown = [[1, 1, 0, 1], [0, 1, 0, 1], [1, 1, 0, 1], [0, 0, 0, 0]][min(k, 3)]
        np.testing.assert_array_equal(np.isinf(state.std), unknown)
    np.testing.assert_allclose(state.cov, expected.filtered_state_cov[..., -1], atol=1e-6)
    np.testing.assert_allclose(state.log_likelihood, expected.llf, atol=1e-6)


@slow
def test_the_gradient_against_differences_of_statsmodels():
    def ours(values):
        model = TREND.with_params(q=values[0], v=values[1])
        return jf.KalmanFilter().log_likelihood(model, jf.Samples(TS, YS))

    at = np.array([0.2, 0.6])
    steps = 1e-5 * np.eye(2)
    expected = [(by_statsmodels(*at + h).llf - by_statsmodels(*at - h).llf) / 2e-5 for h in steps]
    np.testing.assert_allclose(jax.grad(ours)(at), expected, rtol=1e-6)


@slow
def test_the_nile():
    model = jf.Model(
        drift=lambda t, x, u, p: 0 * x,
        diffusion=lambda t, x, u, p: jnp.sqrt(p["q"]),
        observe=lambda t, x, u, p: x,
        noise_cov=lambda t, x, u, p: p["r"],
        prior=jf.Gaussian(0, np.inf),
        params={"q": 1000.0, "r": 10000.0},
    )
    record = nile.load_pandas().data
    fit = jf.fit(model, jf.Samples(record.year, record.volume), {"q": "positive", "r": "positive"})
    np.testing.assert_allclose([fit.params["r"], fit.params["q"]], [15099, 1469.1], rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(-632.5456 - np.log(2 * np.pi) / 2, abs=1e-3)


@slow
def test_what_the_whole_record_leaves_unknown_stays_so():
    # Only the sum of the first two is seen, and the third gathers it.
    model = jf.Model(
        drift=lambda t, x, u, p: [0, 0, 0.3 * x[0] + 0.7 * x[1]],
        observe=lambda t, x, u, p: [0.3 * x[0] + 0.7 * x[1]],
        noise_cov=4.0,
        prior=jf.Gaussian(np.zeros(3), np.diag([np.inf, np.inf, 0])),
    )
    estimate = jf.EKF().smooth(model, jf.Samples([0, 1, 2, 3], [1.0, 2, 4, 5]))
    np.testing.assert_allclose(estimate.std, [[np.inf, np.inf, t] for t in range(4)], atol=1e-9)
    np.testing.assert_allclose(estimate.mean[:, 2], [0, 3, 6, 9], atol=1e-9)


def test_a_nonlinear_model_needs_its_state_determined_first():
    model = jf.Model(
        drift=lambda t, x, u, p: -(x**3),
        observe=lambda t, x, u, p: x,
        noise_cov=0.01,
        prior=jf.Gaussian(0, np.inf),
    )
    estimate = jf.EKF().filter(model, jf.Samples([0, 1.5], [1.0, np.nan]))
    np.testing.assert_allclose(estimate.mean[:, 0], [1, 1 / 2], rtol=1e-6)
    np.testing.assert_allclose(estimate.std[:, 0], [0.1, 0.1 / 8], rtol=1e-5)
    with pytest.raises(jf.FilterError, match=r"t = 0: .* unknown .* nonlinear.* finite variance"):
        jf.EKF().filter(model, jf.Samples([0, 1.5], [np.nan, 1.0]))


@pytest.mark.parametrize(
    "call",
    [
        lambda model: jf.simulate(model, [1.0], key=jax.random.key(0)),
        lambda model: jf.ParticleFilter(key=jax.random.key(0)).filter(model, POSITIONS),
        lambda model: jf.EnsembleFilter(key=jax.random.key(0)).filter(model, POSITIONS),
        lambda model: jf.CarlemanFilter().filter(model, POSITIONS),
        lambda model: jf.MHE().filter(model, POSITIONS),
        lambda model: jf.EKF().filter(model.replace(noise={0: jf.noise.Laplace()}), POSITIONS),
        lambda model: jf.EKF().filter(model, jf.Signal([0, 1], [0.0, 1.0])),
        lambda model: jf.EKF().predict(model, model.initial(), 0, 1),
    ],
)
def test_what_cannot_take_it_says_so(call):
    with pytest.raises(ValueError, match=r"cannot take .* infinite variance"):
        call(moving(np.inf))


def test_only_a_variance_may_be_infinite():
    with pytest.raises(ValueError, match="on the diagonal alone"):
        jf.Gaussian([0, 0], np.full((2, 2), np.inf))
    with pytest.raises(ValueError, match="must be finite"):
        jf.Gaussian(0, -np.inf)
    clipped = moving(1.0).replace(
        prior=lambda p: jf.Gaussian(jnp.clip(p["m"], 0, jnp.inf), jnp.eye(2)), params={"m": [1, 2]}
    )
    assert not has_unknown_start(clipped)
    assert has_unknown_start(jf.parameters_as_states(TREND, {"q": 0.1}))
