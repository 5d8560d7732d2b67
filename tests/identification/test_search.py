"""The search on objectives in NumPy, whose optima SciPy or a closed form gives."""

import numpy as np
import pytest
from scipy.optimize import least_squares, linprog

import jaxfilter as jf
from jaxfilter.identification.objective import AbstractObjective
from jaxfilter.identification.parameters.layout import Layout
from jaxfilter.identification.solving import solve


class Residuals(AbstractObjective):
    """Standard normal or Laplace residuals, differentiated by a complex step."""

    def __init__(self, residuals, start, free, *, laplace=False, informed=True):
        model = jf.Model(
            drift=lambda t, x, u, p: x,
            observe=lambda t, x, u, p: x,
            noise_cov=1,
            prior=jf.Gaussian(0, 0),
            params=start,
        )
        free = free if isinstance(free, dict) else dict.fromkeys(start, free)
        super().__init__(Layout(model, free), [["0"]])
        self.residuals, self.laplace, self.informed, self.seen = residuals, laplace, informed, []

    def log_likelihood(self, values, data_sets):
        self.seen += list(values)
        steps = 1e-100j * np.eye(values.shape[1])
        both = np.array([[self.residuals(*(x + step)) for step in steps] for x in values])
        r, jacobian = both[:, 0].real, 1e100 * both.imag
        total, pull = (np.abs(r), np.sign(r)) if self.laplace else (r**2 / 2, r)
        information = jacobian @ jacobian.swapaxes(1, 2) if self.informed else None
        return -total.sum(axis=1), -np.einsum("pik,pk->pi", jacobian, pull), information

    def n_observations(self, data_set):
        return 100


def fit_of(*arguments, starts=1, lazy=False, **options):
    objective = Residuals(*arguments, **options)
    return solve(objective, starts, lazy=lazy)[0], objective.seen


def test_a_curved_valley_takes_few_steps():
    fit, _ = fit_of(lambda a, b: [100 * (b - a**2), 10 * (1 - a)], {"a": -1.2, "b": 1.0}, jf.Real())
    assert fit.converged and fit.steps < 25 and fit.params == pytest.approx({"a": 1, "b": 1})
    assert fit.std_errors == pytest.approx({"a": 0.1, "b": np.hypot(0.2, 0.01)}, rel=1e-3)


def test_large_residuals_do_not_slow_the_search():
    """Without a secant correction, Gauss-Newton is very slow on Brown and Dennis's function."""
    t = np.arange(1, 21) / 5

    def residuals(a, b, c, d):
        return (a + t * b - np.exp(t)) ** 2 + (c + d * np.sin(t) - np.cos(t)) ** 2

    start = {"a": 25.0, "b": 5.0, "c": -5.0, "d": -1.0}
    fit, _ = fit_of(residuals, start, jf.Real())
    best = least_squares(lambda x: residuals(*x), [*start.values()], ftol=1e-15, max_nfev=5000)
    assert fit.converged and fit.steps < 60
    assert fit.log_likelihood == pytest.approx(-best.cost, abs=1e-5)


@pytest.mark.parametrize("informed", [True, False])
@pytest.mark.parametrize("log", [True, False])
def test_closed_bounds_are_reached_and_never_crossed(log, informed):
    t = np.linspace(0, 3, 30)

    def residuals(a, k, c):
        return 50 * (a * np.exp(-k * t) + c - 2 * np.exp(-1.5 * t) - 0.5)

    start, rule = {"a": 0.1, "k": 0.5, "c": 1.7}, jf.Bounded(0.1, 1.7, log=log)
    fit, seen = fit_of(residuals, start, rule, informed=informed)
    best = least_squares(lambda x: residuals(*x), [1, 1, 1], bounds=(0.1, 1.7), ftol=None)
    assert fit.converged and [*fit.params.values()] == pytest.approx(best.x, rel=1e-5)
    assert fit.params["a"] == 1.7 and fit.at_bound == {"a": 1.7}
    profiles = fit.profile()
    assert 1.6 < profiles["a"].low < profiles["a"].high == 1.7
    assert (profiles["c"].low, profiles["c"].high) == pytest.approx(fit.intervals()["c"], rel=0.01)
    assert np.min(seen) == 0.1 and np.max(seen) == 1.7


def test_a_logarithm_needs_limits_above_zero():
    with pytest.raises(ValueError, match="low >= 0"):
        jf.Bounded(-1, 1, log=True)


def test_a_failed_trial_only_shortens_the_step():
    def residuals(a):
        return [10 * (np.tanh(a) - 0.5) if a.real > 0.5 else np.nan]

    fit, seen = fit_of(residuals, {"a": 3.0}, jf.Real())
    assert np.min(seen) < 0.5 and fit.params["a"] == pytest.approx(np.arctanh(0.5))


def test_a_fit_against_a_wall_of_failures_ends_and_says_so():
    fit, seen = fit_of(lambda a: [10 * a if a.real > 1 else np.nan], {"a": 3.0}, jf.Real())
    assert not fit.converged and "filter fails" in fit.stop_reason and len(seen) < 120


@pytest.mark.parametrize("seed", range(3))
def test_an_optimum_on_kinks_is_that_of_linear_programming(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(40, 3))
    y = x @ [1, -2, 3] + rng.laplace(size=40)
    fit, _ = fit_of(lambda *w: x @ w - y, dict.fromkeys("abc", 1.0), jf.Real(), laplace=True)
    slack, bounds = np.eye(40), [(None, None)] * 3 + [(0, None)] * 80
    best = linprog([0] * 3 + [1] * 80, A_eq=np.hstack([x, slack, -slack]), b_eq=y, bounds=bounds)
    assert fit.converged and fit.log_likelihood == pytest.approx(-best.fun, abs=2e-3)
    assert fit.covariance == pytest.approx(np.linalg.inv(x.T @ x))


RIDGES = {
    "at a circle's turning point": (lambda a, b: a**2 + b**2 - 4, 2.0, 1e-6, jf.Real()),
    "at the end of a sum": (lambda a, b: a + b - 2, 1.0, 1e-9, jf.Positive()),
    "on a saturating arm": (lambda a, b: a * b / (1 + b) - 2, 1.0, 1e7, jf.Positive()),
}


@pytest.mark.parametrize("informed", [True, False])
@pytest.mark.parametrize("where", RIDGES)
def test_no_error_bar_on_a_value_that_moves_further_along_a_ridge(where, informed):
    ridge, a, b, rule = RIDGES[where]
    start = {"a": a, "b": b, "c": 1.0}
    fit, _ = fit_of(
        lambda a, b, c: [100 * ridge(a, b), 10 * c - 30], start, rule, informed=informed
    )
    assert fit.converged and np.isnan(fit.std_errors["a"])
    assert any("a" in group.parameters for group in fit.unidentified)
    assert fit.std_errors["c"] == pytest.approx(0.1, rel=1e-3)


def test_a_lazy_fit_pays_for_its_error_bars_when_asked():
    fit, seen = fit_of(lambda a: [10 * np.log(a / 2)], {"a": 1.0}, jf.Positive(), lazy=True)
    searched = len(seen)
    assert fit.std_errors["a"] == pytest.approx(0.2, rel=2e-3) and len(seen) > searched


@pytest.mark.parametrize(("starts", "disagree"), [([1, -1, -2], True), ([1, 2, -1], False)])
def test_an_optimum_that_one_start_alone_reached_is_flagged(starts, disagree):
    starts = [{"a": float(a)} for a in starts]
    fit, _ = fit_of(lambda a: [10 * (a**2 - 1), 2 * (a - 1)], {"a": 1.0}, jf.Real(), starts=starts)
    assert fit.params["a"] == pytest.approx(1) and f"{2 - disagree} of 3 starts" in str(fit)
    assert any("The starts disagree" in text for text in fit.warnings) == disagree
