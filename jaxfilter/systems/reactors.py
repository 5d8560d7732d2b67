"""Chemical reactors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.spec import Gaussian, Model

_STATES = ("cA", "cB", "cC")


def batch_reactor(*, bounded: bool = True) -> Model:
    """The gas-phase reactions A ⇌ B + C and 2B ⇌ C, of which only the pressure is measured.

    Sample it every 0.25. The prior is poor on purpose: the usual test starts the reactor at
    (0.5, 0.05, 0), from where an EKF without bounds settles on negative concentrations. The
    parameters are the rate constants `k1` to `k4`, the factor `RT` from total concentration to
    pressure, the process noise `q` and the standard deviation `r` of the measurement.

    Args:
        bounded: Whether to declare that concentrations are not negative.
    """
    return Model(
        drift=_drift,
        diffusion=_diffusion,
        observe=_pressure,
        noise_cov=_noise_cov,
        prior=Gaussian([1.0, 0.0, 4.0], 0.5**2 * np.eye(3)),
        params={"k1": 0.5, "k2": 0.05, "k3": 0.2, "k4": 0.01, "RT": 32.84, "q": 0.002, "r": 0.25},
        state_names=_STATES,
        channel_names=("pressure",),
        state_bounds=dict.fromkeys(_STATES, (0.0, None)) if bounded else None,
    )


def _drift(t: Array, x: Float[Array, "3"], u: Array, p: Any) -> Float[Array, "3"]:
    a, b, c = x
    splitting = p["k1"] * a - p["k2"] * b * c
    pairing = p["k3"] * b**2 - p["k4"] * c
    return jnp.stack([-splitting, splitting - 2 * pairing, splitting + pairing])


def _diffusion(t: Array, x: Float[Array, "3"], u: Array, p: Any) -> Float[Array, "3 3"]:
    return p["q"] * jnp.eye(3, dtype=x.dtype)


def _pressure(t: Array, x: Float[Array, "3"], u: Array, p: Any) -> Float[Array, "1"]:
    return p["RT"] * jnp.sum(x, keepdims=True)


def _noise_cov(t: Array, x: Float[Array, "3"], u: Array, p: Any) -> Float[Array, "1 1"]:
    return jnp.array([[p["r"] ** 2]])
