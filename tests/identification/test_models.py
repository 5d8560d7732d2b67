"""Other kinds of model, record and filter."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from identification.lag import FREE, MODEL, TRUTH, hessian, log_density, maximum, record
from scipy.optimize import least_squares

import jaxfilter as jf
from jaxfilter.systems.terpolymerization import RATE_CONSTANTS


@pytest.mark.slow
def test_the_reactor_from_starts_wrong_by_three():
    rng, reactor = np.random.default_rng(0), jf.systems.terpolymer(diffusion=0.005, noise_sd=0.01)
    feeds = jf.Inputs(2.0 * np.arange(20), rng.choice([0.2, 5.0], (20, 4)))
    data = jf.simulate(reactor, 0.1 * np.arange(400), key=jax.random.key(0), inputs=feeds).data
    start = dict(zip(RATE_CONSTANTS, 3.0 ** rng.choice([-1, 1], 12), strict=True))
    fit = jf.fit(reactor.with_params(**start), data, dict.fromkeys(start, jf.Positive()))
    assert fit.converged and max(fit.std_errors.values()) < 0.03
    assert fit.params == pytest.approx(dict.fromkeys(start, 1), rel=0.1)


def test_the_search_backs_away_from_a_blow_up():
    # x = 1 / (1 - k t) is infinite within the record for any k above 1.
    model = jf.Model(
        drift=lambda t, x, u, p: p["k"] * x**2,
        observe=lambda t, x, u, p: x,
        noise_cov=0.01,
        prior=jf.Gaussian(1, 0),
        params={"k": 0.1},
    )
    ts = np.linspace(0, 1, 20)
    ys = 1 / (1 - 0.9 * ts) + 0.1 * np.random.default_rng(0).normal(size=20)
    best = least_squares(lambda k: 1 / (1 - k * ts) - ys, 0.9).x[0]
    data = jf.Samples(ts, ys)
    for start in (0.1, 0.6, 1.5):
        fit = jf.fit(model.with_params(k=start), data, {"k": jf.Positive()}, filter=jf.UKF())
        assert fit.converged and fit.params["k"] == pytest.approx(best, rel=2e-7)
    with pytest.raises(jf.FilterError, match="The fit cannot begin"):
        jf.fit(model.with_params(k=3.0), data, {"k": jf.Bounded(2, 5)}, filter=jf.UKF())


@pytest.mark.slow
def test_a_particle_filter_agrees_with_the_dense_likelihood():
    data = record(0)
    method = jf.ParticleFilter(500, key=jax.random.key(0), integrator=jf.Integrator(substeps=1))
    fit = jf.fit(MODEL.with_params(k=1.5, b=0.4, q=1.0, r=0.5), data, FREE, filter=method)
    density = functools.partial(log_density, data)
    params, _ = maximum(density, {name: TRUTH[name] for name in FREE})
    errors = np.sqrt(np.diagonal(np.linalg.inv(-hessian(density, params))))
    assert fit.converged and [*fit.std_errors.values()] == pytest.approx(errors, rel=0.25)
    assert (np.abs([fit.params[name] - params[name] for name in FREE]) < 0.7 * errors).all()


@pytest.mark.slow
def test_signals_of_two_lengths():
    def signal(seed, count):
        ts = 0.02 * np.arange(2000)
        inputs = jf.Inputs(np.arange(40.0), np.random.default_rng(seed).choice([-2.0, 2.0], 40))
        data = jf.simulate(MODEL, ts, key=jax.random.key(seed), inputs=inputs, signal=True).data
        return jf.Signal.from_increments(ts[:count], 0.02 * data.ys[1:count], inputs=inputs)

    signals = [signal(0, 2000), signal(1, 1200)]
    fit = jf.fit(MODEL.with_params(k=2.0, b=0.3, q=1.0, r=1.0), signals, FREE)
    assert fit.converged and not fit.residuals().warnings
    for name in FREE:
        assert abs(fit.params[name] - TRUTH[name]) < 3 * fit.std_errors[name] < TRUTH[name]
    alone = [fit.filter.log_likelihood(fit.model, data) for data in signals]
    assert fit.log_likelihood == pytest.approx(np.sum(alone), abs=1e-4)


def test_chosen_entries_of_an_array_match_linear_regression():
    rng, ts = np.random.default_rng(0), np.arange(30.0)
    us = rng.normal(size=(30, 3))
    ys = us @ [1.0, -2.0, 3.0] + 0.5 * rng.normal(size=30)
    model = jf.Model(
        drift=lambda t, x, u, p: 0 * x,
        observe=lambda t, x, u, p: x + p["w"] @ u,
        noise_cov=0.25,
        prior=jf.Gaussian(0, 0),
        params={"w": np.array([0.0, -2.0, 0.0])},
    )
    data = jf.Samples(ts, ys, inputs=jf.Inputs(ts, us))
    fit = jf.fit(model, data, {"w": jf.Real(where=[True, False, True])})
    columns = us[:, ::2]
    first, last = np.linalg.lstsq(columns, ys + 2 * us[:, 1])[0]
    assert fit.labels == ("w[0]", "w[2]") and fit.std_errors["w"][1] == 0
    assert fit.params["w"] == pytest.approx([first, -2, last], rel=1e-10)
    assert fit.covariance == pytest.approx(0.25 * np.linalg.inv(columns.T @ columns), rel=1e-9)

    # Under a correlated prior, the fixed entry tells about the free ones too.
    prior = jf.Gaussian([0.5, -1.0, 2.0], 0.01 * (np.eye(3) + 1))
    fit = jf.fit(model, data, {"w": jf.Real(where=[True, False, True])}, priors={"w": prior})
    precision = np.linalg.inv(prior.cov)
    matrix, vector = us.T @ us / 0.25 + precision, us.T @ ys / 0.25 + precision @ prior.mean
    mode = np.linalg.solve(matrix[::2, ::2], vector[::2] + 2 * matrix[::2, 1])
    assert fit.params["w"][::2] == pytest.approx(mode, rel=1e-9)


@pytest.mark.slow
def test_a_network_learns_a_drift():
    net = eqx.nn.MLP(1, 1, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    model = jf.Model(
        drift=lambda t, x, u, p: p["net"](x),
        observe=lambda t, x, u, p: x,
        noise_cov=1e-4,
        prior=jf.Gaussian(0.1, 0),
        params={"net": net},
    )
    ts = np.linspace(0, 6, 40)
    ys = 1 / (1 + 9 * np.exp(-ts)) + 0.01 * np.random.default_rng(0).normal(size=40)
    method = jf.EKF(integrator=jf.Integrator(substeps=1))
    options = {"filter": method, "priors": {"net": jf.Gaussian(0, 4)}, "std_errors": False}
    fit = jf.fit(model, jf.Samples(ts, ys), {"net": jf.Real()}, **options)
    xs = np.linspace(0.15, 0.95, 9)
    assert fit.converged
    assert jax.vmap(fit.params["net"])(xs[:, None])[:, 0] == pytest.approx(xs * (1 - xs), abs=0.02)
