"""A study whose compiled code many tests share."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf

KEY, RUNS, TS = jax.random.key(0), 1024, np.cumsum(np.tile([0.1, 0.4], 10))
MODEL = jf.Model(
    drift=lambda t, x, u, p: jnp.array([x[1], p["square"] * x[1] ** 2 - x[0] - 0.5 * x[1]]),
    diffusion=lambda t, x, u, p: jnp.array([[0], [p["q"]]]),
    observe=lambda t, x, u, p: x[:1],
    noise_cov=lambda t, x, u, p: p["r"] ** 2,
    prior=lambda p: jf.Gaussian(jnp.array([1.0, 0.0]), p["v"] * jnp.eye(2)),
    params={"q": 0.5, "r": 0.3, "v": 0.4, "square": 0.0},
    state_names=("position", "speed"),
)
METHODS = {"right": jf.EKF(), "wrong": (jf.EKF(), MODEL.with_params(q=0.1))}
