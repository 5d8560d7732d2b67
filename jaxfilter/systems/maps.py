"""Standard test problems in discrete time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.spec import Gaussian, Model, discrete_model


def univariate_growth() -> Model:
    """The univariate nonstationary growth model, whose sensor cannot tell x from -x.

    The step from the time t is a x + b x / (1 + x²) + c cos(1.2 t), with a = 0.5, b = 25 and
    c = 8, and x² / 20 is observed. The noises have the standard deviations `q` = √10 and `r` = 1.
    Sample it at t = 0, 1, 2, ... Its posterior often has two modes, so particles do far better
    than any Gaussian filter.
    """
    return discrete_model(
        step=_growth,
        step_cov=_growth_noise,
        observe=_square,
        noise_cov=_sensor_noise,
        prior=Gaussian(0.1, 2.0),
        params={"a": 0.5, "b": 25.0, "c": 8.0, "q": np.sqrt(10), "r": 1.0},
        state_names=("x",),
        channel_names=("y",),
    )


def _growth(t: Array, x: Float[Array, "1"], u: Array, p: Any) -> Float[Array, "1"]:
    return p["a"] * x + p["b"] * x / (1 + x**2) + p["c"] * jnp.cos(1.2 * t)


def _growth_noise(t: Array, x: Array, u: Array, p: Any) -> Float[Array, "1 1"]:
    return jnp.reshape(p["q"] ** 2, (1, 1))


def _square(t: Array, x: Float[Array, "1"], u: Array, p: Any) -> Float[Array, "1"]:
    return x**2 / 20


def _sensor_noise(t: Array, x: Array, u: Array, p: Any) -> Float[Array, "1 1"]:
    return jnp.reshape(p["r"] ** 2, (1, 1))


def bearings_only() -> Model:
    """A target at a nearly constant velocity, of which two fixed sensors see only the bearings.

    The sensors sit at (-1, -2) and (1, 1); set a channel to NaN to track with one alone, which
    cannot tell the range. A step lasts `dt` = 0.1, under a constant acceleration with the standard
    deviation `q`, and a bearing has the standard deviation `r`. Sample it about 50 times.
    """
    return discrete_model(
        step=_cruise,
        step_cov=_acceleration_noise,
        observe=_bearings,
        noise_cov=_bearing_noise,
        prior=Gaussian([-2.0, 1.0, -0.5, 0.0], 0.3**2 * np.eye(4)),
        params={"dt": 0.1, "q": 0.5, "r": 0.05},
        state_names=("x", "vx", "y", "vy"),
        channel_names=("first_bearing", "second_bearing"),
        channel_angles=("first_bearing", "second_bearing"),
    )


def _cruise(t: Array, x: Float[Array, "4"], u: Array, p: Any) -> Float[Array, "4"]:
    return jnp.stack([x[0] + p["dt"] * x[1], x[1], x[2] + p["dt"] * x[3], x[3]])


def _acceleration_noise(t: Array, x: Array, u: Array, p: Any) -> Float[Array, "4 4"]:
    gain = p["q"] * jnp.stack([p["dt"] ** 2 / 2, p["dt"]])
    return jnp.kron(np.eye(2, dtype=gain.dtype), jnp.outer(gain, gain))


def _bearings(t: Array, x: Float[Array, "4"], u: Array, p: Any) -> Float[Array, "2"]:
    return jnp.stack([jnp.arctan2(x[2] + 2, x[0] + 1), jnp.arctan2(x[2] - 1, x[0] - 1)])


def _bearing_noise(t: Array, x: Array, u: Array, p: Any) -> Float[Array, "2 2"]:
    return p["r"] ** 2 * jnp.eye(2, dtype=x.dtype)
