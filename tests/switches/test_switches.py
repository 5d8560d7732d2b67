"""Switches in the drift, against closed forms, SciPy and finite differences."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import sici
from switches.models import differences, model_of, predicted, simulated

import jaxfilter as jf
from jaxfilter.solvers.switching import between_switches
from jaxfilter.symbolic.equations import read_model

pytestmark = pytest.mark.unoptimised
slow = pytest.mark.slow


def ekf(**options):
    return jf.EKF(integrator=jf.Integrator(**options))


def two_speeds(t, x, u, p):
    """The first state changes speed at a level, and the second at a time."""
    return [jnp.where(x[0] < p["level"], p["a"], p["b"]), jnp.where(t >= p["lag"], -x[1], 0.0)]


TWO_SPEEDS = model_of(two_speeds, [0, 1], 0.05, params={"a": 0.3, "b": 0.9, "level": 1, "lag": 2})
NOMINAL = np.array([0.3, 0.9, 1.0, 2.0])


def with_values(values):
    return TWO_SPEEDS.with_params(**dict(zip(("a", "b", "level", "lag"), values, strict=True)))


def closed_form(values):
    """The means and deviations at t = 5."""
    a, b, level, lag = values
    decay = jnp.exp(lag - 5)
    return jnp.array([level + b * (5 - level / a), decay, 0.05 * b / a, 0.05 * decay])


def at_five(values, method=None):
    # One sample falls on the switch in time.
    estimate = predicted(with_values(values), [2.0, 5.0], method)
    return jnp.concatenate([estimate.mean[-1], jnp.sqrt(jnp.diag(estimate.cov[-1]))])


@pytest.mark.parametrize(
    "method",
    [
        jf.EKF(),
        pytest.param(jf.UKF(square_root=True), marks=slow),
        pytest.param(ekf(substeps=12), marks=slow),
        pytest.param(ekf(solver=diffrax.Kvaerno5()), marks=slow),
        pytest.param(ekf(solver=diffrax.HalfSolver(diffrax.Tsit5())), marks=slow),
    ],
)
def test_the_mean_and_the_variance_pass_through_a_switch(method):
    assert_allclose(at_five(NOMINAL, method), closed_form(NOMINAL), rtol=2e-5)


def test_the_gradient_carries_the_jump():
    def end(a):
        model = model_of(lambda t, x, u, p: jnp.where(x < 1, p["a"], 0.9), 0.0, params={"a": a})
        return simulated(model, 5.0)[0, 0]

    assert_allclose(jax.jvp(end, (0.3,), (1.0,)), [2.5, 10], rtol=1e-9)


@slow
def test_reverse_and_second_derivatives_carry_the_jump():
    def derivatives(function):
        gradient = jax.grad(lambda values: function(values) @ jnp.arange(1.0, 5.0))
        return jnp.vstack(jax.jacfwd(lambda v: (gradient(v),) * 2, has_aux=True)(NOMINAL))

    assert_allclose(derivatives(at_five), derivatives(closed_form), rtol=2e-5, atol=1e-7)


@slow
def test_the_smoother_looks_back_through_a_switch():
    data = jf.Samples([0.0, 5.0], [[np.nan], [2.6]])
    smoothed = jf.EKF().smooth(with_values(NOMINAL), data)
    # x(5) = 2.5 + 3 x(0), seen with variance 0.01.
    gain = 3 * 0.05**2 / (0.15**2 + 0.01)
    assert_allclose(smoothed.mean[0, 0], gain * 0.1, rtol=1e-8)
    assert_allclose(smoothed.cov[0, 0, 0], 0.05**2 * (1 - 3 * gain), rtol=1e-8)


def test_a_pulse_is_not_missed():
    model = model_of(lambda t, x, u, p: 200 * ((t > 12) & (t < 12.5)) - 0.05 * x, 10.0)
    expected = 10 * np.exp(-1.2) + 4000 * (np.exp(-0.575) - np.exp(-0.6))
    assert_allclose(simulated(model, 24.0), [[expected]], rtol=1e-7)


KNOTS, TABLE = jnp.array([0, 12, 12.1, 12.2, 30]), jnp.array([0, 0, 10.0, 0, 0])
# Functions of the time, and their integrals from 0 to 24.
SHAPES = [
    (lambda t: jnp.abs(t - 12) < 0.1, 0.2),
    (lambda t: jnp.mod(t, 0.24) < 0.005, 0.5),
    (lambda t: jnp.sin(t) > 0.99, 8 * np.arccos(0.99)),
    (lambda t: jnp.exp(-((t - 9) ** 2) / 1e-4) > 0.5, 0.02 * np.log(2) ** 0.5),
    (lambda t: jnp.interp(t, KNOTS, TABLE), 1),
    (lambda t: TABLE[jnp.searchsorted(KNOTS, t)], 1),
    (lambda t: TABLE[(t / 5).astype(int)], 50),
    (lambda t: jnp.round(t / 7) + t // 11, 40.5 + 15),
    (lambda t: jax.nn.relu(1 - 100 * jnp.abs(t - 6)), 0.01),
    (lambda t: lax.cond(t > 3, lambda: jnp.heaviside(3.01 - t, 0.5), lambda: 0.0), 0.01),
]


@slow
def test_pulses_of_every_spelling_are_not_missed():
    shapes, areas = zip(*SHAPES, strict=True)
    model = model_of(lambda t, x, u, p: [shape(t) for shape in shapes], np.zeros(len(shapes)))
    assert_allclose(simulated(model, 24.0)[0], areas, rtol=1e-7)


@slow
def test_a_state_that_crosses_and_returns_within_one_fixed_step_is_seen():
    # The height 2 t - t² exceeds 0.9999 for 0.02, and the ramped input exceeds 3 for a quarter.
    def drift(t, x, u, p):
        return [x[1], -2.0, x[0] > 0.9999, u[0] > 3]

    inputs = jf.Inputs([0.0, 2.0], [[0.0], [4.0]], hold="linear")
    options = {"inputs": inputs, "integrator": jf.Integrator(substeps=1)}
    states = simulated(model_of(drift, [0, 2, 0, 0]), 2.0, **options)
    assert_allclose(states[0, 2:], [0.02, 0.5], rtol=1e-8)


def test_friction_sticks():
    model = model_of(lambda t, x, u, p: [x[1], 0.5 - jnp.sign(x[1])], [0, 1], 0.1)
    estimate = predicted(model, [1.0, 2.0, 5.0])
    assert_allclose(estimate.mean, [[0.75, 0.5], [1, 0], [1, 0]], atol=1e-12)
    # It stops at x₀ + v₀².
    assert_allclose(estimate.cov[-1], [[0.05, 0], [0, 0]], atol=1e-12)


@slow
def test_a_full_tank_overflows_until_its_inflow_falls():
    def rate(t, level, gain):
        return gain * (1 + jnp.cos(t / 2)) - jnp.sqrt(level)

    def level(gain):
        def drift(t, x, u, p):
            return jnp.where(x < 4, rate(t, x, p["gain"]), -jnp.sqrt(x))

        return simulated(model_of(drift, 3.0, params={"gain": gain}), [1.0, 5.0])[:, 0]

    def reference(gain):
        leaves = 2 * np.arccos(2 / gain[0] - 1)
        flow = solve_ivp(rate, (leaves, 5), [4.0], args=tuple(gain), rtol=1e-11, atol=1e-12)
        return np.array([4.0, flow.y[0, -1]])

    value, derivative = jax.jvp(level, (3.0,), (1.0,))
    assert_allclose(value, reference([3.0]), rtol=1e-6)
    assert_allclose(derivative, differences(reference, [3.0])[:, 0], rtol=1e-5, atol=1e-9)


@slow
def test_two_blocks_stick_and_slip_together():
    def drift(t, x, u, p, sign=jnp.sign):
        spring, between = x[2] - x[0], 0.3 * sign(x[1] - x[3])
        return [x[1], spring + 1.5 * sin(t) - 0.8 * sign(x[1]) - between, x[3], between - spring]

    # Very small Euler steps chatter about Filippov's solution.
    x, h, sin = [0.0] * 4, 1e-4, np.sin
    for k in range(100_000):
        rates = drift(k * h, x, None, None, lambda v: int(v > 0) - int(v < 0))
        x = [value + h * rate for value, rate in zip(x, rates, strict=True)]
    sin = jnp.sin
    assert_allclose(simulated(model_of(drift, np.zeros(4)), 10.0)[0], x, atol=1e-3)


@slow
def test_the_likelihood_has_the_right_gradient_through_saturation():
    def drift(t, x, u, p):
        return [x[1], jnp.clip(-p["k"] * x[0] - 0.1 * x[1], -1, 1) + jnp.sin(t)]

    model = model_of(drift, [1, 0], 0.3, diffusion=[[0.0], [0.1]], params={"k": 2.0})
    ts = np.arange(1, 30) * 0.5
    data = jf.Samples(ts, 2 * np.sin(ts)[:, None], t0=0.0)

    @jax.jit
    def both(k):
        return jax.jvp(
            lambda k: jf.EKF().log_likelihood(model.with_params(k=k), data), (k,), (1.0,)
        )

    assert_allclose(both(2.0)[1], differences(lambda k: both(k[0])[0], [2.0], 1e-4), rtol=1e-4)


@slow
def test_sigma_points_follow_stick_slip_motion():
    def drift(t, x, u, p):
        return [x[1], 1.5 * jnp.sin(t) - jnp.sin(x[0]) - 0.8 * jnp.sign(x[1])]

    model = model_of(drift, [0, 0], 0.3, diffusion=[[0.0], [0.1]])
    truth = jf.simulate(model, np.arange(1, 60) * 0.5, key=jax.random.key(1), runs=16, t0=0.0)
    estimate = jf.UKF().smooth(model, truth.data)
    errors = ((estimate.mean - truth.states) ** 2).mean(axis=(0, 1))
    assert_allclose(errors, np.diagonal(estimate.cov, 0, 2, 3).mean(axis=(0, 1)), rtol=0.25)


@slow
def test_noisy_paths_miss_no_pulse_of_drift_or_of_noise():
    def diffusion(t, x, u, p):
        return 10.0 * (jnp.abs(t - 7) < 0.05) * jnp.eye(1)

    model = model_of(lambda t, x, u, p: 100.0 * (t > 3) * (t < 3.02), 0.0, diffusion=diffusion)
    states = simulated(model, 8.0, runs=4000)
    assert_allclose([states.mean(), states.std()], [2, 10**0.5], atol=0.15)


@slow
def test_noise_that_jumps_with_the_state_follows_ito():
    """The path is a martingale, and stays longer on the quiet side."""
    diffusion = {"diffusion": lambda t, x, u, p: jnp.where(x > 0, 2.0, 1.0)[None]}
    states = simulated(model_of(lambda t, x, u, p: 0.0, 0.0, **diffusion), 1.0, runs=4000)
    assert_allclose([states.mean() / 3, (states > 0).mean()], [0, 1 / 3], atol=0.03)


@slow
def test_branches_need_not_be_defined_on_or_beyond_their_switch():
    def drift(t, x, u, p):
        drain = jnp.where(x[0] > 0, -jnp.sqrt(x[0]), 0.0)
        return [drain, jnp.where(t > 0, jnp.sin(t) / t, 1.0), 0.5 - jnp.floor(x[2])]

    # The last state climbs a staircase of rates, and slides on the edge at 1.
    estimate = predicted(model_of(drift, [1, 0, -2.3], 0.1), 5.0)
    assert_allclose(estimate.mean[0], [0, sici(5)[0], 1], atol=1e-6)


@pytest.mark.parametrize(
    ("drift", "options", "count"),
    [
        (lambda x, u: jnp.maximum(x, 1) + jnp.sign(2 - 2 * x) + jnp.abs(x), {}, 2),
        (lambda x, u: jnp.clip(x, -1, 1) + jnp.sign(x), {"switches": "jumps"}, 1),
        (lambda x, u: jnp.clip(x, -1, 1) + jnp.sign(x), {"switches": False}, 0),
        (lambda x, u: -0.1 * jnp.abs(x) * x, {}, 0),
        (lambda x, u: 1 - jnp.sqrt(2 * jnp.maximum(x, 0)), {}, 0),
        (lambda x, u: jnp.sign(x - 1) * jnp.sqrt(jnp.abs(1 - x)), {"switches": "jumps"}, 0),
        (lambda x, u: jnp.where(u[0] > 0, -x, x), {}, 0),
        (lambda x, u: jax.nn.leaky_relu(x - jnp.arange(12)).sum(), {}, 0),
    ],
)
def test_steps_stop_only_where_it_is_worth_it(drift, options, count):
    equations, _ = read_model(model_of(lambda t, x, u, p: drift(x, u), 1.0), 1)
    held = dataclasses.replace(equations, ramps=False)
    surfaces, *_ = between_switches(jf.Integrator(**options), held)
    assert len(surfaces.switches if surfaces else []) == count


@slow
def test_the_cramer_rao_bound_refuses_a_jump():
    relay = model_of(lambda t, x, u, p: -jnp.sign(x), 0.0, 1.0, diffusion=[[1.0]])
    with pytest.raises(ValueError, match="jumps at a switch"):
        jf.cramer_rao_bound(relay, [1.0], key=jax.random.key(0))


def test_a_controller_that_cannot_stop_warns():
    method = ekf(stepsize_controller=diffrax.PIDController(1e-6, 1e-9))
    with pytest.warns(UserWarning, match="do not stop there with the stepsize_controller PID"):
        jax.eval_shape(lambda: predicted(TWO_SPEEDS, 1.0, method).mean)
    with pytest.raises(ValueError, match='switches must be True, "jumps" or False'):
        jf.Integrator(switches="all")  # pyright: ignore[reportArgumentType]
