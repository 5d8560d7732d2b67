"""Fits through filters that lack a mode of differentiation, or innovations."""

import dataclasses
import functools
import json

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxfilter as jf

TS = np.arange(1.0, 21.0) / 10
SD = 0.05
YS = np.exp(-0.8 * TS) + SD * np.random.default_rng(0).normal(size=20)
DATA = jf.Samples(TS, YS, t0=0.0)
FREE = {"k": jf.Positive()}
MODEL = jf.Model(
    drift=lambda t, x, u, p: -p["k"] * x + jnp.sum(u),
    observe=lambda t, x, u, p: x,
    noise_cov=SD**2,
    prior=jf.Gaussian(1.0, 0.0),
    params={"k": 0.3},
)


def reverse_only(k):
    """The identity, as the solution of an ODE."""
    term = diffrax.ODETerm(lambda t, y, rate: rate)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 1, 0.0, args=k, max_steps=2).ys[0]


def forward_only(k):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + k / 2), (0, 0.0))[1]


def neither(k):
    return forward_only(reverse_only(k))


def raising(k):
    return eqx.error_if(k, k > 0.9, "too stiff")


class Own(jf.KalmanFilter):
    """The decay's likelihood in closed form, with the rate passed through an `identity`."""

    identity: object = eqx.field(static=True, default=forward_only, kw_only=True)
    has_innovations: bool = eqx.field(static=True, default=False, kw_only=True)
    key: object = eqx.field(default=None, kw_only=True)

    def log_likelihood(self, model, data, *, throw=True):
        mean = jnp.exp(-self.identity(model.params["k"]) * data.ts)
        return norm.logpdf(data.ys[:, 0], mean, SD).sum()

    def filter(self, model, data, *, throw=True):
        if not self.has_innovations:
            estimate = jf.KalmanFilter().filter(model, data, throw=throw)
            names = ["observation_mean", "innovation", "innovation_cov", "standardised_innovation"]
            blank = {name: jnp.nan * getattr(estimate, name) for name in names}
            return dataclasses.replace(estimate, **blank)
        model = model.with_params(k=self.identity(model.params["k"]))
        return jf.KalmanFilter().filter(model, data, throw=throw)


class Steps(jf.AbstractStepFilter):
    """The decay step by step. The state is known, so a belief is that and perhaps a key."""

    identity: object = eqx.field(static=True)
    keeps_key: bool = eqx.field(static=True, default=False)

    def init(self, model, key):
        return model.initial().mean, key if self.keeps_key else None

    def predict(self, model, belief, t0, t1, u):
        return belief[0] * jnp.exp(-self.identity(model.params["k"]) * (t1 - t0)), belief[1]

    def update(self, model, belief, t, y, u):
        return belief, norm.logpdf(y, belief[0], SD).sum()

    def estimate(self, belief):
        return jf.Gaussian(belief[0], jnp.zeros((1, 1)))


@functools.cache
def reference():
    """The least-squares rate, by a fine grid, and its error from the exact second derivative."""
    rates = np.linspace(0.6, 1.0, 40_001)
    k = rates[np.sum((YS - np.exp(-np.outer(rates, TS))) ** 2, axis=1).argmin()]
    mean = np.exp(-k * TS)
    return k, SD / np.sqrt(np.sum(TS**2 * mean * (2 * mean - YS)))


@pytest.mark.parametrize("identity", [reverse_only, forward_only])
@pytest.mark.slow
def test_one_mode_of_differentiation_is_enough(identity):
    fit, (k, error) = jf.fit(MODEL, DATA, FREE, filter=Steps(identity)), reference()
    assert fit.converged and not fit.warnings
    assert (fit.params["k"], fit.std_errors["k"]) == pytest.approx((k, error), rel=1e-4)
    profile = fit.profile()["k"]
    assert profile.high - profile.low == pytest.approx(2 * 1.96 * error, rel=0.01)


def test_without_derivatives_the_fit_says_that_it_is_approximate():
    with pytest.warns(jf.FitWarning, match="cannot differentiate"):
        fit = jf.fit(MODEL, DATA, FREE, filter=Own(identity=neither))
    k, error = reference()
    assert fit.converged and abs(fit.params["k"] - k) < 0.1 * error
    assert fit.std_errors["k"] == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("has_field", [False, True])
def test_the_gradient_of_a_random_filter_is_not_used(has_field):
    own = Steps(jax.lax.stop_gradient, keeps_key=True)
    if has_field:
        own = Own(identity=jax.lax.stop_gradient, key=jax.random.key(0))
    fit, (k, error) = jf.fit(MODEL, DATA, FREE, filter=own), reference()
    assert fit.converged and abs(fit.params["k"] - k) < 0.1 * error


@pytest.mark.parametrize("others", [0, 7])
def test_an_error_at_a_trial_point_harms_no_search(others):
    starts = [{"k": 0.5}] + [{"k": 0.85}] * others
    fit = jf.fit(MODEL, DATA, FREE, filter=Own(identity=raising), starts=starts)
    assert fit.starts_at_best == len(starts)
    assert fit.params["k"] == pytest.approx(reference()[0], rel=1e-4)


def test_a_mistake_in_the_filter_is_raised():
    with pytest.raises(TypeError, match="reshape"):
        jf.fit(MODEL, DATA, FREE, filter=Own(identity=lambda k: k.reshape(2)))


def test_a_fault_in_the_derivatives_of_a_built_in_filter_is_raised(monkeypatch):
    monkeypatch.setattr(jf.SLE, "log_likelihood", Own.log_likelihood)
    monkeypatch.setattr(jf.SLE, "identity", staticmethod(forward_only), raising=False)
    with pytest.raises(ValueError, match="Reverse-mode"):
        jf.fit(MODEL, DATA, FREE, filter=jf.SLE())


def test_results_say_that_residuals_are_not_available():
    fit = jf.fit(MODEL, DATA, FREE, filter=Own())
    figure = fit.plot()
    for text in (str(fit), str(fit.residuals(lags=3)), figure.get_supxlabel()):
        assert "Residuals are not available" in text
    (dots,) = figure.axes[1].lines
    assert dots.get_ydata() == pytest.approx(YS)
    plt.close(figure)
    stored = json.loads(json.dumps([fit.to_dict(), fit.residuals().to_dict()], allow_nan=False))
    assert stored[0]["filter"] == "Own" and stored[1]["nis"] == [None]


@pytest.mark.slow
def test_information_needs_innovations_but_no_forward_mode():
    own = Own(identity=reverse_only, has_innovations=True)
    information = jf.fisher_information(MODEL, TS, FREE, t0=0.0, filter=own, runs=8)
    exact = np.sum((TS * np.exp(-0.3 * TS) / SD) ** 2)
    assert information.matrix[0, 0] == pytest.approx(exact, rel=1e-5)
    with pytest.raises(ValueError, match="this one gives none"):
        jf.fisher_information(MODEL, TS, FREE, t0=0.0, filter=Own(), runs=8)


@pytest.mark.slow
def test_a_design_needs_no_reverse_mode():
    """The larger the state, the more its decay shows, so the best input is the largest."""

    class ForwardOnly(Own):
        def filter(self, model, data, *, throw=True):
            us = jax.vmap(forward_only)(data.inputs.us.ravel()).reshape(data.inputs.us.shape)
            data = eqx.tree_at(lambda record: record.inputs.us, data, us)
            return jf.KalmanFilter().filter(model, data, throw=throw)

    options = {"inputs": jf.Inputs(TS[[0, 10]], [0.2, 0.2]), "bounds": (0, 1), "runs": 8}
    design = jf.design_inputs(MODEL, TS, FREE, filter=ForwardOnly(), **options)
    np.testing.assert_allclose(design.inputs.us, 1)
