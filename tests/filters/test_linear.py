"""On a linear model every filter is the Kalman filter, whatever the record or the units."""

import functools
import itertools

import jax
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_system import PARAMS, TS, YS, assert_matches, every_filter, every_filter_of

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

ZERO = np.zeros((2, 2))
EXACT_KNOWLEDGE = {
    "R = 0": {"R": ZERO},
    "P0 = 0": {"P0": ZERO},
    "no diffusion": {"G": ZERO},
    "singular P": {"P0": np.ones((2, 2)), "G": ZERO},
    "no uncertainty at all": {"P0": ZERO, "G": ZERO},
    "one noise for both sensors": {"R": np.ones((2, 2))},
}


def random_problem(seed):
    rng = np.random.default_rng(seed)
    p = {name: rng.normal(size=value.shape) for name, value in PARAMS.items()}
    p |= {name: p[name] @ p[name].T + 0.05 * np.eye(2) for name in ("R", "P0")}
    ys = np.where(rng.random(YS.shape) < 0.2, np.nan, rng.normal(size=YS.shape))
    return p, np.cumsum(rng.uniform(0, 0.5, len(TS))), ys


def run(method, model, p=(), ts=TS, ys=YS, t0=None):
    return method.filter(model.with_params(**dict(p)), jf.Samples(ts, ys, t0=t0))


@every_filter
def test_irregular_times(method, model):
    estimate, expected = run(method, model), reference.kalman(PARAMS, TS, YS)
    assert_matches(estimate, expected)
    np.testing.assert_allclose(estimate.innovation_cov, expected.innovation_cov, atol=1e-6)
    np.testing.assert_allclose(estimate.innovation + estimate.observation_mean, YS, rtol=1e-12)
    np.testing.assert_allclose(
        estimate.log_likelihood_terms.sum(), estimate.log_likelihood, rtol=1e-12
    )
    np.testing.assert_array_equal(estimate.ts, TS)
    assert estimate.ok


@every_filter
def test_a_missing_value_leaves_the_other_sensor(method, model):
    ys = YS * [1, np.nan]
    alone = PARAMS | {"C": PARAMS["C"][:1], "R": PARAMS["R"][:1, :1]}
    estimate = run(method, model, ys=ys)
    assert_matches(estimate, reference.kalman(alone, TS, ys[:, :1]))
    np.testing.assert_array_equal(np.isnan(estimate.innovation), np.isnan(ys))


@every_filter
def test_the_prior_sits_at_t0(method, model):
    estimate = run(method, model, {"A": ZERO, "G": 3**0.5 * np.eye(2)}, TS + 5, YS * np.nan, 0.0)
    np.testing.assert_allclose(estimate.cov[0], PARAMS["P0"] + 5 * 3 * np.eye(2), rtol=1e-12)
    assert estimate.log_likelihood == 0


@every_filter
def test_integers_and_repeated_times(method, model):
    ts, ys = np.array([0, 1, 1, 1, 2, 2]), np.arange(12).reshape(6, 2) % 3
    expected = reference.kalman(PARAMS | {"m0": [0, 1]}, ts, ys.astype(float))
    assert_matches(run(method, model, {"m0": [0, 1]}, ts, ys), expected)


@every_filter
@pytest.mark.parametrize("change", EXACT_KNOWLEDGE.values(), ids=EXACT_KNOWLEDGE)
def test_exact_knowledge(method, model, change):
    assert_matches(run(method, model, change), reference.kalman(PARAMS | change, TS, YS))


@every_filter
@pytest.mark.parametrize(
    ("units", "time"),
    list(itertools.product([(1, 1), (1e9, 1e9), (1e-9, 1e-9), (1e9, 1e-9)], [1, 1e9, 1e-9]))[1:],
)
def test_units(method, model, time, units):
    D, p = np.diag(units), PARAMS
    scaled = {
        "A": D @ p["A"] @ np.linalg.inv(D) / time,
        "b": D @ p["b"] / time,
        "G": D @ p["G"] / time**0.5,
        "C": p["C"] @ np.linalg.inv(D),
        "m0": D @ p["m0"],
        "P0": D @ p["P0"] @ D,
    }
    estimate, plain = run(method, model, scaled, TS * time), run(method, model)
    exact = reference.kalman(PARAMS, TS, YS)
    np.testing.assert_allclose(estimate.mean / np.array(units), exact.mean, atol=1e-6)
    np.testing.assert_allclose(estimate.mean / np.array(units), plain.mean, rtol=1e-11)
    np.testing.assert_allclose(estimate.cov / np.outer(units, units), plain.cov, rtol=1e-11)
    np.testing.assert_allclose(estimate.log_likelihood, plain.log_likelihood, rtol=1e-11)


@every_filter
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
def test_random_models(method, model, seed):
    p, ts, ys = random_problem(seed)
    estimate = run(method, model, p, ts, ys)
    assert_matches(estimate, reference.kalman(p, ts, ys), 1e-4)
    np.testing.assert_array_equal(estimate.cov, estimate.cov.swapaxes(1, 2))
    assert np.linalg.eigvalsh(estimate.cov).min() >= 0

    swapped = p | {"C": p["C"][::-1], "R": p["R"][::-1, ::-1]}
    assert_matches(run(method, model, swapped, ts, ys[:, ::-1]), estimate, 1e-7)

    # A missing sample is as good as removed; here it moves to the end to keep the shapes.
    ys[2] = np.nan
    kept = [0, 1, 3, 4, 5]
    moved = run(method, model, p, ts[[*kept, 5]], ys[[*kept, 2]])
    missing = run(method, model, p, ts, ys)
    np.testing.assert_allclose(moved.mean[:5], np.asarray(missing.mean)[kept], atol=1e-4)
    np.testing.assert_allclose(moved.log_likelihood, missing.log_likelihood, rtol=1e-5)


@every_filter_of(quick=["Kalman", "UKF"], slow=["EKF", "square-root EKF", "Carleman"])
def test_a_batch_equals_a_loop(method, model):
    batch = np.stack([random_problem(seed)[2] for seed in range(11)])
    together = run(method, model, ys=batch)
    for index, ys in enumerate(batch):
        alone = run(method, model, ys=ys)
        np.testing.assert_allclose(together.mean[index], alone.mean, rtol=0, atol=1e-11)
        np.testing.assert_allclose(together.log_likelihood[index], alone.log_likelihood, 1e-12)


@every_filter
def test_smoother(method, model):
    ys = np.where([[0, 0], [1, 0], [1, 1], [0, 0], [0, 1], [0, 0]], np.nan, YS)
    for change in ({}, *EXACT_KNOWLEDGE.values()):
        expected = reference.kalman(PARAMS | change, TS, ys)
        smoothed = method.smooth(model.with_params(**change), jf.Samples(TS, ys))
        np.testing.assert_allclose(smoothed.mean, expected.smooth_mean, atol=2e-6, err_msg=change)
        np.testing.assert_allclose(smoothed.cov, expected.smooth_cov, atol=1e-6, err_msg=change)


WITH_GAPS = np.where([[0, 1], [1, 0], [1, 1], [0, 0], [0, 1], [0, 0]], np.nan, YS)


@functools.cache
def gradient_by_differences(name):
    p = PARAMS | EXACT_KNOWLEDGE.get(name, {})

    def in_one(key):
        return lambda value: reference.kalman(p | {key: value}, TS, WITH_GAPS).log_likelihood

    keys = ("A", "b", "G", "C", "m0")
    return {key: reference.central_differences(in_one(key), p[key]) for key in keys}


@every_filter_of(quick=["Kalman", "square-root EKF"], slow=["EKF", "UKF", "Carleman"])
def test_gradients_with_missing_values_and_exact_knowledge(method, model):
    data = jf.Samples(TS, WITH_GAPS)
    gradient = jax.jit(jax.grad(lambda p: method.log_likelihood(model.with_params(**p), data)))
    for name, change in {"plain": {}, **EXACT_KNOWLEDGE}.items():
        ours = gradient(PARAMS | change)
        assert all(np.isfinite(part).all() for part in ours.values()), name
        for key, expected in gradient_by_differences(name).items():
            scale = 1 + np.abs(expected).max()
            np.testing.assert_allclose(
                ours[key], expected, atol=3e-5 * scale, err_msg=f"{key} with {name}"
            )
