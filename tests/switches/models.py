"""Small helpers for models that are only predicted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf


def model_of(drift, start, sd: Any = 0.0, **options):
    """Its first state is seen. `start` may be a function of p."""

    def prior(p):
        mean = jnp.asarray(start(p) if callable(start) else start, float).reshape(-1)
        return jf.Gaussian(mean, jnp.diag(jnp.broadcast_to(jnp.square(sd), mean.shape)))

    options = {"observe": lambda t, x, u, p: x[:1], "noise_cov": [[0.01]]} | options
    return jf.Model(
        drift=lambda t, x, u, p: jnp.asarray(drift(t, x, u, p), float).reshape(x.shape),
        prior=prior,
        **options,
    )


def unseen(ts, **options):
    ts = np.atleast_1d(np.asarray(ts, float))
    return jf.Samples(ts, np.full((len(ts), 1), np.nan), t0=0.0, **options)


def predicted(model, ts, method=None, throw=True, **options):
    return (method or jf.EKF()).filter(model, unseen(ts, **options), throw=throw)


def simulated(model, ts, **options):
    return jf.simulate(model, np.atleast_1d(ts), key=jax.random.key(0), t0=0.0, **options).states


def differences(function, point, step=1e-5):
    """The Jacobian by central differences, with the directions last."""
    point = np.asarray(point, float)
    changes = [function(point + d) - function(point - d) for d in step * np.eye(len(point))]
    return np.stack(changes, axis=-1) / (2 * step)
