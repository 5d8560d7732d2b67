"""The particle and ensemble filters against the Kalman filter, within their sampling error."""

import dataclasses
import warnings

import diffrax
import jax
import nonlinear_system
import numpy as np
import pytest
import reference
from linear_system import PARAMS, PLAIN, TS, YS, each

import jaxfilter as jf

KEY, COUNT = jax.random.key(0), 20_000
PARTICLE, ENSEMBLE = jf.ParticleFilter(COUNT, key=KEY), jf.EnsembleFilter(COUNT, key=KEY)
both = each({"particle": PARTICLE, "ensemble": ENSEMBLE})
ZERO = np.zeros((2, 2))
# Samples that every model below finds plausible, so that the particles stay diverse.
NEAR = reference.kalman(PARAMS, TS, YS * np.nan).mean @ PARAMS["C"].T + 0.3 * YS
ONE_SENSOR = np.where([True, False], NEAR, np.nan)


def run(method, ts=TS, ys=NEAR, t0=0.0, **changes):
    return method.filter(PLAIN.with_params(**changes), jf.Samples(ts, ys, t0=t0))


def assert_near_kalman(estimate, ts=TS, ys=NEAR, t0=0.0, tol=0.06, **changes):
    """Errors are measured in standard deviations."""
    exact = reference.kalman(PARAMS | changes, ts, ys, t0)
    sd = np.sqrt(np.abs(np.diagonal(exact.cov, axis1=1, axis2=2))) + 1e-4
    np.testing.assert_allclose((estimate.mean - exact.mean) / sd, 0, atol=tol)
    np.testing.assert_allclose(
        (estimate.cov - exact.cov) / sd[:, None] / sd[..., None], 0, atol=tol
    )
    np.testing.assert_allclose(estimate.log_likelihood, exact.log_likelihood, atol=2 * tol)
    return exact


CASES = {
    "plain": {},
    "a missing sensor, with correlated noise": {"ys": ONE_SENSOR},
    "a missing first sensor": {"ys": np.where([False, True], NEAR, np.nan)},
    "missing samples": {"ys": np.where(np.arange(6)[:, None] % 2, NEAR, np.nan)},
    "an early prior": {"t0": -5.0, "A": ZERO, "b": np.zeros(2), "ys": NEAR * np.nan},
    "repeated times": {"ts": np.array([0, 0, 0.4, 0.4, 0.4, 1])},
    "samples far apart": {"ts": 15 * TS},
    "a fast state": {"A": np.diag([-60.0, -0.2]), "G": np.diag([5, 0.5]), "b": np.zeros(2)},
    "a known start": {"P0": ZERO},
    "a singular prior": {"P0": np.ones((2, 2))},
    "no diffusion": {"G": ZERO},
    "nothing random": {"G": ZERO, "P0": ZERO},
    "exact sensors": {"R": ZERO},
    "one exact sensor": {"R": np.diag([0.3, 0.0])},
    "singular noise": {"R": 0.25 * np.ones((2, 2))},
}


@both
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_agrees_with_the_kalman_filter(method, case):
    assert_near_kalman(run(method, **case), **case)


@both
def test_innovations_are_those_of_the_kalman_filter(method):
    estimate = run(method)
    exact = assert_near_kalman(estimate)
    np.testing.assert_allclose(estimate.innovation_cov, exact.innovation_cov, atol=0.03)
    np.testing.assert_allclose(estimate.observation_mean + estimate.innovation, NEAR, 1e-12)
    roots = np.linalg.cholesky(estimate.innovation_cov)
    whitened = np.linalg.solve(roots, np.asarray(estimate.innovation)[..., None])[..., 0]
    np.testing.assert_allclose(estimate.standardised_innovation, whitened, rtol=1e-12, atol=1e-12)


@pytest.mark.slow
@both
def test_errors_over_keys_are_unbiased_and_as_small_as_the_count_promises(method):
    exact = reference.kalman(PARAMS, TS, NEAR)
    methods = [type(method)(COUNT, key=jax.random.key(seed)) for seed in range(16)]
    errors = np.array([run(method).mean - exact.mean for method in methods])
    errors /= np.sqrt(np.diagonal(exact.cov, axis1=1, axis2=2) / COUNT)
    assert 0.3 < errors.std() < 2.5
    assert np.abs(errors.mean(axis=0)).max() < 1.5


def test_an_ensemble_is_exact_without_diffusion():
    assert_near_kalman(run(ENSEMBLE, G=ZERO), G=ZERO, tol=1e-6)


@both
@pytest.mark.parametrize(("state", "time"), [(1e9, 1), (1e-9, 1), (1, 1e9), (1, 1e-9)])
def test_units_do_not_matter(method, state, time):
    factors = {"A": 1 / time, "b": state / time, "G": state / time**0.5, "C": 1 / state}
    factors |= {"m0": state, "P0": state**2}
    scaled = run(method, ts=TS * time, **{k: PARAMS[k] * factor for k, factor in factors.items()})
    plain = run(method)
    np.testing.assert_allclose(scaled.mean / state, plain.mean, rtol=0, atol=1e-12)
    np.testing.assert_allclose(scaled.cov / state**2, plain.cov, rtol=0, atol=1e-12)
    np.testing.assert_allclose(scaled.log_likelihood, plain.log_likelihood, rtol=0, atol=1e-12)


@both
def test_integers_are_floats(method):
    whole = {"ts": np.arange(6), "ys": np.ones((6, 2), int), "m0": [0, 1]}
    floats = {name: np.asarray(value, float) for name, value in whole.items()}
    np.testing.assert_array_equal(run(method, **whole).mean, run(method, **floats).mean)


@both
def test_an_exact_sample_may_be_repeated_but_not_contradicted(method):
    ys = np.full((6, 2), np.nan)
    ys[:2] = [0.0, 0.0]
    estimate = run(method, ts=np.zeros(6), ys=ys, R=ZERO)
    assert estimate.log_likelihood_terms[1] == 0
    np.testing.assert_allclose(estimate.mean, 0, atol=1e-12)
    ys[1] = [0.1, 0.0]
    with pytest.raises(jf.FilterError, match="contradicts"):
        run(method, ts=np.zeros(6), ys=ys, R=ZERO)


def test_effective_sample_size_matches_its_closed_form():
    variance, noise = 0.5, 0.02
    ys = np.full((6, 2), np.nan)
    ys[0, 0] = PARAMS["m0"][0]
    sizes = run(PARTICLE, ys=ys, C=np.eye(2), R=noise * np.eye(2)).effective_sample_size
    share = np.sqrt(noise * (noise + 2 * variance)) / (noise + variance)
    assert sizes[0] == pytest.approx(share * COUNT, rel=0.03)
    np.testing.assert_allclose(sizes[1:], COUNT)
    with pytest.raises(AttributeError, match="Only a ParticleFilter"):
        _ = run(ENSEMBLE).effective_sample_size


def test_collapsed_weights_give_a_warning():
    with pytest.warns(jf.FilterWarning, match="nearly all the weight at t = 0,"):
        run(PARTICLE, R=1e-10 * np.eye(2))


@pytest.mark.slow
def test_collapsed_weights_on_line_give_one_warning():
    with pytest.warns(jf.FilterWarning, match="nearly all the weight at t = 0,"):
        state = PARTICLE.start(PLAIN).update([1e4, 1e4])
    with warnings.catch_warnings(action="error"):
        state.predict(0.1)


@pytest.mark.slow
@both
def test_on_line_equals_the_whole_record_across_a_restart(method, tmp_path):
    ys = np.where([[True, True]] * 3 + [[False, False]] + [[True, False]] * 2, YS, np.nan)
    whole, state = run(method, ys=ys), method.start(PLAIN)
    for index, (t, y) in enumerate(zip(TS, ys, strict=True)):
        state = state.predict(t).update(y)
        np.testing.assert_allclose(state.mean, whole.mean[index], atol=1e-9)
        np.testing.assert_allclose(state.cov, whole.cov[index], atol=1e-9)
        state.save(tmp_path / "state.npz")
        other_key = type(method)(COUNT, key=jax.random.key(index + 1))
        state = other_key.restore(PLAIN, tmp_path / "state.npz")
    np.testing.assert_allclose(state.log_likelihood, whole.log_likelihood, atol=1e-9)


@jax.jit
@jax.value_and_grad
def with_gradient(params, method, ys):
    return method.log_likelihood(PLAIN.with_params(**params), jf.Samples(TS, ys, t0=0.0))


SMOOTH = jf.EnsembleFilter(COUNT, key=KEY, integrator=jf.Integrator(substeps=2))


@pytest.mark.slow
@each({"particle": PARTICLE, "ensemble": SMOOTH})
@pytest.mark.parametrize(
    ("ys", "changes"),
    [(YS, {}), (ONE_SENSOR, {}), (NEAR, {"R": ZERO}), (NEAR, {"P0": ZERO}), (NEAR, {"G": ZERO})],
    ids=["plain", "a missing sensor", "exact sensors", "a known start", "no diffusion"],
)
def test_gradients_are_finite_and_tend_to_the_kalman_filters(method, ys, changes):
    params = PARAMS | changes
    keys = jax.random.split(KEY, 6 if method is PARTICLE else 1)
    gradients = [with_gradient(params, dataclasses.replace(method, key=key), ys)[1] for key in keys]
    assert all(np.isfinite(part).all() for part in jax.tree.leaves(gradients))
    for name in ("A", "b", "G", "C", "m0"):
        exact = reference.central_differences(
            lambda value, name=name: (
                reference.kalman(params | {name: value}, TS, ys).log_likelihood
            ),
            params[name],
        )
        average = np.mean([each[name] for each in gradients], axis=0)
        np.testing.assert_allclose(average, exact, atol=0.1 + 0.05 * abs(exact).max())


@pytest.mark.slow
def test_the_gradient_passes_through_resampling():
    """Without the weights' derivatives, which resampling must carry, it would be biased."""
    case, ts, ys = nonlinear_system.CASES["Kalman"], TS[:4] / 3, np.array([0.8, 0.6, 0.9, 0.4])
    steps = jf.Integrator(diffrax.Euler(), substeps=8)
    method = jf.ParticleFilter(COUNT, key=KEY, resample_below=1, integrator=steps)

    def ours(v):
        return method.log_likelihood(case.model().with_params(v=v), jf.Samples(ts, ys))

    point = nonlinear_system.POINT
    exact = reference.central_differences(lambda v: case.expected(ts, ys, v).log_likelihood, point)
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(point), exact, rtol=0.02, atol=0.06)


@pytest.mark.slow
def test_with_fixed_steps_an_ensembles_gradient_is_that_of_its_own_likelihood():
    differences = reference.central_differences(
        lambda A: with_gradient(PARAMS | {"A": A}, SMOOTH, YS)[0], PARAMS["A"]
    )
    np.testing.assert_allclose(with_gradient(PARAMS, SMOOTH, YS)[1]["A"], differences, rtol=1e-6)


@pytest.mark.slow
@both
def test_single_precision_with_clock_times(method):
    ts = np.arange(6.0)
    with jax.enable_x64(False):
        model = PLAIN.replace(params=PARAMS)
        early, late = (method.filter(model, jf.Samples(ts + t0, NEAR)) for t0 in (0, 1.7e9))
    assert early.mean.dtype == np.float32
    assert_near_kalman(early, ts=ts)
    np.testing.assert_array_equal(late.mean, early.mean)


@both
def test_what_cannot_be_done_is_refused(method):
    with pytest.raises(ValueError, match="cannot take a Signal"):
        method.filter(PLAIN, jf.Signal(TS, YS))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (jf.ParticleFilter, {"particles": 1}, "particles must be an integer"),
        (jf.ParticleFilter, {"particles": 1e3}, "particles must be an integer"),
        (jf.ParticleFilter, {"resample_below": 500}, "a share of the particles"),
        (jf.ParticleFilter, {"key": 0}, "must be a random key"),
        (jf.EnsembleFilter, {"key": jax.random.split(KEY)}, "a single key"),
        (jf.EnsembleFilter, {"members": 0}, "members must be an integer"),
        (jf.EnsembleFilter, {"inflation": 0.02}, "at least 1"),
        (jf.EnsembleFilter, {"integrator": "Tsit5"}, "must be a jaxfilter.Integrator"),
    ],
)
def test_bad_options_are_named(kind, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kind(**({"key": KEY} | options))
