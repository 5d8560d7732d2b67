"""A Rosenbrock step (Hairer and Wanner, 1996, section IV.7), by Steinebach's method Rodas5P.

    (I - γ h J) k_i = γ (h f(t + c_i h, y + Σ_j a_ij k_j) + Σ_j g_ij k_j + d_i h² ∂f/∂t)

J = ∂f/∂y and ∂f/∂t are taken at the start, so the eight stages share one factorisation and need
no iteration. The method has order 5 and is L-stable. It is stiffly accurate: the solution is the
last stage's state plus k_8, and k_8 itself estimates the error.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxfilter.backend import linalg
from jaxfilter.backend.elimination import Pattern, Values
from jaxfilter.backend.lanes import Lanes
from jaxfilter.backend.stages import State, Weights, shared_by_stages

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
_B = np.array([*_LAST, 1.0, 1.0, 1.0])
_C = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
               1, 1, 1])  # fmt: skip
_D = np.array([GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
               2.325825639765069, 0, 0, 0])  # fmt: skip


def rosenbrock_step(
    rate: Rate,
    pattern: Pattern,
    jacobian: Values,
    t: Lanes,
    h: Lanes,
    y: State,
    args: Any,
    *,
    reverse: bool = False,
) -> tuple[State, State]:
    """The new state and its error. `jacobian` is J, stored in this `pattern`."""
    _, in_time = jax.jvp(lambda t: rate(t, y, args), (t,), (jnp.ones_like(t),))
    # At a point such as √t at 0 the step loses its order, and error control makes up for that.
    in_time = jnp.where(jnp.isfinite(in_time), in_time, 0)
    scaled, in_time = shared_by_stages((GAMMA * h * jacobian, h * h * in_time))
    solve = pattern.solver(scaled)
    stage_rate = jax.checkpoint(rate, prevent_cse=False) if reverse else rate

    def stage(k: Array, each: tuple[Array, ...]) -> tuple[Array, None]:
        i, a_i, g_i, c_i, d_i = each
        state = shared_by_stages(y + Weights(a_i, _A.any(axis=0)).dot(k))
        right = h * stage_rate(t + c_i * h, state, args) + Weights(g_i, _G.any(axis=0)).dot(k)
        return lax.dynamic_update_index_in_dim(
            k, solve(GAMMA * (right + d_i * in_time)), i, 0
        ), None

    tables = (np.arange(8, dtype=np.uint32), *(a.astype(y.dtype) for a in (_A, _G, _C, _D)))
    k = jnp.zeros((8, len(y), linalg.lane_count(y, scaled, args)), y.dtype)
    k, _ = lax.scan(stage, k, tables)
    return y + Weights(_B.astype(y.dtype), _B).dot(k), k[-1]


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

        zero, full = jnp.zeros(1, y.dtype), Pattern(np.ones((len(y), len(y)), bool))
        jacobian = jax.jacfwd(change, 1)(zero[0], y)[..., None]
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        new, error = rosenbrock_step(rate, full, jacobian, zero, zero + 1, y[:, None], ())
        new, error = new[:, 0], jnp.where(jnp.isnan(error), jnp.inf, error)[:, 0]
        ends = {"y0": y, "y1": new, "k0": change(zero[0], y), "k1": change(zero[0] + 1, new)}
        dense = {name: unravel(value) for name, value in ends.items()}
        return unravel(new), unravel(error), dense, None, diffrax.RESULTS.successful
