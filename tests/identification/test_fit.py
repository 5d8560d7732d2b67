"""Fits of the lag. They share one module so that they share its compiled likelihood."""

import dataclasses
import functools
import inspect
import json
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from identification.lag import FREE, MODEL, TRUTH, hessian, log_density, maximum, record
from scipy.stats import chi2, norm
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera

import jaxfilter as jf
from jaxfilter.identification.objective import AbstractObjective as Objective

pytestmark = pytest.mark.unoptimised

DATA = record(0)
START = {name: TRUTH[name] for name in FREE}
DENSITY = functools.partial(log_density, DATA)


def quiet_fit(free=FREE, data=DATA, start=None, **options):
    return jf.fit(MODEL.with_params(**start or {}), data, free, warn=False, **options)


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(start={"k": 2.0, "b": 0.2, "q": 1.0, "r": 1.0})


def test_estimates_and_errors_match_the_dense_likelihood(fit):
    params, top = maximum(DENSITY, START)
    cov = np.linalg.inv(-hessian(DENSITY, params))
    errors = np.sqrt(np.diagonal(cov))
    assert fit.converged and fit.warnings == ()
    assert fit.params == pytest.approx(params, rel=1e-5)
    assert fit.log_likelihood == pytest.approx(top, abs=1e-9)
    assert [*fit.std_errors.values()] == pytest.approx(errors, rel=1e-3)
    assert fit.correlation == pytest.approx(cov / np.outer(errors, errors), abs=1e-3)
    assert (fit.aic, fit.bic) == pytest.approx((8 - 2 * top, 4 * np.log(120) - 2 * top), rel=1e-11)
    assert fit.intervals(0.9)["b"] == pytest.approx(
        norm.interval(0.9, params["b"], errors[1]), 1e-3
    )
    in_logarithms = norm.interval(0.9, np.log(params["k"]), errors[0] / params["k"])
    assert fit.intervals(0.9)["k"] == pytest.approx(np.exp(in_logarithms), 1e-3)
    assert fit.model.params["k"] == fit.params["k"] and fit.model.params["x0"] == 1


def test_results_print_serialise_and_plot(fit):
    assert re.search(rf"\nk +{fit.params['k']:.5g} ", str(fit))
    loaded = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert loaded["params"] == fit.params and loaded["converged"] is True
    data, residuals, _ = fit.plot().axes
    assert data.lines[0].get_ydata() == pytest.approx(DATA.ys[:, 0])
    assert np.std(residuals.lines[0].get_ydata()) == pytest.approx(1, abs=0.05)
    assert fit.profile("k").plot().axes[0].get_xlabel() == "k"
    plt.close("all")


@settings(max_examples=15)
@given(st.tuples(*[st.floats(-2, 1)] * 4))
def test_rough_starts_reach_the_optimum(fit, exponents):
    start = {name: START[name] * 10**e for name, e in zip(START, exponents, strict=True)}
    result = quiet_fit(start=start)
    assert result.converged and result.params == pytest.approx(fit.params, rel=1e-5)


def test_fit_each_has_the_defaults_of_fit():
    one, each = (inspect.signature(function).parameters for function in (jf.fit, jf.fit_each))
    assert set(one) - set(each) == {"per_experiment", "experiment_params"}
    assert all(each[name] == one[name] for name in each)


def test_one_lag_gets_a_narrow_bar():
    data = jf.Samples(
        DATA.ts, np.where(np.arange(120) < 9, DATA.ys[:, 0], np.nan), inputs=DATA.inputs
    )
    panel = quiet_fit({"r": jf.Positive()}, data).plot().axes[2]
    assert panel.containers[0][0].get_width() < np.ptp(panel.get_xlim()) / 8
    plt.close("all")


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_fit_without_error_bars_reaches_the_same_optimum(scale):
    start = {"b": 0.0, "x0": scale, "q": scale, "r": scale}
    arguments = (FREE | {"q": "positive"}, record(0, scale=scale), start)
    result = quiet_fit(*arguments, std_errors=False)
    assert result.converged and np.isnan([*result.std_errors.values()]).all()
    assert result.params == pytest.approx(quiet_fit(*arguments).params, rel=1e-4)


@pytest.mark.parametrize("confirmed", [0, 30])
def test_an_optimiser_that_overshoots_has_not_converged(monkeypatch, confirmed):
    monkeypatch.setattr("jaxfilter.identification.solving._ALWAYS_CONFIRMED", confirmed)
    result = quiet_fit(start={"k": 1.0}, optimizer=optax.sgd(0.05), std_errors=False)
    assert not result.converged and "learning rate" in result.warnings[0]
    assert quiet_fit(start={"k": 1.0}, optimizer=optax.adam(0.05), std_errors=False).converged


def test_residuals_of_a_failed_or_a_different_run_are_refused(fit):
    (estimate,) = fit.estimates
    with pytest.raises(ValueError, match="failed in 1 run"):
        jf.check_residuals(dataclasses.replace(estimate, status=np.array(1)))
    with pytest.raises(ValueError, match="same channels"):
        jf.check_residuals([estimate, dataclasses.replace(estimate, channel_names=("other",))])


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_real_start_of_zero_finds_any_scale(fit, scale):
    data = record(0, scale=scale)
    start = {"b": 0.0, "x0": scale, "q": scale, "r": scale}
    result = quiet_fit(FREE | {"q": "positive"}, data, start)
    assert result.converged and not result.warnings
    assert abs(result.params["b"] - scale) < 3 * result.std_errors["b"] < scale / 2
    ours, usual = result.profile("b")["b"], fit.profile("b")["b"]
    assert (ours.low / scale, ours.high / scale) == pytest.approx((usual.low, usual.high), rel=0.01)


@pytest.mark.parametrize("limits", [(0, 3), (0, np.inf), "positive", (-np.inf, 2)])
def test_a_start_may_lie_on_a_bound(fit, limits):
    result = quiet_fit(FREE | {"k": limits}, start={"k": 2.0 if limits[1] == 2 else 0.0})
    assert result.params == pytest.approx(fit.params, rel=1e-5)


def test_a_second_fit_compiles_nothing(fit, caplog):
    other, model = record(5), MODEL.with_params(k=3.0)
    with jax.log_compiles():
        jf.fit(model, other, FREE)
    assert not [entry for entry in caplog.messages if "Compiling" in entry]


def test_missing_values():
    ys = np.array(DATA.ys)
    ys[::3] = np.nan
    data = jf.Samples(DATA.ts, ys, inputs=DATA.inputs)
    result = quiet_fit(data=data)
    assert result.n_observations == 80
    assert result.log_likelihood == pytest.approx(log_density(data, **result.params), rel=1e-12)


def test_priors_give_the_posterior_mode():
    def posterior(**p):
        return DENSITY(**p) + norm.logpdf(p["k"], 0.8, 0.05) - 20 * p["r"]

    result = quiet_fit(priors={"k": jf.Gaussian(0.8, 0.05**2), "r": lambda r: -20 * r})
    params, top = maximum(posterior, START)
    assert result.params == pytest.approx(params, rel=1e-5)
    assert result.log_likelihood + result.log_prior == pytest.approx(top, rel=1e-11)
    assert result.log_likelihood == pytest.approx(DENSITY(**result.params), rel=1e-12)


def test_experiments_share_some_parameters():
    records = {"long": record(1, x0=3.0), "short": record(2, 37, x0=-2.0, k2=2.0)}

    def joint(long, short, **p):
        total = log_density(records["long"], x0=long, **p)
        return total + log_density(records["short"], x0=short, k2=2.0, **p)

    own = {"per_experiment": ["x0"], "experiment_params": {"short": {"k2": 2.0}}}
    result = quiet_fit(FREE | {"x0": jf.Real()}, records, **own)
    params, top = maximum(joint, START | {"long": 3.0, "short": -2.0})
    assert result.log_likelihood == pytest.approx(top, abs=1e-9)
    assert result.params["x0"] == pytest.approx([params["long"], params["short"]], rel=1e-5)
    assert result.labels[-1] == "x0[short]" and result.models[1].params["k2"] == 2
    assert [len(estimate.mean) for estimate in result.estimates] == [120, 37]


@pytest.mark.slow
def test_experiments_on_their_own_grids():
    rng = np.random.default_rng(0)

    def irregular(count, knots, t0):
        inputs = jf.Inputs(np.linspace(t0, t0 + 10, knots), rng.normal(size=knots), hold="linear")
        ts = t0 + np.sort(rng.uniform(0.1, 9, count))
        return jf.Samples(ts, rng.normal(size=count), inputs=inputs, t0=t0)

    records = [irregular(20, 4, 0.0), irregular(9, 7, 100.0)]
    result = quiet_fit({"r": jf.Positive()}, records)
    alone = [jf.KalmanFilter().log_likelihood(result.model, data) for data in records]
    assert result.log_likelihood == pytest.approx(np.sum(alone), abs=1e-9)


@pytest.mark.slow
def test_a_batch_of_fits_is_each_alone_and_covers_the_truth():
    records = [record(seed) for seed in range(60)]
    fits = jf.fit_each(MODEL, records, FREE, warn=False)
    assert fits.converged.all() and "60 fits: 60 converged" in str(fits)
    assert fits[17].params == pytest.approx(quiet_fit(data=records[17]).params, rel=1e-4)
    covered = [(low < TRUTH[n]) & (TRUTH[n] < high) for n, (low, high) in fits.intervals().items()]
    assert 0.9 < np.mean(covered) < 0.99


def test_each_of_a_few_fits_has_its_own_optimum():
    records = [record(seed) for seed in range(10)]
    fits = jf.fit_each(MODEL, records, FREE, warn=False)
    params, top = maximum(functools.partial(log_density, records[7]), START)
    assert fits.converged.all() and fits[7].params == pytest.approx(params, rel=1e-5)
    assert fits.log_likelihood[7] == pytest.approx(top, abs=1e-9)


def test_several_starts(fit):
    result = quiet_fit(starts=10)
    assert result.start_maxima == pytest.approx(np.full(10, fit.log_likelihood), rel=1e-11)


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.05), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)],
    ids=["adam", "lbfgs"],
)
def test_optax_optimisers(fit, optimizer):
    result = quiet_fit(start={"k": 1.0}, optimizer=optimizer)
    assert result.converged and result.params == pytest.approx(fit.params, rel=1e-5)


def test_profile_ends_lie_at_the_cutoff(fit):
    profile = fit.profile("k")["k"]
    others = {name: START[name] for name in ("b", "q", "r")}
    for end in (profile.low, profile.high):
        top = maximum(functools.partial(DENSITY, k=end), others)[1]
        assert fit.log_likelihood - top == pytest.approx(1.9207, abs=2e-3)


@pytest.mark.parametrize(
    ("other", "start", "combination"),
    [("k2", 1.0, "k·k2"), ("k2", 7.0, "k·k2"), ("leak", 1.0, "k + leak")],
)
def test_a_ridge_is_named(fit, other, start, combination):
    model = MODEL.with_params(k=1.0, **{other: start})
    with pytest.warns(jf.FitWarning, match=re.escape(f": only {combination} is determined")):
        result = jf.fit(model, DATA, FREE | {other: jf.Positive()})
    assert np.isnan(
        [result.std_errors["k"], result.std_errors[other], *result.intervals()["k"]]
    ).all()
    assert result.std_errors["b"] == pytest.approx(fit.std_errors["b"], rel=1e-3)


def test_a_profile_along_a_ridge_is_open():
    profile = quiet_fit(FREE | {"k2": jf.Positive()}, start={"k": 2.0, "k2": 3.0}).profile("k")["k"]
    assert (profile.low, profile.high) == (0, np.inf)


@pytest.mark.parametrize("constraint", [jf.Positive(), jf.Real(), jf.Bounded(0, 2)])
def test_a_parameter_without_effect(constraint):
    result = quiet_fit(FREE | {"idle": constraint})
    assert [group.parameters for group in result.unidentified] == [("idle",)]
    assert np.isnan(result.std_errors["idle"])


def test_an_estimate_on_a_bound():
    result = quiet_fit(FREE | {"k": jf.Bounded(0, 0.3)}, start={"k": 0.1})
    assert result.at_bound == {"k": 0.3} and "k sits on its bound, 0.3" in result.warnings[0]
    assert np.isnan(result.std_errors["k"])
    profile = result.profile("k")["k"]
    assert 0 < profile.low < profile.high == 0.3


@pytest.mark.parametrize("start", [0.1, 1e-13])
def test_a_profile_leaves_a_bound_from_any_depth(start):
    result = quiet_fit({"leak": jf.Positive()}, start={"k": 0.7, "leak": start})
    profile = result.profile()["leak"]
    assert result.at_bound == {"leak": 0} and profile.low == 0
    assert DENSITY(k=0.7) - DENSITY(k=0.7, leak=profile.high) == pytest.approx(1.9207, abs=2e-3)


def test_a_nearby_bound_only_cuts_the_interval(fit):
    limit = fit.params["k"] * 1.02
    result = quiet_fit(FREE | {"k": jf.Bounded(0, limit)}, start={"k": 0.1})
    assert not result.warnings
    assert result.intervals()["k"] == pytest.approx((fit.intervals()["k"][0], limit), rel=2e-3)


def test_two_equal_optima_are_reported():
    result = quiet_fit(FREE | {"r": jf.Real()}, starts=[{"r": 0.3}, {"r": -0.3}])
    assert "Another start" in result.warnings[0] and np.isnan(result.std_errors["r"])


def test_an_unfinished_fit_has_no_error_bars():
    with pytest.warns(jf.FitWarning, match="did not converge: it reached max_steps"):
        result = jf.fit(MODEL.with_params(k=20.0), DATA, FREE, max_steps=2)
    assert not result.converged and np.isnan([*result.std_errors.values()]).all()
    assert result.to_dict()["std_errors"]["k"] is None and "DID NOT CONVERGE" in str(result)


def test_an_interrupt_keeps_the_best_values(monkeypatch, capsys):
    seen, evaluate = [], Objective.__call__

    def interrupted(*args):
        if len(seen) == 5:
            raise KeyboardInterrupt
        seen.append(evaluate(*args))
        return seen[-1]

    monkeypatch.setattr(Objective, "__call__", interrupted)
    result = quiet_fit(start={"k": 5.0}, progress=True)
    assert not result.converged and "interrupted" in result.stop_reason
    assert result.log_likelihood == -min(points[0].value for points in seen) > DENSITY(k=5.0)
    assert DENSITY(**result.params) == pytest.approx(result.log_likelihood, rel=1e-12)
    assert "Fitting" in capsys.readouterr().err


def test_residual_checks_match_statsmodels(fit):
    errors = np.asarray(fit.estimates[0].standardised_innovation)[:, 0]
    checks, box = fit.residuals(lags=7), acorr_ljungbox(errors, lags=[7]).iloc[0]
    assert (checks.ljung_box[0], checks.ljung_box_p[0]) == pytest.approx(tuple(box), rel=1e-12)
    assert (checks.jarque_bera[0], checks.jarque_bera_p[0]) == pytest.approx(
        jarque_bera(errors)[:2]
    )
    assert checks.nis[0] == pytest.approx(np.mean(errors**2)) and not checks.warnings
    squares, tail = np.sum(errors**2), norm.sf(abs(errors.sum()) / np.sqrt(len(errors)))
    assert checks.mean_p[0] == pytest.approx(2 * tail, rel=1e-10)
    smaller = min(chi2.cdf(squares, len(errors)), chi2.sf(squares, len(errors)))
    assert checks.nis_p[0] == pytest.approx(2 * smaller, rel=1e-10)


def test_residuals_expose_a_wrong_model():
    result = quiet_fit({"r": jf.Positive()}, start={"b": 0.0, "q": 0.01})
    assert "correlated in time" in result.residuals().warnings[0]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"free": {}}, ValueError, "at least one parameter"),
        ({"free": {"K": jf.Real()}}, ValueError, "Did you mean 'k'"),
        ({"free": {"k": jf.Positive}}, TypeError, "with brackets"),
        ({"free": {"k": jf.Bounded(1, 2)}}, ValueError, "k must start inside its limits"),
        ({"data": np.zeros(3)}, TypeError, "data must be"),
        ({"data": []}, ValueError, "at least one record"),
        ({"data": jf.Samples([0, 1], [np.nan] * 2)}, ValueError, "nothing to fit"),
        ({"data": {1: DATA, "1": DATA}}, ValueError, "both named '1'"),
        ({"filter": jf.EKF}, TypeError, "filter must be"),
        ({"starts": 0}, ValueError, "starts must be"),
        ({"optimizer": "adam"}, TypeError, "optimizer must be"),
        ({"priors": {"x0": jnp.sum}}, ValueError, "Unknown free parameter"),
        ({"priors": {"k": norm(0, 1)}}, TypeError, "jax.scipy.stats"),
        ({"experiment_params": [{"k": 1.0}]}, ValueError, "per_experiment"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        quiet_fit(**options)


def test_an_optimum_that_does_not_explain_the_data_is_flagged():
    far_too_quiet = quiet_fit(free={"k": FREE["k"], "b": FREE["b"]}, start={"q": 0.01, "r": 0.01})
    assert far_too_quiet.converged
    assert any("times as large as the model expects" in text for text in far_too_quiet.warnings)
