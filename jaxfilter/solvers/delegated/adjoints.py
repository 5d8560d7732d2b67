"""Derivatives of every mode and order through a diffrax solve, whichever adjoint is chosen.

Each of diffrax's adjoints supports only some transformations. So values and forward-mode
derivatives always use `ForwardMode`, and the chosen adjoint gives the gradient of each interval,
which it solves again during the backward pass. It then holds one interval's checkpoints at a time.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfilter.solvers.delegated.problem import Problem
from jaxfilter.solvers.steps import Vector

Solve = Callable[[Problem, Any, Any], tuple[Vector, Bool[Array, ""], Any]]
"""From a problem, an adjoint and the `varied` of `term_of`: the end, success, and other results."""


def differentiable(solve: Solve, problem: Problem, adjoint: Any, *, reverse: bool) -> Any:
    """The results of `solve`. Only the end has a derivative; `reverse` says in which mode."""

    def forward(problem: Problem) -> Any:
        return solve(problem, diffrax.ForwardMode(), None)

    def forward_pass(varied: Problem, problem: Problem) -> Any:
        results = forward(problem)
        return results, results[1]

    def backward_pass(ok: Array, cotangents: Any, varied: Problem, problem: Problem) -> Any:
        cotangent = jnp.zeros_like(problem.y) if cotangents[0] is None else cotangents[0]
        # A failed run never enters diffrax's backward pass, which may raise. Its gradient is NaN.
        is_sound = ok & jnp.isfinite(cotangent).all()
        gradients = _pull_back(
            solve,
            adjoint,
            varied,
            problem._replace(running=problem.running & is_sound),
            jnp.where(is_sound, cotangent, 0),
        )
        return jax.tree.map(lambda gradient: _nan_unless(is_sound, gradient), gradients)

    with_gradient = eqx.filter_custom_vjp(forward)
    with_gradient.def_fwd(forward_pass)
    with_gradient.def_bwd(backward_pass)
    end, ok, others = with_gradient(problem) if reverse else forward(problem)
    return end, ok, jax.lax.stop_gradient(others)


def _pull_back(solve: Solve, adjoint: Any, varied: Problem, *point: Any) -> Problem:
    """The gradient of cotangent · end in the parts `varied`, at point = (problem, cotangent)."""

    def gradient(adjoint: Any, mask: Any, problem: Problem, cotangent: Vector) -> Problem:
        free, fixed = eqx.partition(problem, varied)

        def product(free: Problem) -> Array:
            return jnp.vdot(cotangent, solve(eqx.combine(free, fixed), adjoint, mask)[0])

        return (jax.jacfwd if isinstance(adjoint, diffrax.ForwardMode) else jax.grad)(product)(free)

    if not isinstance(adjoint, diffrax.BacksolveAdjoint):
        return gradient(adjoint, None, *point)
    # A backward solve cannot itself be differentiated, so second derivatives use checkpoints.
    backsolve = eqx.filter_custom_jvp(
        lambda *point: gradient(adjoint, varied._replace(y=None), *point)
    )
    backsolve.def_jvp(
        lambda point, tangents: eqx.filter_jvp(
            lambda *point: gradient(diffrax.RecursiveCheckpointAdjoint(), None, *point),
            point,
            tangents,
        )
    )
    return backsolve(*point)


def checked_backsolve(adjoint: diffrax.BacksolveAdjoint, controller: Any) -> Any:
    """The same, but a backward solve that fails gives NaN, not the gradient so far."""
    inner = _NanOnFailure(adjoint.kwargs.get("adjoint", diffrax.ForwardMode()))
    options = (
        {"stepsize_controller": controller} | adjoint.kwargs | {"adjoint": inner, "throw": False}
    )
    return eqx.tree_at(lambda a: a.kwargs, adjoint, options)


class _NanOnFailure(diffrax.AbstractAdjoint):
    adjoint: Any

    def loop(self, **options: Any) -> Any:
        end, statistics = self.adjoint.loop(**options)
        ok = diffrax.is_okay(end.result)
        ys = jax.tree.map(lambda y: _nan_unless(ok, y), end.save_state.ys)
        return eqx.tree_at(lambda state: state.save_state.ys, end, ys), statistics


def _nan_unless(ok: Any, array: Array) -> Array:
    """It makes its NaN as 0/0, so that `jax.debug_nans` sees none where all is well."""
    one = jnp.asarray(ok, array.dtype)
    return array * (one / one)
