"""Nonlinear oscillators."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.spec import Gaussian, Model


def van_der_pol(mu: float = 1.0) -> Model:
    """Van der Pol's oscillator, with its position observed. Sample it about every 0.1.

    The other parameters are the process noise `q` on the velocity and the standard deviation `r`
    of the measurement.

    Args:
        mu: The damping. Large values, such as 1000, make the system stiff and its period about
            1.6 mu.
    """
    return Model(
        drift=_drift,
        diffusion=_diffusion,
        observe=_position,
        noise_cov=_noise_cov,
        prior=Gaussian([2.0, 0.0], 0.5**2 * np.eye(2)),
        params={"mu": mu, "q": 0.1, "r": 0.1},
        state_names=("x", "v"),
        channel_names=("x",),
    )


def _drift(t: Array, state: Float[Array, "2"], u: Array, p: Any) -> Float[Array, "2"]:
    x, v = state
    return jnp.stack([v, p["mu"] * (1 - x**2) * v - x])


def _diffusion(t: Array, state: Float[Array, "2"], u: Array, p: Any) -> Float[Array, "2 1"]:
    return jnp.array([[0], [p["q"]]])


def _position(t: Array, state: Float[Array, "2"], u: Array, p: Any) -> Float[Array, "1"]:
    return state[:1]


def _noise_cov(t: Array, state: Float[Array, "2"], u: Array, p: Any) -> Float[Array, "1 1"]:
    return jnp.array([[p["r"] ** 2]])
