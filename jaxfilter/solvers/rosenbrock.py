"""A Rosenbrock step (Hairer and Wanner, 1996, section IV.7), by Steinebach's method Rodas5P.

    (I - γ h J) k_i = γ (h f(t + c_i h, y + Σ_j a_ij k_j) + Σ_j g_ij k_j + d_i h² ∂f/∂t)

J = ∂f/∂y and ∂f/∂t are taken at the start, so the eight stages share one factorisation and need
no iteration. The method has order 5 and is L-stable. It is stiffly accurate: the solution is the
last stage's state plus k_8, and k_8 itself estimates the error.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxfilter.backend import linalg
from jaxfilter.backend.elimination import Pattern, Values
from jaxfilter.backend.lanes import Lanes, over_lanes
from jaxfilter.backend.stages import State, Weights, shared_by_stages
from jaxfilter.backend.tangents import along, with_tangent_rule

Rate = Callable[[Lanes, State, Any], State]


def _table(*rows: list[float]) -> np.ndarray:
    """Row i holds the weights of the stages before stage i."""
    return np.array([np.pad(row, (0, 8 - len(row))) for row in ([], *rows)])


GAMMA = 0.21193756319429014
_LAST = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946]  # fmt: skip
_A = _table(
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _LAST,
    [*_LAST, 1.0],
    [*_LAST, 1.0, 1.0],
    # The solution has the form of one more stage's state.
    [*_LAST, 1.0, 1.0, 1.0],
)
_G = _table(
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
)  # fmt: skip
_C = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
               1, 1, 1])  # fmt: skip
_D = np.array([GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
               2.325825639765069, 0, 0, 0])  # fmt: skip


class Step(NamedTuple):
    state: State
    error: State
    scaled_jacobian: Values
    """γ h J, without derivatives."""


def rosenbrock_step(
    rate: Rate,
    jacobian: Callable[[Lanes, State, Any], Values],
    pattern: Pattern,
    point: tuple[Lanes, Lanes, State, Any],
    *,
    reverse: bool = False,
) -> Step:
    """One step from `point` = (t, h, y, args). The `jacobian` is stored in this `pattern`."""

    def linearised(point: Any) -> tuple[Values, State]:
        t, h, y, args = point
        _, in_time = jax.jvp(lambda t: rate(t, y, args), (t,), (jnp.ones_like(t),))
        return GAMMA * h * jacobian(t, y, args), h * h * in_time

    def change(c_i: Array, point: Any) -> State:
        t, h, state, args = point
        return h * rate(t + c_i * h, state, args)

    def step(point: Any) -> tuple[Step, Any]:
        t, h, y, args = point
        scaled, in_time = shared_by_stages(linearised(point))
        solve = pattern.solver(scaled)
        change_at = jax.checkpoint(change, prevent_cse=False) if reverse else change
        new, k, states = _stages(
            lambda i, c_i, u: change_at(c_i, (t, h, u, args)), solve, y, in_time
        )
        return Step(new, k[-1], lax.stop_gradient(scaled)), (solve, k, states)

    def tangent(point: Any, kept: Any, tangents: list[Any]) -> Step:
        """The same stages, differentiated: (I - γ h J) dk_i = d(right side) + d(γ h J) k_i."""
        (t, h, y, args), (solve, k, states) = point, kept
        d_scaled, d_in_time = shared_by_stages(along(linearised, point, tangents))

        def d_change(i: Array, c_i: Array, d_state: State) -> State:
            moved = [*tangents[:2], d_state, *tangents[3:]]
            d_rate = along(functools.partial(change, c_i), (t, h, states[i], args), moved)
            return d_rate + pattern.times(d_scaled, k[i] / GAMMA)

        d_y = jnp.zeros_like(y) if tangents[2] is None else tangents[2]
        d_y = linalg.widen(d_y, linalg.lane_count(tangents))
        d_new, d_k, _ = _stages(d_change, solve, d_y, d_in_time)
        return Step(d_new, d_k[-1], jnp.zeros_like(d_scaled))

    return with_tangent_rule(step, tangent, point)


def dense_rosenbrock_step(rate: Rate, point: Any, *, reverse: bool = False) -> Step:
    """`rosenbrock_step`, with the whole Jacobian from JAX."""

    def of_one_run(*point: Any) -> Array:
        return rate(*jax.tree.map(lambda array: array[..., None], point))[:, 0]

    jacobian = functools.partial(over_lanes, jax.jacfwd(of_one_run, 1))
    full = Pattern(np.ones((len(point[2]),) * 2, bool))
    return rosenbrock_step(rate, jacobian, full, point, reverse=reverse)


def _stages(
    change: Callable[[Array, Array, State], State], solve: Callable, y: State, in_time: State
) -> tuple[State, Array, Array]:
    """The new state, every k_i, and the stages' states. `change(i, c_i, state)` is h f."""

    def stage(carry: tuple[State, Array], each: tuple[Array, ...]) -> tuple[Any, State]:
        (state, k), (i, a_next, g_i, c_i, d_i) = carry, each
        right = change(i, c_i, state) + Weights(g_i, _G.any(axis=0)).dot(k) + d_i * in_time
        k = lax.dynamic_update_index_in_dim(k, solve(GAMMA * right), i, 0)
        return (y + Weights(a_next, _A.any(axis=0)).dot(k), k), state

    tables: Any = (
        np.arange(8, dtype=np.uint32),
        *(a.astype(y.dtype) for a in (_A[1:], _G, _C, _D)),
    )
    y = linalg.widen(y, linalg.lane_count(y, in_time))
    (new, k), states = lax.scan(stage, (y, jnp.zeros((8, *y.shape), y.dtype)), tables)
    return new, k, states


class Rodas5P(diffrax.AbstractAdaptiveSolver):
    """Steinebach's Rosenbrock method of order 5, for stiff equations, as a diffrax solver.

    A step takes one Jacobian and eight linear solves, and no Newton iteration. It is the default
    for a model with no process noise and an exact start. In `diffrax.diffeqsolve`, output between
    its steps is a cubic Hermite interpolant, so step to the times that must be accurate.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable] = diffrax.ThirdOrderHermitePolynomialInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, Any, None, Any]:
        y, unravel = ravel_pytree(y0)
        control = terms.contr(t0, t1)

        def change(fraction: Array, y: Array) -> Array:
            """The rate over the step, in a time that runs from 0 to 1."""
            time = t0 + fraction * (t1 - t0)
            return ravel_pytree(terms.vf_prod(time, unravel(y), args, control))[0]

        def rate(fraction: Lanes, y: State, _: Any) -> State:
            return change(fraction[0], y[:, 0])[:, None]

        zero = jnp.zeros(1, y.dtype)
        new, error, _ = dense_rosenbrock_step(rate, (zero, zero + 1, y[:, None], ()))
        new, error = new[:, 0], jnp.where(jnp.isnan(error), jnp.inf, error)[:, 0]
        ends = {"y0": y, "y1": new, "k0": change(zero[0], y), "k1": change(zero[0] + 1, new)}
        dense = {name: unravel(value) for name, value in ends.items()}
        return unravel(new), unravel(error), dense, None, diffrax.RESULTS.successful
