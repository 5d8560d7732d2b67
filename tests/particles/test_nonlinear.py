"""The particle and ensemble filters on nonlinear models, and on batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_system import each
from scipy import stats

import jaxfilter as jf
from jaxfilter.inference.particles.bootstrap import systematic

KEY, COUNT = jax.random.key(1), 10_000
PARTICLE, ENSEMBLE = jf.ParticleFilter(COUNT, key=KEY), jf.EnsembleFilter(COUNT, key=KEY)
both = each({"particle": PARTICLE, "ensemble": ENSEMBLE}, quick=["particle"])

# Unrelated small cases side by side, so that they share one compilation.
STATES = GROWTH, RUNAWAY, ROOT, HEADING, TANK, SQUARES, HIDDEN, LEVEL = range(8)
CASES = jf.Model(
    drift=lambda t, x, u, p: jnp.array(
        [0, u[0] * x[RUNAWAY] ** 2, jnp.sqrt(x[ROOT]), 0, u[1], x[HIDDEN] ** 2, 0, 0]
    ),
    diffusion=lambda t, x, u, p: jnp.zeros((8, 1)).at[GROWTH].set(p["volatility"] * x[GROWTH]),
    observe=lambda t, x, u, p: jnp.array([x[HEADING], x[HIDDEN], x[HIDDEN] ** 2]),
    noise_cov=lambda t, x, u, p: (
        jnp.diag(jnp.array([0.01, 0.2 + x[HIDDEN] ** 2, p["r"]]))
        + p["shared"] * jnp.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    ),
    prior=lambda p: jf.Gaussian(
        jnp.array([1, 1, p["root"], np.radians(179), 0, 0, 0, p["level"]]),
        np.diag([0, 0, 0, 0.01, 0, 0, 1, 1]),
    ),
    params={"volatility": 0.0, "root": 1.0, "r": 1.0, "shared": 0.0, "level": 0.0},
    state_angles=[HEADING],
    channel_angles=[0],
    state_bounds={LEVEL: (0, None)},
)


def run_cases(method, first=(np.nan,) * 3, signs=(-1, -1), throw=True, **params):
    """Two runs, reported at 0, 1 and 2. The tank's feed jumps at 0.25 and at 1."""
    ys = np.full((2, 3, 3), np.nan)
    ys[:, 0] = first
    inputs = jf.Inputs([0, 0.25, 1], [[[sign, feed] for feed in (1, 5, -100)] for sign in signs])
    data = jf.Samples([0, 1, 2], ys, inputs=inputs)
    return method.filter(CASES.with_params(**params), data, throw=throw)


@both
@pytest.mark.slow
def test_noise_that_multiplies_the_state_is_itos(method):
    estimate = run_cases(method, volatility=1.0)
    assert estimate.mean[:, 1, GROWTH].mean() == pytest.approx(1, abs=0.03)
    assert estimate.cov[:, 1, GROWTH, GROWTH].mean() == pytest.approx(np.e - 1, rel=0.2)


@both
def test_drifts_and_held_inputs_match_closed_forms(method):
    mean, t = run_cases(method).mean[0], np.arange(3)
    np.testing.assert_allclose(mean[:, RUNAWAY], 1 / (1 + t), rtol=2e-7)
    np.testing.assert_allclose(mean[:, ROOT], (1 + t / 2) ** 2, rtol=1e-10)
    np.testing.assert_allclose(mean[:, TANK], [0, 4, -96], rtol=0, atol=1e-11)
    np.testing.assert_allclose(mean[:, SQUARES], t, rtol=0.04)


@both
def test_angles_meet_the_short_way_round(method):
    estimate = run_cases(method, first=(np.radians(-179), np.nan, np.nan))
    np.testing.assert_allclose(np.degrees(np.abs(estimate.mean[..., HEADING])), 180, atol=0.2)
    np.testing.assert_allclose(estimate.cov[..., HEADING, HEADING], 0.005, rtol=0.05)
    np.testing.assert_allclose(np.degrees(estimate.innovation[:, 0, 0]), 2, atol=0.2)


@both
@pytest.mark.parametrize("level", [0.0, -10.0])
def test_points_are_moved_within_their_bounds_and_keep_a_variance(method, level):
    estimate = run_cases(method, level=level)
    np.testing.assert_allclose(estimate.mean[..., LEVEL], stats.norm.pdf(0), atol=0.02)
    np.testing.assert_allclose(estimate.cov[..., LEVEL, LEVEL], 0.5 - 0.5 / np.pi, rtol=0.1)


@both
def test_runs_draw_independent_noise(method):
    estimate = run_cases(method, volatility=1.0)
    assert abs(estimate.mean[0, 1, GROWTH] - estimate.mean[1, 1, GROWTH]) > 1e-4


@both
def test_one_bad_run_harms_no_other(method):
    with pytest.warns(jf.FilterWarning, match="1 of 2 runs failed"):
        mixed = run_cases(method, signs=(-1, 1))
    assert mixed.ok.tolist() == [True, False]
    assert mixed.failure_time[1] == pytest.approx(1, abs=1e-5)
    assert np.isnan(mixed.mean[1, -1]).all()
    np.testing.assert_array_equal(mixed.mean[0], run_cases(method).mean[0])


@both
def test_leaving_the_domain_gives_the_time_and_the_cause(method):
    estimate = run_cases(method, root=-1.0, throw=False)
    assert (estimate.status == jf.Status.NOT_FINITE).all()
    np.testing.assert_allclose(estimate.failure_time, 0, atol=1e-6)


def test_particles_match_quadrature_with_correlated_noise_that_depends_on_the_state():
    y, x = np.array([1.0, 1.5]), np.linspace(-7, 7, 701)
    covs = [[[0.2 + point**2, 0.3], [0.3, 1]] for point in x]
    densities = [
        stats.multivariate_normal([point, point**2], cov).pdf(y)
        for point, cov in zip(x, covs, strict=True)
    ]
    mass = densities * stats.norm.pdf(x) * (x[1] - x[0])
    estimate = run_cases(PARTICLE, first=(np.nan, *y), shared=0.3)
    np.testing.assert_allclose(estimate.mean[:, 0, HIDDEN], mass @ x / mass.sum(), atol=0.03)
    np.testing.assert_allclose(estimate.log_likelihood, np.log(mass.sum()), atol=0.03)


def test_particles_refuse_a_nonlinear_sensor_without_noise():
    with pytest.warns(jf.FilterWarning, match="no particle can explain"):
        run_cases(PARTICLE, first=(np.nan, np.nan, 1.0), r=0.0)


@pytest.mark.slow
def test_particles_reach_the_optimal_error_on_the_cubic_sensor():
    runs, rng = 200, np.random.default_rng(0)
    decay, step_sd = np.exp(-0.05), np.sqrt(1 - np.exp(-0.1))
    grid = np.linspace(-6, 6, 601)
    transition = stats.norm.pdf(grid, decay * grid[:, None], step_sd)
    x, density = rng.normal(0.1, 1, runs), stats.norm.pdf(grid, 0.1, 1)
    history = []
    for _ in range(100):
        x = decay * x + step_sd * rng.normal(size=runs)
        y = x**3 + rng.normal(size=runs)
        density = density @ transition * np.exp(-((y[:, None] - grid**3) ** 2) / 2)
        density /= density.sum(axis=1, keepdims=True)
        history.append((x, y, density @ grid))
    states, ys, optimal = np.transpose(history, (1, 2, 0))
    data = jf.Samples(0.1 * np.arange(1, 101), ys[..., None], t0=0)
    estimate = jf.ParticleFilter(500, key=KEY).filter(jf.systems.cubic_sensor(), data, throw=False)

    def distance(a, b):
        return np.sqrt(np.mean((a - b) ** 2))

    assert distance(estimate.mean[..., 0], states) == pytest.approx(0.422, abs=0.015)
    assert distance(estimate.mean[..., 0], states) < 1.01 * distance(optimal, states)
    assert distance(estimate.mean[..., 0], optimal) < 0.04


def test_a_small_inflated_ensemble_solves_the_ill_conditioned_update_in_every_run():
    """With δ = 1e-8 the exact covariance differs from this limit by less than 1e-8."""
    delta, inflation = 1e-8, 2.0
    model = jf.Model(
        drift=lambda t, x, u, p: 0 * x,
        observe=lambda t, x, u, p: np.array([[1, 1, 1], [1, 1, 1 + delta]]) @ x,
        noise_cov=delta**2 * np.eye(2),
        prior=jf.Gaussian(np.zeros(3), np.eye(3) / inflation**2),
    )
    data = jf.Samples([0, 1], np.tile([[0, 0], [np.nan, np.nan]], (3, 1, 1)))
    cov = jf.EnsembleFilter(6, key=KEY, inflation=inflation).filter(model, data).cov
    limit = np.array([[5, -3, -2], [-3, 5, -2], [-2, -2, 4]]) / 8
    np.testing.assert_allclose(cov, np.broadcast_to(limit, cov.shape), atol=1e-6)


@settings(max_examples=50)
@given(
    st.lists(st.sampled_from([0, 1e-30, 0.1, 1 / 3, 1, 50]), min_size=8, max_size=8).filter(any),
    st.sampled_from([0, 0.3, 1 - 2**-24]),
)
def test_resampling_gives_each_particle_its_share_to_within_one(weights, offset):
    weights = np.array(weights, np.float32)
    children = np.bincount(jax.jit(systematic)(weights, np.float32(offset)), minlength=8)
    assert len(children) == 8
    assert (np.abs(children - 8 * weights / weights.sum()) <= 1 + 1e-5).all()
    assert not children[weights == 0].any()
