"""Doses and events at known times, against one joint Gaussian and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jumping_system import AMOUNTS, DOSE_TS, HIDDEN, MODEL, TS, YS, exact, joint, record
from numpy.testing import assert_allclose

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised
slow = pytest.mark.slow

KEY, KALMAN = jax.random.key(0), jf.KalmanFilter()
AT = np.array([0.0, 0.3, 0.6, 0.7, 1.1, 2.0, 2.5, 3.0])


def agrees(estimate, expected, tolerance=1e-9):
    for value, reference in zip(
        (estimate.mean, estimate.cov, estimate.log_likelihood), expected, strict=True
    ):
        assert_allclose(value, reference, rtol=tolerance, atol=tolerance)


def constant(*events, sd=0.0):
    return jf.Model(
        drift=lambda t, x, u, p: 0 * x,
        observe=lambda t, x, u, p: x,
        noise_cov=1.0,
        prior=jf.Gaussian(1.0, sd**2),
        events=events,
    )


def test_the_kalman_filter_is_exact():
    agrees(KALMAN.filter(MODEL, record()), exact())


@pytest.mark.parametrize(
    ("method", "model"),
    [
        (KALMAN, MODEL),
        pytest.param(jf.EKF(), MODEL, marks=slow),
        pytest.param(jf.UKF(square_root=True), HIDDEN, marks=slow),
        pytest.param(jf.CarlemanFilter(order=2), MODEL, marks=slow),
    ],
    ids=["Kalman", "EKF", "UKF", "Carleman"],
)
def test_smoothing_between_and_after_the_samples(method, model):
    agrees(method.smooth(model, record(), at=AT), exact(AT, smoothed=True), 1e-5)


@slow
@pytest.mark.parametrize("method", [KALMAN, jf.EKF()], ids=["Kalman", "EKF"])
def test_gradients_in_amounts_effects_and_times(method):
    @jax.jit
    @jax.grad
    def gradient(values):
        model = MODEL.with_params(keep=values[0], lag=values[1])
        return method.log_likelihood(model, record(values[2] * AMOUNTS))

    def reference(values):
        return exact(keep=values[0], lag=values[1], amounts=values[2] * AMOUNTS)[2]

    # At 0.9 the event falls on a sample, and so has a derivative only from above.
    for values, side in (([0.8, 1.1, 1.0], 0.0), ([0.8, 0.9, 1.0], 1e-6)):
        values, steps = np.array(values), 1e-7 * np.eye(3)
        near = values + side * np.eye(3)[1]
        expected = [(reference(near + step) - reference(near - step)) / 2e-7 for step in steps]
        assert_allclose(gradient(values), expected, rtol=1e-4)


@slow
def test_each_run_has_its_own_doses():
    amounts = np.stack([AMOUNTS, -2 * AMOUNTS])
    expected = [exact(amounts=each)[2] for each in amounts]
    assert_allclose(KALMAN.log_likelihood(MODEL, record(amounts)), expected, rtol=1e-9)


@slow
def test_simulation_and_points_follow_the_exact_law():
    doses = jf.Doses(DOSE_TS, AMOUNTS)
    states = jf.simulate(MODEL, TS, key=KEY, runs=20_000, doses=doses).states.reshape(20_000, -1)
    mean, cov = joint(TS, TS)
    assert_allclose(states.mean(axis=0), mean, atol=0.03)
    assert_allclose(np.cov(states.T), cov, atol=0.03)
    for method in (jf.ParticleFilter(200_000, key=KEY), jf.EnsembleFilter(20_000, key=KEY)):
        estimate, expected = method.filter(MODEL, record()), exact()
        assert_allclose(estimate.mean, expected[0], atol=0.08)
        assert_allclose(estimate.log_likelihood, expected[2], atol=0.2)


@slow
def test_on_line_steps_and_a_saved_state_equal_the_whole_record(tmp_path):
    state, (means, _, total) = KALMAN.start(MODEL), exact()
    for k, (t, y) in enumerate(zip(TS, YS, strict=True)):
        due = (float(state.time) <= DOSE_TS) & (t > DOSE_TS)
        # Padded with doses of nothing, so that every step shares one compilation.
        doses = jf.Doses(np.where(due, DOSE_TS, state.time), AMOUNTS * due[:, None])
        state = state.predict(t, doses=doses if t > state.time else None).update(y)
        assert_allclose(state.mean, means[k], rtol=1e-9)
        state.save(tmp_path / "state.npz")
        state = KALMAN.restore(MODEL, tmp_path / "state.npz")
    assert_allclose(state.log_likelihood, total, rtol=1e-9)
    with pytest.raises(ValueError, match="does not reach the dose at 3"):
        state.predict(3.0, doses=jf.Doses([3.0], AMOUNTS[:1]))
    with pytest.raises(ValueError, match="infusion goes on past"):
        state.predict(3.0, doses=jf.Doses([2.5], AMOUNTS[:1], durations=1.0))


class Steps(jf.AbstractStepFilter):
    def init(self, model, key):
        return model.initial()

    def predict(self, model, belief, t0, t1, u):
        return jf.EKF().predict(model, belief, t0, t1, u(t0))

    def update(self, model, belief, t, y, u):
        return jf.EKF().update(model, belief, t, y, u)

    def estimate(self, belief):
        return belief


@slow
def test_a_step_filter_jumps_once_or_is_told_to_say_how():
    agrees(Steps().filter(MODEL, record()), exact(), 1e-5)
    curved = constant(jf.Event(lambda t, x, u, p: x**2, at=1.0))
    with pytest.raises(TypeError, match="not linear in the state needs a method `jump`"):
        Steps().filter(curved, jf.Samples([0.0, 2.0], [0.0, 0.0]))


@slow
def test_a_jump_moves_one_point():
    jump = jf.Jump(jnp.array(2.0), jnp.zeros(0), jnp.array([True, False, True]), jnp.ones(2))
    x, p = jnp.array([1.0, 2.0]), MODEL.params
    assert_allclose(jump.apply(MODEL, x), (p["J"] @ x + 2)[::-1] + 1)
    points = jax.vmap(lambda key: jump.apply(MODEL, x, key))(jax.random.split(KEY, 4000))
    assert_allclose(np.cov(points.T), p["W"][::-1, ::-1], atol=0.02)


def test_each_rule_takes_a_curved_effect_in_its_own_way():
    """For x ~ N(1, 1/4), x² has the mean 5/4 and the variance 9/8, and its tangent 1 and 1."""
    event = jf.Event(lambda t, x, u, p: x**2, at=[0.0, 1.0], cov=lambda t, x, u, p: x**2)
    model = constant(event, sd=0.5)
    for method, moments in ((jf.EKF(), (1, 2)), (jf.PolynomialFilter(), (1.25, 1.125 + 1.25))):
        belief = method.predict(model, model.initial(), 0.0, 1.0)
        assert_allclose([belief.mean[0], belief.cov[0, 0]], moments)
    with pytest.raises(ValueError, match=r"linear model, but the model's events\[0\].effect"):
        KALMAN.predict(model, model.initial(), 0.0, 1.0)


@slow
def test_a_dose_that_rounding_put_before_a_sample_still_follows_it():
    data = jf.Samples(0.1 * np.arange(5), np.full(5, np.nan), doses=jf.Doses([0.3], [1.0]))
    assert data.ts[3] > 0.3
    assert_allclose(KALMAN.filter(constant(), data).mean[:, 0], [1, 1, 1, 1, 2])


def test_clock_times_in_float32():
    with jax.enable_x64(False):
        ts, halve = 1.7e9 + np.arange(4.0), lambda t, x, u, p: x / 2
        data = jf.Samples(ts, np.full(4, np.nan), doses=jf.Doses(ts[1:3] - [1e-3, 0], [1.0, 4.0]))
        estimate = KALMAN.filter(constant(jf.Event(halve, at=ts[1:2] + 0.25)), data)
        assert_allclose(estimate.mean[:, 0], [1, 2, 1, 5])


@slow
def test_an_effect_that_is_undefined_elsewhere_spoils_no_gradient():
    """The first run takes log(x) while the second, whose x is still zero, must not."""

    def last_state(start, time):
        model = constant(jf.Event(lambda t, x, u, p: jnp.log(x), at=time[None]))
        data = jf.Samples([0.0, 3.0], [np.nan] * 2, doses=jf.Doses([1.0], [2.0]))
        return jf.EKF().filter(model.replace(prior=jf.Gaussian(start, 0.0)), data).mean[-1, 0]

    gradients = jax.vmap(jax.grad(last_state))(jnp.array([4.0, 0.0]), jnp.array([0.5, 2.0]))
    assert_allclose(gradients, [0.25, 0.5])


def test_samples_at_a_repeated_time_take_their_own_inputs():
    model = constant().replace(
        diffusion=0.3, noise_cov=lambda t, x, u, p: u**2, prior=jf.Gaussian(0.0, 100.0)
    )
    ts = [0.0, 1.0, 1.0, 2.0]
    data = jf.Samples(ts, [1, 9, 1.2, 1.1], inputs=jf.Inputs(ts, [0.1, 10, 0.1, 0.1]))
    assert_allclose(KALMAN.log_likelihood(model, data), -6.5934, atol=1e-4)
    # One sample at a jump of the inputs takes the value after it.
    data = jf.Samples([0.0, 1, 1.5, 2], [np.nan] * 4, inputs=jf.Inputs(ts, [0.1, 10, 0.2, 0.1]))
    estimate = KALMAN.filter(model, data)
    assert_allclose(estimate.innovation_cov[1] - estimate.cov[1], 0.04)


@slow
def test_a_signal_goes_through_a_dose():
    """The dose is known, so it only shifts a constant state and its signal."""
    ts, model = np.linspace(0, 2, 5), constant(sd=1.0)
    increments = np.array([0.3, 0.1, 0.6, 0.2])
    plain = KALMAN.smooth(model, jf.Signal.from_increments(ts, increments))
    shifted = increments + 3 * np.array([0, 0, 0.5, 0.5])
    dosed = KALMAN.smooth(model, jf.Signal.from_increments(ts, shifted, doses=jf.Doses(1.0, [3.0])))
    assert_allclose(dosed.mean[:, 0], plain.mean[:, 0] + 3 * (ts > 1), rtol=1e-5)
    assert_allclose(dosed.cov, plain.cov, rtol=1e-5)


@slow
def test_records_with_different_doses_are_fitted_together():
    model = constant().replace(
        drift=lambda t, x, u, p: -p["k"] * x, noise_cov=1e-4, params={"k": 1.0}
    )
    records = []
    for ts, dose_ts in (([0, 1, 2.0], []), ([0, 1, 3, 4.0], [0.5]), ([0, 2.0], [0, 1, 1.5])):
        since = np.array(ts)[:, None] - np.array([-1e-12, *dose_ts])
        doses = jf.Doses(dose_ts, np.ones(len(dose_ts))) if dose_ts else None
        records.append(jf.Samples(ts, (np.exp(-0.4 * since) * (since > 0)).sum(1), doses=doses))
    assert_allclose(jf.fit(model, records, {"k": "positive"}).params["k"], 0.4, rtol=1e-4)


@slow
def test_a_study_and_its_bound_know_the_jumps(tmp_path):
    def study(model, amounts, **options):
        doses, path = jf.Doses(DOSE_TS, amounts), tmp_path / "study.npz"
        filters = {"Kalman": KALMAN}
        return jf.monte_carlo(
            model, filters, TS, runs=400, key=KEY, doses=doses, checkpoint=path, **options
        )

    result = study(MODEL, AMOUNTS, bound=True)
    full = eqx.tree_at(lambda data: data.ys, record(), jnp.zeros_like(YS))
    assert_allclose(result.bound.cov, KALMAN.filter(MODEL, full).cov, atol=1e-8)
    assert_allclose(result["Kalman"].rmse, result.bound.rmse, rtol=0.05)
    with pytest.raises(ValueError, match="the doses"):
        study(MODEL, 2 * AMOUNTS)
    with pytest.raises(ValueError, match="the models"):
        study(MODEL.replace(events=MODEL.events[:2]), AMOUNTS)


def test_what_cannot_take_jumps_says_why():
    with pytest.raises(ValueError, match="column for each of the model's 2 states"):
        KALMAN.filter(MODEL, record(AMOUNTS[:, :1]))
    with pytest.raises(ValueError, match="a Signal has no samples"):
        KALMAN.filter(MODEL, jf.Signal([0.0, 1.0], np.zeros((2, 2))))
    with pytest.raises(ValueError, match="whether t0 is the time of a sample"):
        KALMAN.predict(MODEL, MODEL.initial(), 0.0, 1.0)
    with pytest.raises(ValueError, match="carleman_embedding cannot take a model with events"):
        jf.carleman_embedding(MODEL, 2)
    with pytest.raises(ValueError, match=r"times of events\[2\] depend on a parameter"):
        jf.parameters_as_states(MODEL, {"lag": 0.1})
    with pytest.raises(ValueError, match="Impulse control cannot take a model with events"):
        jf.ImpulseControl(threshold=1.0, target=0.5).run(MODEL, 0.0, 1.0)


@pytest.mark.parametrize(
    "method",
    [
        KALMAN,
        pytest.param(jf.UKF(), marks=slow),
        pytest.param(Steps(), marks=slow),
        pytest.param(None, marks=slow),
    ],
    ids=["Kalman", "UKF", "steps", "simulation"],
)
def test_infusions_overlap_each_other_a_dose_and_an_input(method):
    model = constant(sd=1e-9).replace(drift=lambda t, x, u, p: u - x, default_inputs=[0.5])
    ts, starts, lengths = np.arange(5.0), np.array([0.5, 1.0, 1.0]), np.array([2.0, 9.0, 0.0])
    doses = jf.Doses(starts, [4.0, 18.0, 3.0], durations=lengths)
    since = np.maximum(ts[:, None] - starts[:2], 0)
    infused = 2 * (np.exp(-np.maximum(since - lengths[:2], 0)) - np.exp(-since)).sum(axis=1)
    expected = 0.5 + 0.5 * np.exp(-ts) + infused + 3 * np.exp(1 - ts) * (ts > 1)
    if method is None:
        states = jf.simulate(model, ts, key=KEY, doses=doses).states
    else:
        states = method.filter(model, jf.Samples(ts, ts * np.nan, doses=doses)).mean
    assert_allclose(states[:, 0], expected, rtol=1e-5)


@slow
def test_the_information_of_a_planned_dose():
    """With the dose, the samples are 3 exp(-k t)."""
    model = constant().replace(drift=lambda t, x, u, p: -p["k"] * x, params={"k": 0.5})
    ts, doses = np.arange(4.0), jf.Doses([0.0], [2.0])
    information = jf.fisher_information(model, ts, {"k": "positive"}, doses=doses, runs=8)
    assert_allclose(information.matrix, [[((3 * ts * np.exp(-0.5 * ts)) ** 2).sum()]], rtol=1e-5)


@slow
def test_an_ensemble_smooths_through_the_jumps():
    estimate = jf.EnsembleFilter(5000, key=KEY).smooth(MODEL, record())
    assert_allclose(estimate.mean, exact(smoothed=True)[0], atol=0.1)


@slow
def test_the_time_of_a_dose_in_an_ode_has_its_derivative_even_on_a_sample():
    model = constant(jf.Event(lambda t, x, u, p: x + 2, at=lambda p: p["lag"]))
    model, ts = model.replace(drift=lambda t, x, u, p: -(x**2), params={"lag": 1.0}), [0, 1.0, 2]

    def closed(lag):
        after = 1 / (1 + lag) + 2
        return after / (1 + after * (2 - lag))

    def filtered(lag):
        return jf.EKF().filter(model.with_params(lag=lag), jf.Samples(ts, [0.0] * 3)).mean[-1, 0]

    def simulated(lag):
        return jf.simulate(model.with_params(lag=lag), ts, key=KEY).states[-1, 0]

    for function in (filtered, simulated):
        assert_allclose(jax.grad(function)(1.0), jax.grad(closed)(1.0), rtol=1e-4)
