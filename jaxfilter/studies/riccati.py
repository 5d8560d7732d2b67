"""dP/dt = F P + P Fᵀ + Q - P C P with constant coefficients, solved exactly on the host."""

import numpy as np
from jaxtyping import Float

Matrices = Float[np.ndarray, "... n n"]

_SERIES_NORM, _SERIES_TERMS = 0.25, 13


def discretise(
    slope: Matrices,
    noise: Matrices,
    gained: Matrices,
    lengths: Float[np.ndarray, "..."],
    scale: Float[np.ndarray, " n"],
) -> tuple[Matrices, Matrices, Matrices]:
    """The arguments of `advance` for steps of these lengths. `scale` holds the states' sizes.

    A short step is taken by the Hamiltonian's exponential, and doubled, which copes with stiffness.
    """
    n, ratio, product = len(scale), scale[:, None] / scale, np.outer(scale, scale)
    slope, noise, gained = slope / ratio, noise / product, gained * product
    whole = np.block([[-slope.mT, gained], [noise, slope]]) * lengths[..., None, None]
    norm = np.abs(whole).sum(axis=-1).max()
    doublings = int(np.ceil(np.log2(max(norm / _SERIES_NORM, 1))))
    short, flow = whole / 2.0**doublings, np.eye(2 * n)
    for k in range(_SERIES_TERMS, 0, -1):
        flow = np.eye(2 * n) + short @ flow / k
    back = np.linalg.inv(flow[..., :n, :n])
    transition, noise, gained = back.mT, flow[..., n:, :n] @ back, back @ flow[..., :n, n:]
    for _ in range(doublings):
        damped = np.linalg.solve(np.eye(n) + noise @ gained, transition)
        noise = advance(noise, transition, noise, gained)
        transition, gained = transition @ damped, gained + transition.mT @ gained @ damped
    return transition * ratio, noise * product, gained / product


def advance(cov: Matrices, transition: Matrices, noise: Matrices, gained: Matrices) -> Matrices:
    return noise + transition @ inform(cov, gained) @ transition.mT


def inform(cov: Matrices, gained: Matrices) -> Matrices:
    """(P⁻¹ + C)⁻¹, where P may be singular."""
    found = np.linalg.solve(np.eye(cov.shape[-1]) + cov @ gained, cov)
    return (found + found.mT) / 2


def measure(cov: Matrices, slope: np.ndarray, noise: np.ndarray) -> Matrices:
    """A Kalman update in Joseph's form, where the noise may be singular."""
    gain = cov @ slope.mT @ _inverse(slope @ cov @ slope.mT + noise)
    kept = np.eye(len(cov)) - gain @ slope
    return kept @ cov @ kept.mT + gain @ noise @ gain.mT


def information(slope: np.ndarray, noise: np.ndarray) -> Matrices:
    """Hᵀ R⁻¹ H."""
    inverse = _inverse(noise)
    if not np.allclose(np.einsum("...ij,...ji->...", inverse, noise), noise.shape[-1], rtol=1e-3):
        raise ValueError("The Cramér-Rao bound of a signal needs a noise_cov that is not singular.")
    return slope.mT @ inverse @ slope


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """A generalised inverse that no choice of units changes."""
    variances = np.diagonal(matrix, axis1=-2, axis2=-1)
    sd = np.sqrt(np.where(variances > 0, variances, np.inf))
    product = sd[..., :, None] * sd[..., None, :]
    return np.linalg.pinv(matrix / product, hermitian=True) / product
