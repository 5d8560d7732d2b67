"""dP/dt = F P + P Fᵀ + Q - P C P with constant coefficients, solved exactly on the host."""

import numpy as np
from jaxtyping import Float

Matrices = Float[np.ndarray, "... n n"]

_SERIES_NORM, _SERIES_TERMS = 0.25, 13


def discretise(
    jacobian: Matrices,
    noise: Matrices,
    information: Matrices,
    lengths: Float[np.ndarray, "..."],
    scale: Float[np.ndarray, " n"],
) -> tuple[Matrices, Matrices, Matrices]:
    """The arguments of `advance` for steps of these lengths. `scale` holds the states' sizes.

    The Hamiltonian's exponential gives a short step. Doubling that step is stable when stiff.
    """
    n, ratio, product = len(scale), scale[:, None] / scale, np.outer(scale, scale)
    jacobian, noise, information = jacobian / ratio, noise / product, information * product
    hamiltonian = np.block([[-jacobian.mT, information], [noise, jacobian]])
    hamiltonian = hamiltonian * lengths[..., None, None]
    norm = np.abs(hamiltonian).sum(axis=-1).max()
    doublings = int(np.ceil(np.log2(max(norm / _SERIES_NORM, 1))))
    short, flow = hamiltonian / 2.0**doublings, np.eye(2 * n)
    for k in range(_SERIES_TERMS, 0, -1):
        flow = np.eye(2 * n) + short @ flow / k
    inverse = np.linalg.inv(flow[..., :n, :n])
    transition = inverse.mT
    noise, information = flow[..., n:, :n] @ inverse, inverse @ flow[..., :n, n:]
    for _ in range(doublings):
        damped = np.linalg.solve(np.eye(n) + noise @ information, transition)
        noise = advance(noise, transition, noise, information)
        information = information + transition.mT @ information @ damped
        transition = transition @ damped
    return transition * ratio, noise * product, information / product


def advance(
    cov: Matrices, transition: Matrices, noise: Matrices, information: Matrices
) -> Matrices:
    """Q + Φ (P⁻¹ + C)⁻¹ Φᵀ."""
    return noise + transition @ inform(cov, information) @ transition.mT


def inform(cov: Matrices, information: Matrices) -> Matrices:
    """(P⁻¹ + C)⁻¹, where P may be singular."""
    updated = np.linalg.solve(np.eye(cov.shape[-1]) + cov @ information, cov)
    return (updated + updated.mT) / 2


def measure(cov: Matrices, jacobian: np.ndarray, noise: np.ndarray) -> Matrices:
    """A Kalman update in Joseph's form, where the noise may be singular."""
    gain = cov @ jacobian.mT @ _inverse(jacobian @ cov @ jacobian.mT + noise)
    kept = np.eye(len(cov)) - gain @ jacobian
    return kept @ cov @ kept.mT + gain @ noise @ gain.mT


def sensor_information(jacobian: np.ndarray, noise: np.ndarray) -> Matrices:
    """Hᵀ R⁻¹ H."""
    inverse = _inverse(noise)
    if not np.allclose(np.einsum("...ij,...ji->...", inverse, noise), noise.shape[-1], rtol=1e-3):
        raise ValueError("The Cramér-Rao bound of a signal needs a noise_cov that is not singular.")
    return jacobian.mT @ inverse @ jacobian


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """A generalised inverse that does not depend on the units."""
    variances = np.diagonal(matrix, axis1=-2, axis2=-1)
    sd = np.sqrt(np.where(variances > 0, variances, np.inf))
    product = sd[..., :, None] * sd[..., None, :]
    return np.linalg.pinv(matrix / product, hermitian=True) / product
