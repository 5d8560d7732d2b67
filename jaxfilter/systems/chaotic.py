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


def lorenz96(n: int = 40) -> Model:
    """Lorenz's 1996 ring of states, every second one observed. Sample it about every 0.05.

    The parameters are the forcing `F`, the process noise `q` on each state and the standard
    deviation `r` of each measurement.

    Args:
        n: The number of states, at least 4.
    """
    if n < 4:
        raise ValueError(f"Each state of Lorenz-96 has three neighbours, so n >= 4; got {n}.")
    names = tuple(f"x{index}" for index in range(n))
    return Model(
        drift=_ring,
        diffusion=_ring_diffusion,
        observe=_every_second_state,
        noise_cov=_ring_noise_cov,
        prior=Gaussian(np.full(n, 8.0), np.eye(n)),
        params={"F": 8.0, "q": 0.1, "r": 1.0},
        state_names=names,
        channel_names=names[::2],
    )


def _ring(t: Array, x: Float[Array, " n"], u: Array, p: Any) -> Float[Array, " n"]:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["F"]


def _ring_diffusion(t: Array, x: Float[Array, " n"], u: Array, p: Any) -> Float[Array, "n n"]:
    return p["q"] * jnp.eye(len(x), dtype=x.dtype)


def _every_second_state(t: Array, x: Float[Array, " n"], u: Array, p: Any) -> Float[Array, " m"]:
    return x[::2]


def _ring_noise_cov(t: Array, x: Float[Array, " n"], u: Array, p: Any) -> Float[Array, "m m"]:
    return p["r"] ** 2 * jnp.eye(len(x[::2]), dtype=x.dtype)
