import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
import scipy.stats

import jaxfilter as jf

KEY, RUNS = jax.random.key(0), 40_000
TS = np.array([0.0, 0.4, 0.4, 3.0])
PARAMS = {
    "A": np.array([[-0.5, 1.0], [-0.8, -0.2]]),
    "G": np.array([[0.4, 0.0], [0.1, 0.6]]),
    "R": np.array([[0.3, 0.1], [0.1, 0.2]]),
    "m0": np.array([1.0, -0.5]),
    "P0": np.array([[0.5, 0.1], [0.1, 0.8]]),
}
LINEAR = jf.Model(
    drift=lambda t, x, u, p: p["A"] @ x,
    diffusion=lambda t, x, u, p: p["G"],
    observe=lambda t, x, u, p: x,
    noise_cov=lambda t, x, u, p: p["R"],
    prior=lambda p: jf.Gaussian(p["m0"], p["P0"]),
    params=PARAMS,
)


def scalar(drift, diffusion=None, **params):
    return jf.Model(
        drift=lambda t, x, u, p: drift(x, p),
        diffusion=diffusion and (lambda t, x, u, p: diffusion(x, p)[:, None]),
        observe=lambda t, x, u, p: x,
        noise_cov=0.0,
        prior=lambda p: jf.Gaussian(p["x0"], p["v0"]),
        params={"x0": 1.0, "v0": 0.0} | params,
    )


def assert_drawn_from(samples, mean, cov):
    samples, sd = np.asarray(samples), np.sqrt(np.diag(cov))
    error = 4 / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - mean) <= error * sd + 1e-6 * np.abs(mean)).all()
    assert (np.abs(np.cov(samples.T) - cov) <= 1.5 * error * np.outer(sd, sd) + 1e-28).all()


def exact_moments(p, t):
    eye = np.eye(2)
    rates = np.zeros((5, 5))
    rates[:4, :4] = np.kron(p["A"], eye) + np.kron(eye, p["A"])
    rates[:4, 4] = (p["G"] @ p["G"].T).ravel()
    cov = scipy.linalg.expm(rates * t) @ np.append(p["P0"], 1)
    return scipy.linalg.expm(p["A"] * t) @ p["m0"], cov[:4].reshape(2, 2)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"A": np.array([[-60.0, 0.0], [1.0, -0.1]])},
        {"A": np.array([[0.0, 8.0], [-8.0, 0.0]])},
        {"P0": np.ones((2, 2)), "R": np.zeros((2, 2))},
        {"A": np.eye(2, k=1), "G": np.diag([0.0, 1.0]), "P0": np.zeros((2, 2))},
    ],
    ids=["plain", "stiff", "oscillating", "singular", "integrator"],
)
def test_a_linear_model_has_its_exact_moments(changes):
    p = PARAMS | changes
    truth = jf.simulate(LINEAR.with_params(**p), TS, key=KEY, runs=RUNS)
    assert truth.ok.all() and np.isnan(truth.failure_time).all()
    states, noise = np.asarray(truth.states), np.asarray(truth.data.ys - truth.states)
    for index, t in enumerate(TS):
        assert_drawn_from(states[:, index], *exact_moments(p, t))
    np.testing.assert_array_equal(states[:, 1], states[:, 2])
    assert_drawn_from(noise.reshape(RUNS, -1), np.zeros(8), np.kron(np.eye(4), p["R"]))


@pytest.mark.parametrize(("size", "pace"), [(1e9, 1), (1e-9, 1), (1, 1e9), (1, 1e-9)])
def test_units_change_no_run(size, pace):
    p, unit = PARAMS, np.array([size, 1.0])
    scaled = LINEAR.with_params(
        A=p["A"] * unit[:, None] / unit / pace,
        G=p["G"] * unit[:, None] / np.sqrt(pace),
        R=p["R"] * np.outer(unit, unit),
        m0=p["m0"] * unit,
        P0=p["P0"] * np.outer(unit, unit),
    )
    ours = jf.simulate(scaled, TS * pace, key=KEY, runs=RUNS).data.ys / unit
    expected = jf.simulate(LINEAR, TS, key=KEY, runs=RUNS).data.ys
    # A rounding that changes the number of a run's steps changes its noise.
    assert np.isclose(ours, expected, atol=1e-8).all(axis=(1, 2)).mean() > 0.999


def test_a_run_depends_only_on_the_key_and_its_number():
    batch, alone = jf.simulate(LINEAR, TS, key=KEY, runs=RUNS), jf.simulate(LINEAR, TS, key=KEY)
    assert alone.states.shape == (4, 2) and alone.status.shape == ()
    np.testing.assert_allclose(alone.states, batch.states[0], rtol=1e-12)
    np.testing.assert_allclose(alone.data.ys, batch.data.ys[0], rtol=1e-12)
    np.testing.assert_array_equal(
        jf.simulate(LINEAR, TS, key=jax.random.PRNGKey(0)).states, alone.states
    )
    assert not np.isclose(jf.simulate(LINEAR, TS, key=jax.random.key(1)).states, alone.states).any()


def test_noise_that_depends_on_the_state_is_read_as_ito():
    model = scalar(lambda x, p: 0 * x, lambda x, p: x)
    ends = np.asarray(jf.simulate(model, [1.0], t0=0.0, key=KEY, runs=RUNS).states).ravel()
    assert ends.mean() == pytest.approx(1, abs=0.025)
    assert ends.var() == pytest.approx(np.e - 1, rel=0.15)
    assert scipy.stats.kstest(np.log(ends) + 0.5, "norm").pvalue > 0.01


@pytest.mark.slow
def test_square_root_noise_has_the_exact_law_even_at_zero():
    model = scalar(lambda x, p: p["a"] - x, lambda x, p: jnp.sqrt(jnp.maximum(x, 0)), a=1.0)
    for a in (1.0, 0.3):
        truth = jf.simulate(model.with_params(a=a), [1.0], t0=0.0, key=KEY, runs=3000)
        scale = (1 - np.exp(-1)) / 4
        law = scipy.stats.ncx2(4 * a, np.exp(-1) / scale, scale=scale)
        assert truth.ok.all() and scipy.stats.kstest(np.ravel(truth.states), law.cdf).pvalue > 0.01


@pytest.mark.slow
def test_long_gaps_keep_a_nonlinear_models_stationary_law():
    model = scalar(lambda x, p: -(x**3), lambda x, p: jnp.ones(1))
    states = jf.simulate(model, 5.0 * np.arange(2, 12), t0=0.0, key=KEY, runs=10_000).states
    exact = np.sqrt(2) * scipy.special.gamma(0.75) / scipy.special.gamma(0.25)
    assert np.mean(np.square(states)) == pytest.approx(exact, rel=0.012)


RELAY = scalar(lambda x, p: -jnp.sign(x), lambda x, p: jnp.ones(1))


@pytest.mark.slow
@pytest.mark.parametrize(("x0", "t"), [(0.0, 10.0), (1.5, 3.0)])
def test_a_drift_that_jumps_keeps_its_law(x0, t):
    def cdf(y):
        """That of |x|, a Brownian motion with drift -1 that is reflected at zero."""
        free = scipy.stats.norm(x0 - t, np.sqrt(t))
        return free.cdf(y) - np.exp(-2 * y) * free.cdf(-y)

    truth = jf.simulate(RELAY.with_params(x0=x0), [t], t0=0.0, key=KEY, runs=RUNS)
    ends = np.abs(np.ravel(truth.states))
    assert scipy.stats.kstest(ends, cdf).statistic < 0.012
    exact = scipy.integrate.quad(lambda y: 2 * y * (1 - cdf(y)), 0, 30)[0]
    assert np.mean(ends**2) == pytest.approx(exact, rel=0.035)


FORCED = jf.Model(
    drift=lambda t, x, u, p: jnp.array([u[0] - p["k"] * x[0], p["turn"]]),
    diffusion=lambda t, x, u, p: jnp.array([[p["q"] * u[1]], [0.0]]),
    observe=lambda t, x, u, p: x,
    noise_cov=np.diag([0.04, 1.0]),
    prior=jf.Gaussian([0.0, 3.0], np.zeros((2, 2))),
    params={"k": 2.0, "q": 0.5, "turn": 1.0},
    state_angles=[1],
    channel_angles=[1],
)
STEPS = np.array([0.0, 0.3, 1.0, 1.7]), np.array([[1.0, 0.0], [-2.0, 0.0], [3.0, 0.0], [0.5, 1.0]])


def forced_mean(t, k=2.0):
    begin, end = np.minimum(STEPS[0], t), np.minimum(np.append(STEPS[0][1:], np.inf), t)
    return STEPS[1][:, 0] @ (np.exp(k * (end - t)) - np.exp(k * (begin - t))) / k


def test_held_inputs_jump_where_they_should_and_angles_wrap():
    truth = jf.simulate(FORCED, [1.0, 2.0], t0=0.0, key=KEY, runs=RUNS, inputs=jf.Inputs(*STEPS))
    states = np.asarray(truth.states)
    np.testing.assert_allclose(states[:, 0, 0], forced_mean(1.0), rtol=2e-7)
    variance = 0.25 * (1 - np.exp(-4 * 0.3)) / 4
    assert_drawn_from(states[:, 1, :1], forced_mean(2.0), np.array([[variance]]))
    np.testing.assert_allclose(states[0, :, 1], np.array([4, 5]) - 2 * np.pi, rtol=1e-12)
    assert 3.1 < np.abs(truth.data.ys[..., 1]).max() <= np.pi
    assert truth.data.t0 == 0 and truth.data.inputs.us.shape == (4, 2)


@pytest.mark.slow
def test_jit_vmap_and_grad_see_the_same_runs():
    def ends(k, ts):
        model, inputs = FORCED.with_params(k=k), jf.Inputs(*STEPS)
        return (
            jf.simulate(model, ts, t0=0.0, key=KEY, runs=3, inputs=inputs).data.ys[:, -1, 0].sum()
        )

    ts, ks = np.array([1.0, 2.0]), jnp.array([2.0 - 1e-6, 2.0, 2.0 + 1e-6])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(ends), (0, None)))(ks, ts)
    eager = jf.simulate(FORCED, ts, t0=0.0, key=KEY, runs=RUNS, inputs=jf.Inputs(*STEPS))
    assert values[1] == pytest.approx(float(eager.data.ys[:3, -1, 0].sum()), rel=1e-9)
    assert gradients[1] == pytest.approx(float(values[2] - values[0]) / 2e-6, rel=1e-7)


def test_a_signal_holds_the_integrals_of_the_sensor():
    model, inputs = FORCED.with_params(q=0.0), jf.Inputs(*STEPS)
    data = jf.simulate(
        model, [0.5, 2.0], t0=0.0, key=KEY, runs=RUNS, inputs=inputs, signal=True
    ).data
    assert isinstance(data, jf.Signal)
    areas = [
        scipy.integrate.quad(forced_mean, a, b, points=STEPS[0])[0] for a, b in ((0, 0.5), (0.5, 2))
    ]
    widths = np.array([0.5, 1.5])
    assert_drawn_from(np.asarray(data.ys)[..., 0] * widths, areas, np.diag(0.04 * widths))


BLOWING_UP = scalar(lambda x, p: x**2 + jnp.sqrt(x + 50) * p["root"], x0=0.0, v0=1.0, root=0.0)


def test_a_run_that_blows_up_harms_no_other():
    with pytest.warns(jf.FilterWarning, match=r"\d+ of 100 simulated runs failed"):
        truth = jf.simulate(BLOWING_UP, [0.0, 1.0, 2.0], key=KEY, runs=100)
    start = np.asarray(truth.states[:, :1, 0])
    exact = np.where(start * truth.ts < 1, start / (1 - start * truth.ts), np.nan)
    np.testing.assert_allclose(truth.states[..., 0], exact, rtol=1e-4)
    failed = start[:, 0] > 0.5
    np.testing.assert_array_equal(truth.ok, ~failed)
    np.testing.assert_allclose(truth.failure_time[failed], 1 / start[failed, 0], rtol=1e-5)
    assert np.isnan(truth.data.ys[failed, -1]).all()


def test_a_single_run_that_fails_raises_with_the_time_and_the_cause():
    with pytest.raises(jf.FilterError, match=r"simulation failed at t = 0: .*noise_cov is not"):
        jf.simulate(LINEAR.with_params(R=np.array([[1.0, 2.0], [2.0, 1.0]])), TS, key=KEY)
    stiff, explicit = LINEAR.with_params(A=-1e7 * np.eye(2)), jf.Integrator(stiff=False)
    with pytest.raises(jf.FilterError, match=r"stiff.*Kvaerno5"):
        jf.simulate(stiff, TS, key=KEY, integrator=explicit)
    truth = jf.simulate(stiff, TS, key=KEY, integrator=explicit, throw=False)
    assert truth.status == jf.Status.TOO_MANY_STEPS and 0 < truth.failure_time < 0.4


def test_an_implicit_solver_takes_robertsons_kinetics():
    def rates(t, x, *_):
        slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-slow, slow - fast, fast]

    prior, ts = jf.Gaussian([1, 0, 0], np.zeros((3, 3))), [1.0, 1e2, 1e4]
    model = jf.Model(drift=rates, observe=lambda t, x, u, p: x[0], noise_cov=1.0, prior=prior)
    integrator = jf.Integrator(solver=diffrax.Kvaerno5())
    ours = jf.simulate(model, ts, t0=0.0, key=KEY, integrator=integrator).states
    exact = scipy.integrate.solve_ivp(
        rates, (0, 1e4), [1, 0, 0], "Radau", ts, rtol=1e-9, atol=1e-14
    )
    np.testing.assert_allclose(ours, exact.y.T, rtol=1e-6)


@pytest.mark.slow
def test_float32_with_clock_times_gives_the_runs_of_float64():
    ts = np.arange(4.0) / 8
    expected = np.asarray(jf.simulate(LINEAR, ts, key=KEY, runs=RUNS).states)
    with jax.enable_x64(False):
        truth = jf.simulate(LINEAR.replace(params=PARAMS), ts + 1.7e9, key=KEY, runs=500)
        ours = np.asarray(truth.states)
    assert ours.dtype == np.float32
    assert np.isclose(ours, expected[:500], atol=1e-4).all(axis=(1, 2)).mean() > 0.99


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"runs": 0}, ValueError, "runs must lie between 1"),
        ({"runs": 1e3}, TypeError, "whole number"),
        ({"key": 0}, TypeError, r"jax.random.key\(0\)"),
        ({"key": jax.random.split(KEY)}, TypeError, "one JAX key"),
        ({"ts": [1.0, 0.0]}, ValueError, "non-decreasing"),
        ({"ts": [1.0], "signal": True}, ValueError, "at least two times"),
        ({"inputs": jf.Inputs([0.0], np.ones((3, 1, 1)))}, ValueError, "runs must be 3"),
        ({"integrator": diffrax.Tsit5()}, TypeError, r"Integrator\(solver"),
        ({"integrator": jf.Integrator(solver=diffrax.Heun())}, ValueError, "order 4 or more"),
        (
            {"integrator": jf.Integrator(solver=diffrax.ShARK(), substeps=1)},
            ValueError,
            "takes an ODE solver",
        ),
        ({"model": LINEAR.with_params(P0=-np.eye(2))}, ValueError, "covariance"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        jf.simulate(**({"model": LINEAR, "ts": TS, "key": KEY} | options))
