"""Events on a condition, against closed forms, SciPy's event solver and finite differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp
from switches.models import differences, model_of, predicted, simulated, unseen

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised
slow = pytest.mark.slow

BOUNCE = jf.Event(
    lambda t, x, u, p: jnp.array([x[0], -p["e"] * x[1]]),
    when=lambda t, x, u, p: x[0] - p["floor"],
    direction=-1,
)


def ball(sd):
    params = {"e": 0.8, "floor": 0.0}
    return model_of(lambda t, x, u, p: [x[1], -9.8], [1, 0], sd, params=params, events=[BOUNCE])


def bounced(values, end=2.0):
    """The state at the end, from (height, velocity, e, floor)."""
    (*x, e, floor), t = values, 0.0

    def hit(t, x):
        return x[0] - floor

    hit.terminal, hit.direction = True, -1  # pyright: ignore[reportFunctionMemberAccess]
    while t < end:
        flight = solve_ivp(lambda t, x: [x[1], -9.8], (t, end), x, events=hit, max_step=0.05)
        t, x = flight.t[-1], flight.y[:, -1] * [1, -e if flight.status else 1]
    return np.array(x)


def test_a_ball_bounces_until_its_bounces_pile_up():
    estimate = predicted(ball(0.01), [2.0, 5.0], throw=False)
    jacobian = differences(bounced, [1, 0, 0.8, 0])[:, :2]
    assert_allclose(estimate.mean[0], bounced([1, 0, 0.8, 0]), rtol=1e-9)
    assert_allclose(estimate.cov[0], 1e-4 * jacobian @ jacobian.T, rtol=1e-6)
    assert estimate.status == jf.Status.EVENTS_PILE_UP
    assert_allclose(estimate.failure_time, 9 * (2 / 9.8) ** 0.5, rtol=1e-6)
    with pytest.raises(jf.FilterError, match="pile up"):
        predicted(ball(0.01), [2.0, 5.0])


@slow
@pytest.mark.parametrize("solve", [simulated, lambda *given: predicted(*given).mean])
def test_a_known_start_has_the_sensitivities_of_its_bounces(solve):
    def end(values):
        return solve(ball(0.0).with_params(e=values[0], floor=values[1]), 2.0)[0]

    expected = differences(bounced, [1, 0, 0.8, 0])[:, 2:]
    assert_allclose(jax.jacfwd(end)(jnp.array([0.8, 0.0])), expected, rtol=1e-6)


@slow
def test_the_likelihood_of_a_batch_has_the_right_gradient_through_noisy_bounces():
    # The effect is undefined for a ball that rises, as other runs do while one bounces.
    bounce = jf.Event(
        lambda t, x, u, p: jnp.array([x[0], p["e"] * jnp.exp(jnp.log(-x[1]))]),
        when=lambda t, x, u, p: x[0],
        direction=-1,
        cov=lambda t, x, u, p: jnp.diag(jnp.array([0, 0.01 * p["e"]])),
    )
    model, ts = ball(0.1).replace(events=[bounce]), np.array([0.2, 0.7, 0.9])
    heights = np.array([[0.9, 0.5, 0.6], [0.5, 0.45, 0.3]])
    data = jf.Samples(ts, heights[..., None], t0=0.0)

    @jax.jit
    @jax.value_and_grad
    def both(e):
        return jf.EKF().log_likelihood(model.with_params(e=e), data).sum()

    assert_allclose(both(0.8)[1], differences(lambda e: both(float(e[0]))[0], [0.8]), rtol=1e-6)


def tank(effect=lambda t, x, u, p: x + jnp.array([1.0, 1.0]), start=(1, 0), sd=(0.1, 0), **options):
    """It drains at a rate of 1, and is refilled when it is empty. The second state counts."""
    cov = options.pop("cov", None)
    refill = jf.Event(effect, when=lambda t, x, u, p: x[0], direction=-1, cov=cov)
    return model_of(lambda t, x, u, p: [-1.0, 0.0], start, np.array(sd), events=[refill], **options)


def test_an_event_fires_once_whether_the_flow_or_a_sample_crosses_it():
    model, nan = tank(cov=np.diag([0.04, 0])), np.nan
    # The flow reaches zero just at the first sample, which comes before the event.
    flowed = jf.EKF().filter(model, jf.Samples([1.0, 1.5], [[nan], [nan]], t0=0.0))
    assert_allclose(flowed.mean, [[0, 0], [0.5, 1]], atol=1e-12)
    assert_allclose(flowed.cov[:, 0, 0], [0.01, 0.05])
    moved = jf.EKF().filter(model, jf.Samples([0.95, 1.5], [[-0.15], [nan]], t0=0.0))
    assert_allclose(moved.mean, [[-0.05, 0], [0.4, 1]], atol=1e-12)


@slow
def test_a_thermostat_keeps_its_hysteresis_in_a_state():
    def turned(on):
        return lambda t, x, u, p: x.at[1].set(on)

    events = [
        jf.Event(turned(0.0), when=lambda t, x, u, p: x[0] - u[0] - 1, direction=1),
        jf.Event(turned(1.0), when=lambda t, x, u, p: x[0] < u[0] - 1, direction=1),
    ]
    model = model_of(lambda t, x, u, p: [jnp.where(x[1] > 0.5, 2, -1), 0], [20, 1], events=events)
    # The set point falls at t = 3, while the heater is on.
    inputs = jf.Inputs([0.0, 3.0], [[20.0], [17.0]])
    states = simulated(model, [1.0, 3.0, 4.0, 7.5], inputs=inputs)
    assert_allclose(states, [[20.5, 0], [20, 1], [19, 0], [17, 1]], atol=1e-9)


@slow
def test_one_event_sets_off_another_unless_that_is_not_chained():
    def counter(index, **options):
        return jf.Event(
            lambda t, x, u, p: x.at[index].add(t), when=lambda t, x, u, p: x[0], **options
        )

    first = jf.Event(lambda t, x, u, p: x.at[0].set(1.0), when=lambda t, x, u, p: t - p["lag"])
    events = [counter(1), first, counter(2, chained=False)]
    model = model_of(lambda t, x, u, p: np.zeros(3), [-1, 0, 0], params={"lag": 2}, events=events)
    value, change = jax.jvp(lambda lag: simulated(model.with_params(lag=lag), 3.0), (2.0,), (1.0,))
    assert_allclose([value[0], change[0]], [[1, 2, 0], [0, 1, 0]], atol=1e-9)


@slow
def test_noisy_paths_pass_a_level_as_often_as_they_should():
    mark = jf.Event(
        lambda t, x, u, p: jnp.array([-100.0, 0.0]),
        when=lambda t, x, u, p: x[0] - 1,
        cov=np.diag([0, 4.0]),
    )
    model = model_of(lambda t, x, u, p: [0, 0], [0, 0], diffusion=[[1.0], [0.0]], events=[mark])
    states = simulated(model, 1.0, runs=8000)[:, 0]
    passed = states[:, 0] < -50
    # By the reflection principle.
    assert_allclose(passed.mean(), 2 * stats.norm.sf(1), atol=0.018)
    assert_allclose(states[passed, 1].std(), 2, rtol=0.05)


@slow
@pytest.mark.parametrize("kind", [jf.ParticleFilter, jf.EnsembleFilter])
def test_each_point_of_a_sampling_filter_has_its_own_events(kind):
    data = jf.Samples([0.5, 1.0, 1.5], [[0.5], [np.nan], [0.5]], t0=0.0)
    estimate = kind(1000, key=jax.random.key(0)).filter(tank(), data)
    assert_allclose(estimate.mean[:, 1], [0, 0.5, 1], atol=0.06)
    assert_allclose(estimate.cov[-1, 0, 0], 0.01 / 3, rtol=0.2)


def test_an_event_is_refused_where_steps_cannot_stop():
    method = jf.EKF(integrator=jf.Integrator(adjoint=diffrax.DirectAdjoint()))
    with pytest.raises(ValueError, match="cannot be located with the adjoint DirectAdjoint"):
        method.filter(tank(), unseen(1.0))
