"""The Rauch-Tung-Striebel smoother: a backward pass over a filter's history.

A segment begins at N(m, P) and is predicted to end at N(m⁻, P⁻), with D = Cov(start, end):

    G = D (P⁻)⁻¹                            the smoother's gain
    start | end ~ N(m + G (end - m⁻), P - G Dᵀ)

Averaging over the smoothed end gives the smoothed start; drawing the end gives a trajectory.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.inference.bounds import constrained
from jaxfilter.inference.loop import History
from jaxfilter.inference.recursion import Transition
from jaxfilter.symbolic.equations import Equations


def _given_end(transition: Transition, end: Array, equations: Equations) -> tuple[Array, ...]:
    """The gain, and the mean and covariance of the start."""
    start_mean, start_cov, end_mean, end_cov, cross = transition
    gain = linalg.transpose(linalg.factorise(end_cov).solve(cross))
    difference = linalg.wrap_angles(end - end_mean, equations.state_angles)
    mean = start_mean + linalg.matvec(gain, difference)
    return gain, mean, start_cov - linalg.matmul(gain, cross)


def _transitions(history: History) -> Any:
    return jax.tree.map(lambda part: part[1:], history.transition)


def smooth(history: History, equations: Equations) -> History:
    """The history with the moments given the whole record."""

    def step(end: tuple[Array, Array], transition: Transition) -> tuple[Any, Any]:
        gain, mean, cov = _given_end(transition, end[0], equations)
        cov = linalg.symmetric(cov + linalg.sandwich(gain, end[1]))
        start = (constrained(mean, cov, equations), cov)
        return start, start

    last = (history.mean[-1], history.cov[-1])
    _, (means, covs) = lax.scan(step, last, _transitions(history), reverse=True)
    return history._replace(
        mean=jnp.concatenate([means, last[0][None]]),
        cov=jnp.concatenate([covs, last[1][None]]),
        transition=None,
    )


def draw_paths(
    history: History, normals: Float[Array, "nodes n lanes"], equations: Equations
) -> Float[Array, "nodes n lanes"]:
    """Trajectories from the joint posterior, each state drawn given the one after it."""

    def drawn(mean: Array, cov: Array, normal: Array) -> Array:
        point = mean + linalg.matvec(linalg.square_root(linalg.symmetric(cov)), normal)
        return constrained(point, linalg.widen(cov, point.shape[-1]), equations)

    def step(end: Array, each: tuple[Transition, Array]) -> tuple[Array, Array]:
        transition, normal = each
        _, mean, cov = _given_end(transition, end, equations)
        start = drawn(mean, cov, normal)
        return start, start

    last = drawn(history.mean[-1], history.cov[-1], normals[-1])
    _, path = lax.scan(step, last, (_transitions(history), normals[:-1]), reverse=True)
    return jnp.concatenate([path, last[None]])
