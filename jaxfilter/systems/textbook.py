"""Standard test problems of the filtering literature.

Their functions are at module level, so that a model built again needs no new compilation.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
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


def van_der_pol(mu: float = 1.0) -> Model:
    """Van der Pol's oscillator, with its position observed. Sample it about every 0.1.

    The other parameters are the process noise `q` on the velocity and the standard deviation `r`
    of the measurement.

    Args:
        mu: The damping. Large values, such as 1000, make the system stiff and its period about
            1.6 mu.
    """
    return Model(
        drift=_van_der_pol,
        diffusion=_noise_on_velocity,
        observe=_first_state,
        noise_cov=_scalar_noise_cov,
        prior=Gaussian([2.0, 0.0], 0.5**2 * np.eye(2)),
        params={"mu": mu, "q": 0.1, "r": 0.1},
        state_names=("x", "v"),
        channel_names=("x",),
    )


def _van_der_pol(t: Array, state: Float[Array, "2"], u: Array, p: Any) -> Float[Array, "2"]:
    x, v = state
    return jnp.stack([v, p["mu"] * (1 - x**2) * v - x])


def _noise_on_velocity(t: Array, state: Float[Array, "2"], u: Array, p: Any) -> Float[Array, "2 1"]:
    return jnp.array([[0], [p["q"]]])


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
        diffusion=_noise_on_each_state,
        observe=_every_second_state,
        noise_cov=_ring_noise_cov,
        prior=Gaussian(np.full(n, 8.0), np.eye(n)),
        params={"F": 8.0, "q": 0.1, "r": 1.0},
        state_names=names,
        channel_names=names[::2],
    )


def _ring(t: Array, x: Float[Array, " n"], u: Array, p: Any) -> Float[Array, " n"]:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["F"]


def _noise_on_each_state(t: Array, x: Float[Array, " n"], u: Array, p: Any) -> Float[Array, "n n"]:
    return p["q"] * jnp.eye(len(x), dtype=x.dtype)


def _every_second_state(t: Array, x: Float[Array, " n"], u: Array, p: Any) -> Float[Array, " m"]:
    return x[::2]


def _ring_noise_cov(t: Array, x: Float[Array, " n"], u: Array, p: Any) -> Float[Array, "m m"]:
    return p["r"] ** 2 * jnp.eye(len(x[::2]), dtype=x.dtype)


def batch_reactor(*, bounded: bool = True) -> Model:
    """The gas-phase reactions A ⇌ B + C and 2B ⇌ C, of which only the pressure is measured.

    Sample it every 0.25. The prior is poor on purpose: the usual test starts the reactor at
    (0.5, 0.05, 0), from where an EKF without bounds settles on negative concentrations. The
    parameters are the rate constants `k1` to `k4`, the factor `RT` from total concentration to
    pressure, the process noise `q` and the standard deviation `r` of the measurement.

    Args:
        bounded: Whether to declare that concentrations are not negative.
    """
    names = ("cA", "cB", "cC")
    return Model(
        drift=_reactions,
        diffusion=_noise_on_each_state,
        observe=_pressure,
        noise_cov=_scalar_noise_cov,
        prior=Gaussian([1.0, 0.0, 4.0], 0.5**2 * np.eye(3)),
        params={"k1": 0.5, "k2": 0.05, "k3": 0.2, "k4": 0.01, "RT": 32.84, "q": 0.002, "r": 0.25},
        state_names=names,
        channel_names=("pressure",),
        state_bounds=dict.fromkeys(names, (0.0, None)) if bounded else None,
    )


def _reactions(t: Array, x: Float[Array, "3"], u: Array, p: Any) -> Float[Array, "3"]:
    a, b, c = x
    splitting = p["k1"] * a - p["k2"] * b * c
    pairing = p["k3"] * b**2 - p["k4"] * c
    return jnp.stack([-splitting, splitting - 2 * pairing, splitting + pairing])


def _pressure(t: Array, x: Float[Array, "3"], u: Array, p: Any) -> Float[Array, "1"]:
    return p["RT"] * jnp.sum(x, keepdims=True)


def _scalar_noise_cov(t: Array, x: Float[Array, "3"], u: Array, p: Any) -> Float[Array, "1 1"]:
    return jnp.array([[p["r"] ** 2]])


def coordinated_turn() -> Model:
    """A target that turns at an unknown rate, seen by a radar at the origin.

    The states are the position and velocity on each axis and the turn rate `omega`, in metres,
    seconds and radians. The radar reports range and bearing; sample it about every 1. The
    parameters are the process noises `q` (velocities) and `q_omega`, and the standard
    deviations `r_range` and `r_bearing`. Unlike the model's discrete-time form, the drift does
    not divide by the turn rate, so straight flight is no special case.
    """
    return Model(
        drift=_turn,
        diffusion=_turn_diffusion,
        observe=_radar,
        noise_cov=_radar_noise_cov,
        prior=Gaussian([1000.0, 300.0, 1000.0, 0.0, -0.05], np.diag([10, 3, 10, 3, 0.01]) ** 2),
        params={"q": 0.3, "q_omega": 0.01, "r_range": 10.0, "r_bearing": 0.003},
        state_names=("x", "vx", "y", "vy", "omega"),
        channel_names=("range", "bearing"),
        channel_angles=("bearing",),
    )


def _turn(t: Array, state: Float[Array, "5"], u: Array, p: Any) -> Float[Array, "5"]:
    _, vx, _, vy, omega = state
    return jnp.stack([vx, -omega * vy, vy, omega * vx, jnp.zeros_like(omega)])


def _turn_diffusion(t: Array, state: Float[Array, "5"], u: Array, p: Any) -> Float[Array, "5 3"]:
    q, q_omega = p["q"], p["q_omega"]
    return jnp.array([[0, 0, 0], [q, 0, 0], [0, 0, 0], [0, q, 0], [0, 0, q_omega]])


def _radar(t: Array, state: Float[Array, "5"], u: Array, p: Any) -> Float[Array, "2"]:
    x, y = state[0], state[2]
    return jnp.stack([jnp.sqrt(x**2 + y**2), jnp.arctan2(y, x)])


def _radar_noise_cov(t: Array, state: Float[Array, "5"], u: Array, p: Any) -> Float[Array, "2 2"]:
    return jnp.array([[p["r_range"] ** 2, 0], [0, p["r_bearing"] ** 2]])
