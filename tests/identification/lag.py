"""A first-order lag, with its whole record written as one Gaussian: a reference with no filter."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

import jaxfilter as jf

STEP, FIRST_VARIANCE = 0.25, 0.01
TRUTH = {"k": 0.5, "k2": 1.0, "leak": 0.0, "b": 1.0, "q": 0.3, "r": 0.2, "x0": 1.0, "idle": 1.0}
FREE = {"k": jf.Positive(), "b": jf.Real(), "q": jf.Bounded(0, 5), "r": jf.Positive()}
MODEL = jf.Model(
    drift=lambda t, x, u, p: p["b"] * u - (p["k"] * p["k2"] + p["leak"]) * x,
    diffusion=lambda t, x, u, p: p["q"] * jnp.eye(1),
    observe=lambda t, x, u, p: x,
    noise_cov=lambda t, x, u, p: p["r"] ** 2 * jnp.eye(1),
    prior=lambda p: jf.Gaussian(p["x0"], FIRST_VARIANCE),
    params=TRUTH,
)


def moments(us, **params):
    p = TRUTH | params
    k, ts = p["k"] * p["k2"] + p["leak"], STEP * np.arange(len(us))
    mean = [p["x0"]]
    for u in us[:-1]:
        mean.append(np.exp(-k * STEP) * mean[-1] - np.expm1(-k * STEP) / k * p["b"] * u)
    earlier = np.minimum.outer(ts, ts)
    variance = FIRST_VARIANCE * np.exp(-2 * k * earlier)
    variance -= p["q"] ** 2 * np.expm1(-2 * k * earlier) / (2 * k)
    cov = variance * np.exp(-k * np.abs(np.subtract.outer(ts, ts)))
    return np.array(mean), cov + p["r"] ** 2 * np.eye(len(us))


def record(seed, count=120, scale=1.0, **params):
    rng = np.random.default_rng(seed)
    ts, us = STEP * np.arange(count), np.repeat(rng.choice([-1.0, 1.0], count), 8)[:count]
    ys = rng.multivariate_normal(*moments(us, **params), method="cholesky")
    return jf.Samples(ts, scale * ys, inputs=jf.Inputs(ts, us))


def log_density(data, **params):
    ys = np.asarray(data.ys)[:, 0]
    mean, cov = moments(np.asarray(data.inputs.us)[:, 0], **params)
    seen = ~np.isnan(ys)
    root = np.linalg.cholesky(cov[np.ix_(seen, seen)])
    white = solve_triangular(root, (ys - mean)[seen], lower=True)
    return -(white @ white + len(white) * np.log(2 * np.pi)) / 2 - np.log(np.diagonal(root)).sum()


def maximum(function, start):
    """Where a function of named values is largest, and its value there."""
    found = minimize(lambda x: -function(**dict(zip(start, x, strict=True))), [*start.values()])
    return dict(zip(start, found.x, strict=True)), -found.fun


def hessian(function, at, step=1e-4):
    centre, moves = np.array([*at.values()]), step * np.eye(len(at))

    def value(move):
        return function(**dict(zip(at, centre + move, strict=True)))

    corners = [
        [value(a + b) - value(a - b) - value(b - a) + value(-a - b) for a in moves] for b in moves
    ]
    return np.array(corners) / (4 * step**2)
