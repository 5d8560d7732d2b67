"""The backward pass over a filter's history: smoothed moments, or whole trajectories."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.inference.bounds import project
from jaxfilter.inference.recursion import Link, Step
from jaxfilter.symbolic.equations import Equations


def _backward(link: Link, later: Array, equations: Equations) -> tuple[Array, Array]:
    """The gain Cov(start, end) Cov(end)⁻¹, and the start's mean given that the end is `later`."""
    gain = linalg.transpose(linalg.factorise(link.end_cov).solve(link.cross))
    surprise = linalg.wrap_angles(later - link.end_mean, equations.state_angles)
    return gain, link.start_mean + linalg.matvec(gain, surprise)


def _remaining(link: Link, gain: Array) -> Array:
    """The start's covariance given the end."""
    return link.start_cov - linalg.matmul(gain, link.cross)


def _tidy(mean: Array, cov: Array, equations: Equations) -> Array:
    return linalg.wrap_angles(project(mean, cov, equations.state_bounds), equations.state_angles)


def _links(steps: Step) -> Any:
    return jax.tree.map(lambda part: part[1:], steps.link)


def smooth(steps: Step, equations: Equations) -> Step:
    """The Rauch-Tung-Striebel smoother."""

    def step(later: tuple[Array, Array], link: Link) -> tuple[Any, Any]:
        gain, mean = _backward(link, later[0], equations)
        carried = linalg.matmul(linalg.matmul(gain, later[1]), linalg.transpose(gain))
        cov = linalg.symmetric(_remaining(link, gain) + carried)
        earlier = (_tidy(mean, cov, equations), cov)
        return earlier, earlier

    last = (steps.mean[-1], steps.cov[-1])
    _, (means, covs) = lax.scan(step, last, _links(steps), reverse=True)
    return steps._replace(
        mean=jnp.concatenate([means, last[0][None]]),
        cov=jnp.concatenate([covs, last[1][None]]),
        link=None,
    )


def draw_paths(
    steps: Step, normals: Float[Array, "nodes n lanes"], equations: Equations
) -> Float[Array, "nodes n lanes"]:
    """Trajectories from the joint posterior, each state drawn given the one after it."""

    def drawn(mean: Array, cov: Array, normal: Array) -> Array:
        point = mean + linalg.matvec(linalg.square_root(linalg.symmetric(cov)), normal)
        return _tidy(point, linalg.widen(cov, point.shape[-1]), equations)

    def step(later: Array, each: tuple[Link, Array]) -> tuple[Array, Array]:
        link, normal = each
        gain, mean = _backward(link, later, equations)
        earlier = drawn(mean, _remaining(link, gain), normal)
        return earlier, earlier

    last = drawn(steps.mean[-1], steps.cov[-1], normals[-1])
    _, path = lax.scan(step, last, (_links(steps), normals[:-1]), reverse=True)
    return jnp.concatenate([path, last[None]])
