"""Lorenz's chaotic systems."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.spec import Gaussian, Model


def lorenz(*, diffusion: float = 1.0, noise_sd: float = 1.0) -> Model:
    """Lorenz's 1963 system, with its first state observed. Sample it about every 0.02.

    Args:
        diffusion: The process noise on each state.
        noise_sd: The standard deviation of the measurement.
    """
    return Model(
        drift=_lorenz,
        diffusion=diffusion * np.eye(3),
        observe=_first_state,
        noise_cov=noise_sd**2,
        prior=Gaussian([1.0, 1.0, 20.0], np.eye(3)),
        params={"sigma": 10.0, "rho": 28.0, "beta": 8 / 3},
        state_names=("x", "y", "z"),
        channel_names=("x",),
    )


def _lorenz(t: Array, state: Float[Array, "3"], u: Array, p: Any) -> Float[Array, "3"]:
    x, y, z = state
    return jnp.stack([p["sigma"] * (y - x), x * (p["rho"] - z) - y, x * y - p["beta"] * z])


def _first_state(t: Array, x: Float[Array, " n"], u: Array, p: Any) -> Float[Array, "1"]:
    return x[:1]
