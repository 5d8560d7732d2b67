"""Moving targets."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.spec import Gaussian, Model


def coordinated_turn() -> Model:
    """A target that turns at an unknown rate, seen by a radar at the origin.

    The states are the position and velocity on each axis and the turn rate `omega`, in metres,
    seconds and radians. The radar reports range and bearing; sample it about every 1. The
    parameters are the process noises `q` (velocities) and `q_omega`, and the standard
    deviations `r_range` and `r_bearing`. Unlike the model's discrete-time form, the drift does
    not divide by the turn rate, so straight flight is no special case.
    """
    return Model(
        drift=_drift,
        diffusion=_diffusion,
        observe=_radar,
        noise_cov=_noise_cov,
        prior=Gaussian([1000.0, 300.0, 1000.0, 0.0, -0.05], np.diag([10, 3, 10, 3, 0.01]) ** 2),
        params={"q": 0.3, "q_omega": 0.01, "r_range": 10.0, "r_bearing": 0.003},
        state_names=("x", "vx", "y", "vy", "omega"),
        channel_names=("range", "bearing"),
        channel_angles=("bearing",),
    )


def _drift(t: Array, state: Float[Array, "5"], u: Array, p: Any) -> Float[Array, "5"]:
    _, vx, _, vy, omega = state
    return jnp.stack([vx, -omega * vy, vy, omega * vx, jnp.zeros_like(omega)])


def _diffusion(t: Array, state: Float[Array, "5"], u: Array, p: Any) -> Float[Array, "5 3"]:
    q, q_omega = p["q"], p["q_omega"]
    return jnp.array([[0, 0, 0], [q, 0, 0], [0, 0, 0], [0, q, 0], [0, 0, q_omega]])


def _radar(t: Array, state: Float[Array, "5"], u: Array, p: Any) -> Float[Array, "2"]:
    x, y = state[0], state[2]
    return jnp.stack([jnp.sqrt(x**2 + y**2), jnp.arctan2(y, x)])


def _noise_cov(t: Array, state: Float[Array, "5"], u: Array, p: Any) -> Float[Array, "2 2"]:
    return jnp.array([[p["r_range"] ** 2, 0], [0, p["r_bearing"] ** 2]])
