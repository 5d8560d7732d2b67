"""The IMM filter, against filterpy, exact moments and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

RATES, START = np.array([[-0.3, 0.3], [0.8, -0.8]]), np.array([0.9, 0.1])
MODES = [{"omega": 0.0}, {"omega": 1.5, "r": 0.4}]
MEAN, COV = np.array([1.0, 0.0]), np.array([[0.2, 0.05], [0.05, 0.1]])


def rotation(xp, omega):
    return xp.array([[-0.1, -omega], [omega, -0.1]])


COMMON = {
    "observe": lambda t, x, u, p: x,
    "noise_cov": lambda t, x, u, p: p["r"] * jnp.array([[1, 0.3], [0.3, 1]]),
    "prior": jf.Gaussian(MEAN, COV),
    "params": {"omega": 0.0, "r": 0.1, "onset": 0.3, "turn": 1.5},
}
MODEL = jf.Model(
    drift=lambda t, x, u, p: rotation(jnp, p["omega"]) @ x, diffusion=0.2 * np.eye(2), **COMMON
)
DISCRETE = jf.discrete_model(
    step=lambda t, x, u, p: x + 0.3 * rotation(jnp, p["omega"]) @ x,
    step_cov=0.02 * np.eye(2),
    **COMMON,
)
TS = np.array([0.2, 0.3, 0.3, 1.0, 1.1, 4.0])
YS = np.column_stack([np.cos(TS), np.sin(TS)])
IMM = jf.IMM(MODES, rates=RATES, probabilities=START)


def test_a_discrete_model_gives_filterpys_results():
    kalman = pytest.importorskip("filterpy.kalman")
    bank = [kalman.KalmanFilter(2, 2) for _ in MODES]
    for each, mode in zip(bank, MODES, strict=True):
        each.x, each.P, each.H, each.Q = MEAN.copy(), COV.copy(), np.eye(2), 0.02 * np.eye(2)
        each.F = np.eye(2) + 0.3 * rotation(np, mode["omega"])
        each.R = mode.get("r", 0.1) * np.array([[1, 0.3], [0.3, 1]])
    theirs = kalman.IMMEstimator(bank, START, linalg.expm(2 * RATES))
    ours, total = IMM.filter(DISCRETE, jf.Samples(2 * np.arange(1, 7), YS, t0=0)), 0
    for k, y in enumerate(YS):
        theirs.predict()
        predicted = theirs.cbar.copy()
        theirs.update(y)
        total += np.log(predicted @ theirs.likelihood)
        assert_allclose(ours.mean[k], theirs.x, atol=1e-12)
        assert_allclose(ours.cov[k], theirs.P, atol=1e-12)
        assert_allclose(ours.mode_probabilities[k], theirs.mu, atol=1e-12)
    assert_allclose(ours.log_likelihood, total)


def exact_moments(ts):
    """For linear modes, the ODEs of E[1, x and x xᵀ while in mode j] are closed."""

    def rate(t, z):
        second, change = z.reshape(2, 3, 3), []
        for mode, S in zip(MODES, second, strict=True):
            A = linalg.block_diag(0, rotation(np, mode["omega"]))
            change.append(A @ S + S @ A.T + S[0, 0] * np.diag([0, 0.04, 0.04]))
        return np.ravel(change + np.einsum("ij,ikl->jkl", RATES, second))

    first = np.outer([1, *MEAN], [1, *MEAN]) + linalg.block_diag(0, COV)
    start = np.ravel(START[:, None, None] * first)
    z = integrate.solve_ivp(rate, (0, ts[-1]), start, t_eval=ts, rtol=1e-11, atol=1e-13).y
    second = z.T.reshape(-1, 2, 3, 3)
    mean = second.sum(axis=1)[:, 0, 1:]
    return second[:, :, 0, 0], mean, second.sum(axis=1)[:, 1:, 1:] - mean[:, None] * mean[..., None]


def test_predictions_over_irregular_gaps_have_the_exact_moments():
    ours = IMM.filter(MODEL, jf.Samples(TS, np.nan * YS, t0=0))
    probabilities, mean, cov = exact_moments(np.unique(TS))
    rows = np.unique(TS, return_index=True)[1]
    assert_allclose(ours.mode_probabilities[rows], probabilities, atol=1e-10)
    assert_allclose(ours.mean[rows], mean, atol=5e-4)
    assert_allclose(ours.cov[rows], cov, atol=5e-4)


def test_without_switches_it_is_a_bank_of_kalman_filters():
    ys = YS.copy()
    ys[1, 0], ys[3] = np.nan, np.nan
    data = jf.Samples(TS, ys, t0=0)
    ours = jf.IMM(MODES, rates=np.zeros((2, 2)), probabilities=START).filter(MODEL, data)
    bank = [jf.KalmanFilter().filter(MODEL.with_params(**mode), data) for mode in MODES]
    joint = np.log(START) + np.cumsum([each.log_likelihood_terms for each in bank], axis=1).T
    weights = special.softmax(joint, axis=1)
    assert_allclose(ours.mode_probabilities, weights, atol=1e-12)
    assert_allclose(ours.log_likelihood, special.logsumexp(joint[-1]))
    assert_allclose(ours.mean, np.einsum("tj,jtn->tn", weights, [e.mean for e in bank]), atol=1e-12)
    before = np.vstack([START, weights[:-1]])
    expected = np.einsum("tj,jtn->tn", before, [each.observation_mean for each in bank])
    assert_allclose(ours.observation_mean, expected, atol=1e-12)


NAMED = jf.IMM(
    {"straight": {}, "turning": {"omega": "turn", "r": 0.4}},
    rates={"straight": {"turning": "onset"}, "turning": {"straight": 0.8}},
    probabilities=[1, 0],
)


@pytest.mark.slow
def test_gradients_reach_named_rates_and_values():
    def log_likelihood(v):
        model = MODEL.with_params(onset=v[0], turn=v[1])
        return NAMED.log_likelihood(model, jf.Samples(TS, YS, t0=0), throw=False)

    v, h = jnp.array([0.3, 1.5]), 1e-5
    expected = [(log_likelihood(v + d) - log_likelihood(v - d)) / (2 * h) for d in h * np.eye(2)]
    assert_allclose(jax.grad(log_likelihood)(v), expected, rtol=1e-6)


@pytest.mark.slow
def test_times_asked_for_and_steps_on_line_barely_matter(tmp_path):
    whole = IMM.filter(MODEL, jf.Samples(TS, YS, t0=0))
    state = IMM.start(MODEL)
    for t, y in zip(TS, YS, strict=True):
        state.predict((state.time + t) / 2).save(tmp_path / "state.npz")
        state = IMM.restore(MODEL, tmp_path / "state.npz").predict(t).update(y)
    assert_allclose(state.mean, whole.mean[-1], atol=1e-4)
    assert_allclose(state.latest.mode_probabilities[0], whole.mode_probabilities[-1], atol=1e-4)


@pytest.mark.slow
def test_angles_are_mixed_the_short_way_round_and_a_failed_run_has_its_cause():
    model = jf.Model(
        drift=lambda t, x, u, p: 0 * x,
        observe=lambda t, x, u, p: x,
        noise_cov=lambda t, x, u, p: p["r"],
        prior=lambda p: jf.Gaussian(p["start"], 0.01),
        params={"start": 0.0, "r": 1.0, "rate": 0.1},
        state_angles=[0],
        channel_angles=[0],
    )
    method = jf.IMM([{"start": 3.0}, {"start": -3.0}], rates={0: {1: "rate"}}, filter=jf.UKF())

    def run(rate, r):
        return method.filter(model.with_params(rate=rate, r=r), jf.Samples([0.0, 1.0], [np.pi] * 2))

    result = jax.vmap(run)(jnp.array([0.1, -0.1, 0.1]), jnp.array([1.0, 1.0, -1.0]))
    assert_allclose(np.abs(result.mean[0, 0]), np.pi)
    assert result.status.tolist() == [0, jf.Status.NEGATIVE_RATE, jf.Status.NEGATIVE_NOISE]


@pytest.mark.slow
def test_doses_events_laws_and_censoring_reach_each_mode():
    kick = jf.Event(lambda t, x, u, p: x * (1 + p["omega"]), at=[0.6])
    model = MODEL.replace(events=[kick], noise_cov=0.1 * np.eye(2), noise={0: jf.noise.Laplace()})
    signs, doses = np.zeros(YS.shape), jf.Doses([1.0], [[0.5, 0.0]])
    signs[2, 1] = 1
    data = jf.Samples(TS, YS, t0=0, censored=signs, sd=0.2 + np.abs(YS), doses=doses)
    method = jf.IMM(MODES, rates=0 * RATES, probabilities=START, filter=jf.EKF(), mixings=1)
    each = [jf.EKF().log_likelihood(model.with_params(**mode), data) for mode in MODES]
    assert_allclose(
        method.filter(model, data).log_likelihood, special.logsumexp(each, b=START), 1e-5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": [[0.9, 0.1], [0.2, 0.8]]}, "rows sum to zero.*logm"),
        ({"rates": [[1, -1], [1, -1]]}, r"rates\[0, 1\] must not be negative"),
        ({"rates": np.zeros((3, 3))}, r"shape \(2, 2\)"),
        ({"rates": {0: {0: 1.0}}}, "no rate to itself"),
        ({"rates": {"mode0": {"mode2": 1.0}}}, "Unknown mode 'mode2'"),
        ({"rates": None}, "needs `rates`"),
        ({"probabilities": [0.5, 0.6]}, "sum to 1"),
        ({"modes": [0.0, 0.3]}, "dictionary of parameters"),
        ({"modes": [{}, {"omga": 1.0}]}, "Unknown parameter 'omga'"),
        ({"modes": [{}, {"omega": [1.0, 2.0]}]}, "has shape"),
        ({"filter": jf.MHE()}, "must be a Gaussian one"),
    ],
)
def test_bad_modes_and_rates_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jf.IMM(**{"modes": MODES, "rates": RATES} | options).filter(MODEL, jf.Samples(TS, YS))
