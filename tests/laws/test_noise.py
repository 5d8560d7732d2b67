"""The laws themselves, against scipy.stats."""

import jax
import numpy as np
import pytest
from laws import law_reference as reference
from scipy import stats

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised
each_law = pytest.mark.parametrize("kind", reference.KINDS, ids=lambda kind: kind.__name__)


def cases(name, count=400):
    """Arguments, values, locations and scales over many decades, from the centre to the tails."""
    rng = np.random.default_rng(0)

    def decades(low, high):
        return 10 ** rng.uniform(low, high, count)

    location, scale, z = decades(-2, 5), decades(-2, 0.5), rng.normal(size=count) * decades(-1, 1)
    argument = scale * decades(-3, 1.5) if name == "Rounded" else decades(-0.5, 3)
    if name in reference.COUNTS:
        variance = location + (name != "Poisson") * location**2 / argument
        return argument, np.round(abs(location + z * np.sqrt(variance))), location, scale
    y = location * np.exp(scale * z) if name == "LogNormal" else location + scale * z
    return argument, y, location, scale


@each_law
def test_densities_and_tails_are_scipys(kind):
    argument, *point = cases(kind.__name__)
    signs = np.array([[-1], [0], [1]])
    ours = jax.jit(lambda a, *rest: kind.with_argument(a).log_likelihood(*rest))
    theirs = np.array([reference.log_likelihood(kind.__name__, argument, *point, s) for s in signs])
    known = theirs > -600
    assert known.mean() > 0.9
    values = np.asarray(ours(argument, *point, signs))
    assert np.isfinite(values).all()
    np.testing.assert_allclose(values[known], theirs[known], rtol=1e-7, atol=1e-7)


@pytest.mark.slow
@each_law
def test_draws_moments_and_information_agree_with_the_density(kind):
    law, location, scale = kind.with_argument(0.9 if kind is jf.noise.Rounded else 7.0), 3.3, 0.4

    @jax.jit
    def everything(key):
        ys = law.sample(key, np.full(40_000, location), scale)
        scores = jax.jacfwd(lambda a, b: law.log_density(ys, a, b), (0, 1))(location, scale)
        return ys, scores, law.moments(location, scale), law.information(location, scale)

    ys, scores, moments, information = jax.device_get(everything(jax.random.key(0)))
    points = np.quantile(ys, [0.05, 0.3, 0.6, 0.95], method="lower")
    cdf = np.exp(reference.log_likelihood(kind.__name__, law.argument, points, location, scale, -1))
    np.testing.assert_allclose((ys[:, None] <= points).mean(axis=0), cdf, atol=0.008)
    np.testing.assert_allclose([ys.mean(), ys.var()], moments, rtol=0.05)
    np.testing.assert_allclose(np.square(scores).mean(axis=1), information, rtol=0.05)


@pytest.mark.slow
def test_large_counts_are_drawn_with_the_right_variance():
    means = np.array([9e3, 1e6, 1e11])
    ys = jf.noise.Poisson().sample(jax.random.key(1), np.tile(means, (20_000, 1)))
    for z in ((np.asarray(ys) - means) / np.sqrt(means)).T:
        assert stats.kstest(z, "norm").pvalue > 1e-3


def test_a_huge_size_or_df_loses_no_digits():
    count = jax.jit(lambda y: jf.noise.NegativeBinomial(1e13).log_density(y, 4.2))(7.0)
    assert count == pytest.approx(stats.poisson.logpmf(7, 4.2), abs=1e-10)
    t = jax.jit(lambda y: jf.noise.StudentT(1e13).log_density(y, 0.0, 2.0))(1.0)
    assert t == pytest.approx(stats.norm.logpdf(1, 0, 2), abs=1e-10)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="df must be a positive number"):
        jf.noise.StudentT(0)
    law = jf.noise.Rounded(lambda p: 2 * p["half"])
    with pytest.raises(TypeError, match=r"law\.at"):
        law.log_density(1.0, 1.0)
    assert law.at({"half": 0.25}).step == 0.5
