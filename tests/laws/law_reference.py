"""The laws in SciPy's terms, and a filter's update along one channel by brute force."""

import numpy as np
from scipy import special, stats

import jaxfilter as jf

KINDS = [getattr(jf.noise, name) for name in jf.noise.__all__ if not name.startswith("Abstract")]
POSITIVE = ("LogNormal", "Poisson", "NegativeBinomial")
COUNTS = POSITIVE[1:]


def log_likelihood(name, argument, y, location, scale, sign=0):
    if name == "Rounded":
        x, half = (y - location) / scale, argument / (2 * scale)
        if sign:
            return stats.norm.logcdf(half - sign * x)
        high, low = stats.norm.logcdf(half - abs(x)), stats.norm.logcdf(-half - abs(x))
        return high + np.log(-np.expm1(low - high))
    positive = np.maximum(location, 1e-300)
    law = {
        "Normal": lambda: stats.norm(location, scale),
        "StudentT": lambda: stats.t(argument, location, scale),
        "Laplace": lambda: stats.laplace(location, scale),
        "LogNormal": lambda: stats.lognorm(scale, scale=positive),
        "Poisson": lambda: stats.poisson(positive),
        "NegativeBinomial": lambda: stats.nbinom(argument, argument / (argument + positive)),
    }[name]()
    with np.errstate(all="ignore"):
        if name == "Laplace" and sign:
            x = sign * (location - y) / scale
            return np.where(x < 0, x - np.log(2), np.log1p(-np.exp(-abs(x)) / 2))
        if sign:
            return law.logcdf(y) if sign < 0 else law.logsf(y - (name in COUNTS))
        return law.logpmf(y) if name in COUNTS else law.logpdf(y)


def tilted(log_likelihood, mean, sd, marks):
    """The log evidence, mean and variance of N(mean, sd²) times a likelihood.

    Thousands of Gauss-Legendre panels shrink towards the `marks`, and towards the best point.
    """
    reach = 60 * sd + 2 * max(abs(mark - mean) for mark in marks)
    offsets = np.geomspace(1e-15 * reach, reach, 700)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    marks = [mean, *marks]
    for _ in range(3):
        edges = np.unique(np.add.outer(marks, np.r_[-offsets, 0, offsets]))
        half = np.diff(edges)[:, None] / 2
        z, w = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
        terms = np.nan_to_num(log_likelihood(z), nan=-np.inf) + stats.norm.logpdf(z, mean, sd)
        marks = [*marks, z[np.argmax(terms)]]
    evidence = special.logsumexp(terms + np.log(w))
    w = np.exp(terms + np.log(w) - evidence)
    shift = w @ (z - marks[-1]) / w.sum()
    return evidence, marks[-1] + shift, w @ (z - marks[-1] - shift) ** 2 / w.sum()
