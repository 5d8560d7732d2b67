"""Default fits from starts that lead to poor optima, ridges and limits."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize
from scipy.stats import t as student

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

TS = np.linspace(0, 40, 120)
NOISE = np.random.default_rng(0).normal(size=120)


def positive(model):
    return dict.fromkeys(model.params, jf.Positive())


def signal(observe, **options):
    return jf.Model(
        drift=lambda t, x, u, p: -x,
        observe=lambda t, x, u, p: x + observe(t, p),
        noise_cov=lambda t, x, u, p: p["sd"] ** 2,
        prior=jf.Gaussian(0, 0),
        **options,
    )


WAVE = signal(lambda t, p: p["a"] * jnp.sin(p["w"] * t), params={"a": 1.0, "w": 1.0, "sd": 1.0})
WAVY = jf.Samples(TS, 2 * np.sin(1.5 * TS) + 0.3 * NOISE)


@pytest.mark.parametrize("frequency", [0.4, 1.0, 3.0])
def test_a_wrong_frequency_is_put_right(frequency):
    best = least_squares(lambda p: p[0] * np.sin(p[1] * TS) - WAVY.ys[:, 0], [2, 1.5]).x
    model = WAVE.with_params(w=frequency)
    fit, again = (jf.fit(model, WAVY, positive(model), warn=False) for _ in range(2))
    assert fit.converged and [fit.params["a"], fit.params["w"]] == pytest.approx(best, rel=1e-6)
    assert again.params == fit.params
    local = jf.fit(model, WAVY, positive(model), explore=False, warn=False)
    assert local.log_likelihood < fit.log_likelihood - 100 and len(local.start_maxima) == 1


def test_only_the_doubtful_fits_of_a_batch_explore():
    easy = jf.Samples(TS, 2 * np.sin(TS) + 0.3 * NOISE)
    fits = jf.fit_each(WAVE, [easy, WAVY], positive(WAVE), warn=False)
    assert fits.params["w"] == pytest.approx([1, 1.5], abs=0.01)
    assert [len(fit.start_maxima) for fit in fits] == [1, 8]


@pytest.mark.slow
def test_exploring_is_refused_where_it_cannot_be_done():
    with pytest.raises(ValueError, match="needs the trust region"):
        jf.fit(WAVE, WAVY, positive(WAVE), explore=True, optimizer=optax.sgd(0.1), max_steps=1)


@pytest.mark.slow
def test_a_laws_own_argument_gets_its_error_bar():
    ys = 3 + 0.5 * student.rvs(3, size=120, random_state=0)
    noise = {0: jf.noise.StudentT(lambda p: p["df"])}
    model = signal(lambda t, p: p["a"], noise=noise, params={"a": 20.0, "sd": 0.05, "df": 10.0})
    fit = jf.fit(model, jf.Samples(TS, ys), positive(model))

    def cost(p):
        return -student.logpdf(ys, p[1], p[0], p[2]).sum()

    best, moves = minimize(cost, [3, 3, 0.5], method="Nelder-Mead", tol=1e-9).x, 1e-3 * np.eye(3)
    corners = [[cost(best + a + b) - cost(best + a - b) for a in moves] for b in moves]
    opposite = [[cost(best - a + b) - cost(best - a - b) for a in moves] for b in moves]
    errors = np.sqrt(np.diagonal(np.linalg.inv(np.subtract(corners, opposite) / 4e-6)))
    assert [fit.params[name] for name in ("a", "df", "sd")] == pytest.approx(best, rel=1e-4)
    assert [fit.std_errors[name] for name in ("a", "df", "sd")] == pytest.approx(errors, rel=0.01)


@pytest.mark.slow
def test_van_der_pol_from_other_starts():
    def rate(x, mu, w):
        return [x[1], mu * (1 - x[0] ** 2) * x[1] - w**2 * x[0]]

    path = solve_ivp(lambda t, x: rate(x, 1, 1.5), (0, 40), [2, 0], t_eval=TS, rtol=1e-8).y[0]
    model = jf.Model(
        drift=lambda t, x, u, p: jnp.array(rate(x, p["mu"], p["w"])),
        observe=lambda t, x, u, p: x[0],
        noise_cov=0.04,
        prior=jf.Gaussian([2, 0], np.zeros((2, 2))),
        params={"mu": 1.0, "w": 1.5},
    )
    for mu, w in [(0.3, 0.6), (3.0, 1.0), (0.5, 4.0)]:
        fit = jf.fit(
            model.with_params(mu=mu, w=w), jf.Samples(TS, path + 0.2 * NOISE), positive(model)
        )
        assert fit.params == pytest.approx({"mu": 1, "w": 1.5}, rel=0.1)


@pytest.mark.slow
def test_lynx_and_hare(data_dir):
    years, lynx, hare = np.loadtxt(data_dir / "lynx_hare.csv", delimiter=",", skiprows=3).T
    model = jf.Model(
        drift=lambda t, x, u, p: (
            x * (p["rates"][::2] - p["rates"][1::2] * x[::-1]) * np.array([1, -1])
        ),
        observe=lambda t, x, u, p: jnp.log(x),
        noise_cov=lambda t, x, u, p: jnp.diag(p["sd"] ** 2),
        prior=lambda p: jf.Gaussian(p["start"], jnp.zeros((2, 2))),
        params={"rates": [1, 0.05, 1, 0.05], "start": [30, 4], "sd": [0.5, 0.5]},
    )
    fit = jf.fit(model, jf.Samples(years, np.log([hare, lynx]).T), positive(model))
    assert fit.converged and fit.log_likelihood == pytest.approx(4.1451, abs=1e-4)
    assert fit.params["rates"] == pytest.approx([0.5400, 0.02716, 0.7966, 0.02370], rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("last", [900, 200])
def test_a_heater_whose_capacities_lie_on_a_curved_ridge(data_dir, last):
    """The transfer function has three coefficients for Ua, Ub, CpH and CpS."""

    def drift(t, x, u, p):
        flow = p["Ub"] * (x[0] - x[1])
        return jnp.array([(p["Ua"] * (22.84 - x[0]) - flow + 1.6) / p["CpH"], flow / p["CpS"]])

    model = jf.Model(
        drift=drift,
        diffusion=lambda t, x, u, p: jnp.array([[p["q"]], [0]]),
        observe=lambda t, x, u, p: x[1],
        noise_cov=lambda t, x, u, p: p["r"] ** 2,
        prior=jf.Gaussian([22.84, 22.84], 0.01 * np.eye(2)),
        params={"Ua": 0.05, "Ub": 0.02, "CpH": 7.0, "CpS": 0.5, "q": 0.01, "r": 0.2},
    )
    ts, ys = np.loadtxt(data_dir / "tclab_step_test.csv", delimiter=",", skiprows=1).T[:2]
    data = jf.Samples(ts, np.where(ts <= last, ys, np.nan))
    fit = jf.fit(model, data, positive(model), warn=False)
    assert fit.converged and {"Ub", "CpH", "CpS"} <= set(fit.unidentified[-1].parameters)
    assert [name for name, error in fit.std_errors.items() if np.isfinite(error)] == ["Ua", "r"]
    assert fit.at_bound == ({"q": 0} if last == 200 else {})
