"""Fisher information and input design, against the lag's dense Gaussian."""

import itertools

import diffrax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from identification.lag import FREE, MODEL, STEP, TRUTH, moments

import jaxfilter as jf

TS = STEP * np.arange(60)
KNOTS, LEVELS = TS[::10], np.array([1.0, -1.0, 0.5, 0.5, -0.2, 1.0])


def dense_information(levels, seen=slice(None), step=1e-6):
    def parts(**params):
        mean, cov = moments(np.repeat(levels, 10), **params)
        return mean[seen], cov[seen, seen]

    inverse, means, covs = np.linalg.inv(parts()[1]), [], []
    for name in FREE:
        up, down = (parts(**{name: TRUTH[name] + move}) for move in (step, -step))
        means.append((up[0] - down[0]) / (2 * step))
        covs.append(inverse @ (up[1] - down[1]) / (2 * step))
    return means @ inverse @ np.transpose(means) + np.einsum("iab,jba->ij", covs, covs) / 2


def information(levels=LEVELS, free=FREE, **options):
    return jf.fisher_information(MODEL, TS, free, inputs=jf.Inputs(KNOTS, levels), **options)


def design(levels, **options):
    options = {"bounds": (-1, 1)} | options
    return jf.design_inputs(MODEL, TS, FREE, inputs=jf.Inputs(KNOTS, levels), **options)


@pytest.mark.parametrize("every", [1, 3])
def test_information_matches_the_dense_formula(every):
    result = information(observed=(np.arange(60) % every == 0)[:, None])
    exact = dense_information(LEVELS, slice(None, None, every))
    units = np.sqrt(np.outer(*[np.diagonal(exact)] * 2))
    assert result.matrix / units == pytest.approx(exact / units, abs=0.06)
    errors = np.sqrt(np.diagonal(np.linalg.inv(exact)))
    assert [*result.std_errors.values()] == pytest.approx(errors, rel=0.08)


def test_without_excitation_only_the_noise_informs():
    result = information(0 * LEVELS)
    assert [group.parameters for group in result.unidentified] == [("b",)]
    assert np.isnan(result.std_errors["b"])
    assert result.matrix[0, 0] == pytest.approx(dense_information(0 * LEVELS)[0, 0], rel=0.06)


def test_a_ridge_shows_before_the_experiment():
    free = dict.fromkeys(["k", "k2", "q", "r"], jf.Positive())
    assert "only k·k2 is determined" in " ".join(str(information(free=free)).split())


def test_information_adds_up():
    once = information(runs=16)
    twice = information(runs=16, prior_information=once.matrix)
    assert twice.covariance == pytest.approx(once.covariance / 2, rel=1e-11)


@pytest.mark.slow
def test_correlated_channels_with_one_missing():
    def noise(p):
        return jnp.array([[1, p["c"], 0.2], [p["c"], 2, 0.1], [0.2, 0.1, 1]])

    model = jf.Model(
        drift=lambda t, x, u, p: 0 * x,
        observe=lambda t, x, u, p: x + p["a"] * jnp.array([1, 2, 3]),
        noise_cov=lambda t, x, u, p: noise(p),
        prior=jf.Gaussian(0, 0),
        params={"a": 1.0, "c": 0.8},
    )
    free, seen = dict.fromkeys(model.params, jf.Real()), np.array([True, True, False])
    result = jf.fisher_information(model, np.arange(500), free, observed=seen)
    inverse = np.linalg.inv([[1, 0.8], [0.8, 2]])
    turned = inverse @ [[0, 1], [1, 0]]
    exact = 500 * np.array([[1, 2] @ inverse @ [1, 2], np.trace(turned @ turned) / 2])
    assert np.diagonal(result.matrix) == pytest.approx(exact, rel=0.05)


@pytest.mark.slow
def test_a_stiff_plan_is_simulated_implicitly():
    model = jf.Model(
        drift=lambda t, x, u, p: 1e7 * (p["a"] - x),
        observe=lambda t, x, u, p: x,
        noise_cov=0.25,
        prior=jf.Gaussian(0, 0),
        params={"a": 1.0},
    )
    method = jf.KalmanFilter(integrator=jf.Integrator(solver=diffrax.Kvaerno5()))
    result = jf.fisher_information(model, np.arange(5.0), {"a": jf.Real()}, filter=method)
    assert result.std_errors["a"] == pytest.approx(0.5 / np.sqrt(4))


@pytest.mark.slow
def test_a_design_rivals_the_best_of_all_two_level_profiles():
    def volume(levels):
        return np.linalg.slogdet(dense_information(np.array(levels)))[1] / 8

    result = design(0 * LEVELS)
    levels = np.asarray(result.inputs.us)[:, 0]
    corners = [volume(corner) for corner in itertools.product([-1.0, 1.0], repeat=6)]
    assert np.abs(levels).max() <= 1 and volume(levels) > max(corners) - 0.05
    for index, move in itertools.product(range(6), (-0.1, 0.1)):
        assert volume(np.clip(levels + move * np.eye(6)[index], -1, 1)) < volume(levels) + 1e-3
    assert "narrower by" in str(result)
    assert result.plot().axes[0].lines[0].get_ydata()[:-1] == pytest.approx(levels)
    plt.close("all")


@pytest.mark.slow
def test_a_design_keeps_fixed_values_and_follows_its_focus():
    def variance(levels):
        return np.linalg.inv(dense_information(levels))[1, 1]

    low, high = np.full((6, 1), -1.0), np.full((6, 1), 1.0)
    low[2] = high[2] = LEVELS[2]
    result = design(LEVELS, bounds=(low, high), criterion="A", focus="b")
    levels = np.asarray(result.inputs.us)[:, 0]
    assert levels[2] == LEVELS[2] and variance(levels) < 0.7 * variance(LEVELS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, 1)}, r"us\[1, 0\] is -1, outside"),
        ({"bounds": (-np.inf, 1)}, "must be finite"),
        ({"bounds": 1}, r"must be \(low, high\)"),
        ({"criterion": "Z"}, "criterion must be"),
        ({"focus": ["x0"]}, "Unknown free parameter"),
        ({"observed": [0]}, "observed must be Booleans"),
        ({"prior_information": np.eye(2)}, r"shape \(4, 4\)"),
        ({"runs": 0}, "runs must be"),
    ],
)
def test_bad_plans(options, message):
    with pytest.raises(ValueError, match=message):
        design(LEVELS, **options)
