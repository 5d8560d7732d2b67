"""Systems of one state."""

from typing import Any

from jaxtyping import Array, Float

from jaxfilter.spec import Gaussian, Model


def cubic_sensor(*, diffusion: float = 1.0, noise_sd: float = 1.0) -> Model:
    """dx = -k x dt + dW with k = 0.5, seen as x³ plus noise. Sample it about every 0.1.

    Args:
        diffusion: The process noise.
        noise_sd: The standard deviation of the measurement.
    """
    return Model(
        drift=_decay,
        diffusion=diffusion,
        observe=_cube,
        noise_cov=noise_sd**2,
        prior=Gaussian(0.1, 1.0),
        params={"k": 0.5},
        state_names=("x",),
        channel_names=("y",),
    )


def _decay(t: Array, x: Float[Array, "1"], u: Array, p: Any) -> Float[Array, "1"]:
    return -p["k"] * x


def _cube(t: Array, x: Float[Array, "1"], u: Array, p: Any) -> Float[Array, "1"]:
    return x**3
