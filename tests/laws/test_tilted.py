"""The update along one channel against brute force, from far narrower to far wider predictions."""

import functools

import jax
import numpy as np
import pytest
from laws import law_reference as reference

import jaxfilter as jf
from jaxfilter.inference.laws.tilted import Case, tilted

pytestmark = pytest.mark.unoptimised
LINKS = [(kind.__name__, False) for kind in reference.KINDS]
LINKS += [(name, True) for name in reference.POSITIVE]
QUICK = [("Rounded", False), ("StudentT", False)]


def cases(name, logarithmic, count, seed=0):
    """Rows of argument, y, sign, scale, mean and sd. The sample is up to 20 deviations off."""
    rng = np.random.default_rng(seed)

    def decades(low, high):
        return 10 ** rng.uniform(low, high, count)

    scale, y = decades(-2, 0.3), decades(-1, 3)
    argument = scale * decades(-2, 2) if name == "Rounded" else decades(-0.3, 2.5)
    width, centre = scale, y
    if name in reference.COUNTS:
        y = np.round(y)
        centre = np.maximum(y, 1)
        width = np.sqrt(1 / centre + (name != "Poisson") / argument)
    if name in reference.POSITIVE:
        width, centre = (width, np.log(centre)) if logarithmic else (width * centre, centre)
    sd = np.minimum(width * decades(-4, 4), 10 if logarithmic else np.inf)
    off = rng.normal(size=count) * decades(-0.5, 1)
    mean = centre + off * np.hypot(sd, width)
    if name in reference.POSITIVE:
        near = centre if logarithmic else centre * np.exp(np.clip(off * width / centre, -8, 8))
        mean = np.clip(mean, -12, 12) if logarithmic else np.where(mean < -8 * sd, near, mean)
    return argument, y, rng.choice([-1.0, 0, 0, 1], count), scale, mean, sd


@functools.cache
def kernel(name, logarithmic):
    def call(argument, y, sign, scale, mean, variance):
        law = getattr(jf.noise, name).with_argument(argument)
        return tilted(Case(law, y, sign, scale, mean, variance), logarithmic)

    return jax.jit(call)


def errors(name, logarithmic, rows):
    """In the log evidence, in the mean over its sd, and in the log variance."""
    results = np.array(kernel(name, logarithmic)(*rows[:-1], rows[-1] ** 2))
    assert np.isfinite(results).all()
    for (argument, y, sign, scale, mean, sd), ours in zip(
        np.transpose(rows), results.T, strict=True
    ):

        def log_likelihood(z, row=(argument, y), rest=(scale, sign)):
            location = np.exp(np.minimum(z, 300)) if logarithmic else z
            return reference.log_likelihood(name, *row, location, *rest)

        marks = [np.log(max(y, 1e-2))] if logarithmic else [y, 0]
        marks += [y - argument / 2, y + argument / 2] if name == "Rounded" else []
        evidence, centre, variance = reference.tilted(log_likelihood, mean, sd, marks)
        shift = (mean + sd**2 * ours[1] - centre) / np.sqrt(variance)
        # Beyond this, SciPy's tails underflow.
        known = evidence > -500 and not (sign and log_likelihood(np.array(centre)) < -500)
        yield known * np.abs([ours[0] - evidence, shift, np.log(sd**2 * ours[2] / variance)])


@pytest.mark.parametrize(
    ("name", "logarithmic"),
    [pytest.param(*link, marks=() if link in QUICK else pytest.mark.slow) for link in LINKS],
)
def test_moments_match_brute_force(name, logarithmic):
    worst = np.array(list(errors(name, logarithmic, cases(name, logarithmic, 24))))
    assert np.count_nonzero(worst.max(axis=1)) >= 18
    assert worst.max() < 1e-5


def test_both_modes_of_a_student_t_count():
    """Between 4 and 9 deviations the weight passes from the sample's mode to the prediction's."""
    ones = np.ones(24)
    rows = (3 * ones, np.linspace(4, 9, 24), 0 * ones, 0.01 * ones, 0 * ones, ones)
    assert np.max(list(errors("StudentT", False, rows))) < 1e-6
    assert kernel("StudentT", False)(*rows)[2].max() > 5
