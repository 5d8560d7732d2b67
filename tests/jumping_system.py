"""A linear model with every kind of scheduled jump, and its answers from one joint Gaussian."""

import jax.numpy as jnp
import numpy as np
from linear_system import PARAMS, hidden
from scipy import linalg, stats

import jaxfilter as jf

OWN = {
    "J": np.array([[0.5, 0.2], [-0.1, 0.9]]),
    "W": np.array([[0.2, 0.05], [0.05, 0.1]]),
    "keep": 0.8,
    "lag": 1.1,
}
TS = np.array([0.0, 0.3, 0.3, 0.9, 1.5, 2.0])
YS = np.random.default_rng(0).normal(size=(6, 2))
YS[3], YS[1, 0] = np.nan, np.nan
# Before the prior, at it, at a repeated sample, twice between samples, at the last one, after it.
KICKS = [-1.0, 0.0, 0.3, 0.6, 0.6, 2.0, 2.4]
DOSE_TS = np.array([0.6, 0.0, 1.5, 1.5, 2.0])
AMOUNTS = np.random.default_rng(1).normal(size=(5, 2))


def build(seen=lambda x: x):
    return jf.Model(
        drift=lambda t, x, u, p: p["A"] @ x + p["b"],
        diffusion=lambda t, x, u, p: p["G"],
        observe=lambda t, x, u, p: p["C"] @ x,
        noise_cov=lambda t, x, u, p: p["R"],
        prior=lambda p: jf.Gaussian(p["m0"], p["P0"]),
        params=PARAMS | OWN,
        events=[
            jf.Event(lambda t, x, u, p: p["J"] @ seen(x) + t, at=KICKS, cov=lambda *a: a[3]["W"]),
            jf.Event(lambda t, x, u, p: jnp.array([x[0], p["keep"] * x[1]]), at="samples"),
            jf.Event(lambda t, x, u, p: x[::-1], at=lambda p: p["lag"]),
        ],
    )


MODEL, HIDDEN = build(), build(hidden)


def record(amounts=AMOUNTS, shift=0.0):
    return jf.Samples(TS + shift, YS, doses=jf.Doses(DOSE_TS + shift, amounts))


def joint(times, sample_times, amounts=AMOUNTS, **changes):
    """The mean and covariance of the states at all `times`, each before its instant's jumps."""
    p = PARAMS | OWN | changes
    mean, root, now, kept = p["m0"], np.linalg.cholesky(p["P0"]), 0.0, {}

    def mapped(matrix, offset=0.0, cov=None):
        noise = np.zeros((2, 0)) if cov is None else linalg.sqrtm(cov).real
        return matrix @ mean + offset, np.hstack([matrix @ root, noise])

    for t in sorted({*times, *KICKS[1:], *DOSE_TS, *sample_times, p["lag"]}):
        if t > now:
            blocks = np.block([[-p["A"], p["G"] @ p["G"].T], [np.zeros((2, 2)), p["A"].T]])
            flow = linalg.expm(blocks * (t - now))
            phi = flow[2:, 2:].T
            forced = np.linalg.solve(p["A"], (phi - np.eye(2)) @ p["b"])
            mean, root = mapped(phi, forced, phi @ flow[:2, 2:])
        now, kept[t] = t, (mean, root)
        for _ in range(KICKS.count(t)):
            mean, root = mapped(p["J"], t, p["W"])
        if t in sample_times:
            mean, root = mapped(np.diag([1, p["keep"]]))
        if t == p["lag"]:
            mean, root = mapped(np.eye(2)[::-1])
        mean = mean + amounts[t == DOSE_TS].sum(axis=0)
    width = root.shape[1]
    roots = np.vstack(
        [np.pad(kept[t][1], ((0, 0), (0, width - kept[t][1].shape[1]))) for t in times]
    )
    return np.concatenate([kept[t][0] for t in times]), roots @ roots.T


def exact(at=None, *, smoothed=False, **options):
    """The means and covariances at the samples or at `at`, and the log-likelihood."""
    times = TS if at is None else np.asarray(at)
    mean, cov = joint([*TS, *times], [*TS, *times[times > TS[-1]]], **options)
    sensor = np.kron(np.eye(len(TS), len(TS) + len(times)), PARAMS["C"])
    predicted = sensor @ cov @ sensor.T + np.kron(np.eye(len(TS)), PARAMS["R"])
    error, means, covs = YS.ravel() - sensor @ mean, [], []
    for k, t in enumerate(times):
        seen = np.arange(len(TS)) <= k if at is None else t >= TS
        used = np.repeat(seen | smoothed, 2) & ~np.isnan(error)
        rows = slice(2 * (len(TS) + k), 2 * (len(TS) + k + 1))
        cross = cov[rows] @ sensor[used].T
        gain = np.linalg.solve(predicted[np.ix_(used, used)], cross.T).T
        means.append(mean[rows] + gain @ error[used])
        covs.append(cov[rows, rows] - gain @ cross.T)
    used = ~np.isnan(error)
    density = stats.multivariate_normal(cov=predicted[np.ix_(used, used)])
    return np.array(means), np.array(covs), density.logpdf(error[used])
