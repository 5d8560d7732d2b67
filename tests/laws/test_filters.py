"""Laws, censoring and samples' own deviations in the filters, against independent updates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from laws import law_reference as reference
from numpy.testing import assert_allclose
from scipy import stats

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised
slow = pytest.mark.slow
KEY = jax.random.key(0)

# Two random walks, seen by a normal, a Laplace and a counting sensor.
H = np.array([[1.0, 0.5], [0.0, 1.0], [2.0, 1.0]])
PRIOR, Q = jf.Gaussian(np.array([4.0, 3.0]), np.array([[0.5, 0.1], [0.1, 0.3]])), 0.09
NAMES, SCALES = ("Normal", "Laplace", "Poisson"), np.array([0.4, 0.3, 1.0])
MIXED = jf.Model(
    drift=lambda t, x, u, p: 0 * x,
    diffusion=np.sqrt(Q) * np.eye(2),
    observe=lambda t, x, u, p: H @ x,
    noise_cov=lambda t, x, u, p: jnp.diag(jnp.array([0.4, p["b"], 1.0]) ** 2),
    prior=PRIOR,
    params={"b": 0.3},
    channel_names=("level", "flow", "cases"),
    noise={"cases": jf.noise.Poisson(), 1: jf.noise.Laplace()},
)
# Its laws have closed forms, so it compiles sooner.
PLAINER = MIXED.replace(noise={1: jf.noise.Laplace()})
TS = np.arange(5.0)
YS = np.array(
    [[5.2, 3.4, 9], [5.0, 2.0, 14], [np.nan, 2.9, 8], [6.0, np.nan, np.nan], [5.7, 3, 12]]
)
SIGNS = np.array([[0, 0, 0], [-1, 0, 0], [0, 1, -1], [1, 0, 0], [0, -1, 1]])
SDS = np.where(np.eye(5, 3), 0.15, np.nan)
DATA = jf.Samples(TS, YS, censored=SIGNS, sd=SDS)


def by_brute_force(names):
    """The filtered means and covariances, and the log-likelihood."""
    mean, cov, total, history = np.asarray(PRIOR.mean), np.asarray(PRIOR.cov) - Q * np.eye(2), 0, []
    for ys, signs, sds in zip(YS, SIGNS, np.where(np.isnan(SDS), SCALES, SDS), strict=True):
        cov = cov + Q * np.eye(2)
        # Exact normal values come first, then censored ones, then those with a law.
        ranks = np.where(np.array(names) == "Normal", signs != 0, 2)
        for j in (j for j in np.argsort(ranks, kind="stable") if not np.isnan(ys[j])):
            centre, variance, cross = H[j] @ mean, H[j] @ cov @ H[j], cov @ H[j]
            term, after, left = reference.tilted(
                lambda z, j=j, row=(ys, sds, signs): reference.log_likelihood(
                    names[j], None, row[0][j], z, row[1][j], row[2][j]
                ),
                *(centre, np.sqrt(variance), [ys[j]]),
            )
            mean, total = mean + cross * (after - centre) / variance, total + term
            cov = cov - np.outer(cross, cross) * (variance - left) / variance**2
        history.append((mean, cov))
    return *map(np.array, zip(*history, strict=True)), total


@pytest.fixture(scope="module")
def expected():
    return by_brute_force(("Normal", "Laplace", "Normal"))


def assert_like(estimate, expected, atol=1e-6):
    for ours, theirs in zip(
        (estimate.mean, estimate.cov, estimate.log_likelihood), expected, strict=True
    ):
        assert_allclose(ours, theirs, atol=atol, rtol=0)


class Wrapped(jf.AbstractStepFilter):
    def init(self, model, key):
        return model.initial()

    def predict(self, model, belief, t0, t1, u):
        return jf.KalmanFilter().predict(model, belief, t0, t1, u)

    def update(self, model, belief, t, y, u, censored=None, sd=None):
        return jf.KalmanFilter().update(model, belief, t, y, u, censored=censored, sd=sd)

    def estimate(self, belief):
        return belief


def test_mixed_channels_match_brute_force():
    assert_like(jf.KalmanFilter().filter(MIXED, DATA), by_brute_force(NAMES))


@slow
@pytest.mark.parametrize("method", [jf.UKF(square_root=True, iterations=2), Wrapped()])
def test_a_factor_and_a_step_filter_match_it(method, expected):
    assert method.log_likelihood(PLAINER, DATA) == pytest.approx(expected[2], abs=1e-6)


@slow
def test_an_ensemble_comes_near_it():
    method = jf.EnsembleFilter(20_000, key=KEY, integrator=jf.Integrator(substeps=1))
    assert method.log_likelihood(MIXED, DATA) == pytest.approx(by_brute_force(NAMES)[2], abs=0.06)


@slow
def test_particles_come_near_the_exact_filter_on_a_grid():
    axis = np.linspace(-1, 9, 300)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    step = stats.norm.pdf(axis[:, None], axis, np.sqrt(Q)) * (axis[1] - axis[0])
    mass = stats.multivariate_normal(PRIOR.mean, PRIOR.cov).pdf(grid)
    mass /= mass.sum()
    for ys, signs, sds in zip(YS, SIGNS, np.where(np.isnan(SDS), SCALES, SDS), strict=True):
        for j in np.flatnonzero(~np.isnan(ys)):
            mass *= np.exp(
                reference.log_likelihood(NAMES[j], None, ys[j], grid @ H[j], sds[j], signs[j])
            )
        mass = step @ mass @ step
    method = jf.ParticleFilter(40_000, key=KEY, integrator=jf.Integrator(substeps=1))
    assert method.log_likelihood(MIXED, DATA) == pytest.approx(np.log(mass.sum()), abs=0.06)


@slow
def test_the_smoother_and_on_line_steps_follow(expected):
    means, covs, total = expected
    smoothed = means[-1]
    for mean, cov in zip(means[-2::-1], covs[-2::-1], strict=True):
        smoothed = mean + cov @ np.linalg.solve(cov + Q * np.eye(2), smoothed - mean)
    assert_allclose(jf.KalmanFilter().smooth(PLAINER, DATA).mean[0], smoothed, atol=1e-6)
    state = jf.KalmanFilter().start(PLAINER)
    for t, y, signs, sd in zip(TS, YS, SIGNS, SDS, strict=True):
        state = state.predict(t).update(y, censored=signs, sd=sd)
    assert_allclose([*state.mean, state.log_likelihood], [*means[-1], total], atol=1e-6)


def still(observe, noise_cov, mean, cov, **more):
    return jf.Model(
        drift=lambda t, x, u, p: 0 * x,
        observe=observe,
        noise_cov=noise_cov,
        prior=cov if callable(cov) else jf.Gaussian(mean, cov),
        **more,
    )


@slow
@pytest.mark.parametrize(
    ("name", "y", "sign"),
    [("NegativeBinomial", 7, 0), ("StudentT", 5.0, 0)],
)
def test_derivatives_hold_from_a_known_state_to_a_wide_one(name, y, sign):
    model = still(
        lambda t, x, u, p: x,
        0.25,
        None,
        lambda p: jf.Gaussian(p["at"][:1], p["at"][1:2, None]),
        params={"at": np.ones(3)},
        noise={0: getattr(jf.noise, name).with_argument(lambda p: p["at"][2])},
    )
    data = jf.Samples([0.0], [y], censored=[sign] if sign else None)

    def ours(at):
        return jf.KalmanFilter().log_likelihood(model.with_params(at=at), data)

    def theirs(mean, variance, argument):
        def log_likelihood(z):
            return reference.log_likelihood(name, argument, y, z, 0.5, sign)

        if not variance:
            return log_likelihood(mean)
        return reference.tilted(log_likelihood, mean, np.sqrt(variance), [y, 0])[0]

    both = jax.jit(jax.value_and_grad(ours))
    for variance in (0, 1e-7, 1e-4, 1e-2, 9.0):
        at, h = np.array([4.0, variance, 3.0]), 1e-5
        value, gradient = both(at)
        assert value == pytest.approx(theirs(*at), abs=1e-7 if variance else 1e-9)
        differences = [
            (4 * theirs(*at + e) - theirs(*at + 2 * e) - 3 * theirs(*at)) / (2 * h)
            for e in h * np.eye(3)
        ]
        assert_allclose(gradient, differences, rtol=5e-4, atol=1e-5)


@slow
def test_a_log_link_is_integrated_exactly():
    model = still(
        lambda t, x, u, p: 20 * jnp.exp(x), 0, [0.0], [[4.0]], noise={0: jf.noise.Poisson()}
    )
    estimate = jf.EKF().filter(model, jf.Samples([0.0], [3]))
    term, *moments = reference.tilted(
        lambda z: stats.poisson.logpmf(3, 20 * np.exp(np.minimum(z, 50))), 0, 2, [-2]
    )
    assert_like(estimate, (*moments, term))
    mean = 20 * np.exp(2)
    assert_allclose(estimate.observation_mean, mean)
    assert_allclose(estimate.innovation_cov, mean + mean**2 * np.expm1(4))
    # The ends of the interval are the quantiles of the mixture.
    rates = 20 * np.exp(2 * stats.norm.ppf(np.linspace(0, 1, 20_001)[1::2]))
    for end, p in zip(estimate.observation_interval(0.8).ravel(), (0.1, 0.9), strict=True):
        assert stats.poisson.cdf(end - 1, rates).mean() < p < stats.poisson.cdf(end, rates).mean()


CORRELATED = np.array([[0.25, 0.18], [0.18, 0.36]])
PAIR = still(lambda t, x, u, p: jnp.array([x[0], 2 * x[0]]), CORRELATED, [1.0], [[0.5]])


@slow
@pytest.mark.parametrize(
    ("method", "atol"), [(jf.KalmanFilter(), 1e-9), (jf.ParticleFilter(40_000, key=KEY), 0.02)]
)
def test_one_censored_value_may_be_correlated_with_exact_ones(method, atol):
    """Its own sd of 1 keeps the correlation of 0.6."""

    def log_likelihood(x):
        given = stats.norm(x + 0.6 * (2.5 - 2 * x) / 0.6, 0.8)
        return stats.norm.logpdf(2.5, 2 * x, 0.6) + given.logcdf(0.4)

    term, *moments = reference.tilted(log_likelihood, 1, np.sqrt(0.5), [1.25])
    data = jf.Samples([0.0], [[0.4, 2.5]], censored=[[-1, 0]], sd=[[1.0, np.nan]])
    assert_like(method.filter(PAIR, data), (*moments, term), atol)
    both = jf.Samples([0.0], data.ys, censored=[[-1, 1]], sd=data.sd)
    with pytest.raises(jf.FilterError, match="two censored values have correlated"):
        method.filter(PAIR, both)


@pytest.mark.parametrize("value", [-1, 2.5])
def test_an_impossible_value_is_named_or_gets_a_status(value):
    ys = YS.copy()
    ys[1, 2] = value
    data = jf.Samples(TS, ys, censored=SIGNS, sd=SDS)
    with pytest.raises(ValueError, match=f"'cases' has the value {value} in row 1, .* Poisson"):
        jf.KalmanFilter().filter(MIXED, data)
    with pytest.raises(ValueError, match="in row 1 of the record 'b'"):
        jf.fit(MIXED, {"a": DATA, "b": data}, free=["b"])
    with pytest.raises(ValueError, match="'cases' has the value"):
        jf.KalmanFilter().update(MIXED, PRIOR, 0.0, ys[1])
    estimate = jf.KalmanFilter().filter(MIXED, data, throw=False)
    assert (estimate.status, estimate.failure_time) == (jf.Status.IMPOSSIBLE_VALUE, 1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jf.Samples(TS, YS, censored=SIGNS != 0), "cannot be a mask"),
        (lambda: jf.Samples(TS, YS, censored=2 * SIGNS), "got -2 in row 1, channel 0"),
        (lambda: jf.Samples(TS, YS, sd=-SDS), "sd must not be negative"),
        (lambda: jf.Samples(TS, YS, sd=SDS[:, :2]), "the shape of ys"),
        (lambda: MIXED.replace(noise={"case": jf.noise.Poisson()}), "Did you mean 'cases'"),
        (lambda: MIXED.replace(noise={2: jf.noise.Poisson}), "one of the library's laws"),
        (lambda: MIXED.replace(noise=MIXED.noise | {-1: jf.noise.Normal()}), "two laws"),
        (lambda: jf.EKF().filter(MIXED, jf.Signal(TS, YS)), "A Signal cannot take the Poisson"),
        (lambda: jf.EKF().linearise(MIXED, PRIOR, 0.0), "linearise cannot take"),
        (
            lambda: jf.ImpulseControl(threshold=0.5, target=0.1).run(MIXED, 0.0, 4.0, key=KEY),
            "Impulse control cannot take the Laplace law of channel 'flow'",
        ),
        (
            lambda: jf.EKF().filter(
                PAIR.replace(noise={0: jf.noise.StudentT(4)}), jf.Samples([0.0], [[1, 2]])
            ),
            "'y0' correlated with 'y1'",
        ),
    ],
)
def test_what_is_not_defined_is_refused(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
