"""Signs that a model is stiff: within a solve, and before any is compiled."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend.lanes import Lanes
from jaxfilter.spec.checks import float_dtype
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.derivatives import jacobian
from jaxfilter.symbolic.equations import TIME
from jaxfilter.symbolic.evaluate import Evaluator
from jaxfilter.symbolic.operations import OPERATIONS

# An interval of this many time constants takes a fair part of the explicit steps that are allowed.
_STIFF = 5e3
# A difference across one of these would pass for a steep rate, so they keep their branch.
_STEPS = ("lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil")
_PROBE_STEPS, _GROWTH, _ROUGHLY = 40, 4.0, 0.1


class DecayRate:
    """The fastest rate at which a state relaxes by itself: the largest of -∂fᵢ/∂xᵢ."""

    def __init__(self, drift: graph.Entries) -> None:
        self.diagonal = np.diagonal(jacobian(drift, len(drift)))

    def __call__(self, symbols: dict[str, Array]) -> Lanes:
        return -Evaluator(lax.stop_gradient(symbols))(self.diagonal).min(axis=0)


def looks_stiff(
    drift: graph.Entries, x: Float[np.ndarray, " n"], times: Float[np.ndarray, " T"] | None
) -> bool:
    """Whether a rough path from `x` meets a decay that is far faster than the `times` are apart.

    The path takes a few growing, linearly implicit Euler steps, in NumPy. Where the times are not
    known, the slowest rate at the start stands in for them. The drift has no symbol but t and x.
    """
    t0, linearised = 0.0 if times is None else times[0], _linearised(drift)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        f, matrix = linearised(t0, x)
        eigenvalues = np.linalg.eigvals(matrix)
        sizes = np.abs(eigenvalues)
        if times is None:
            interval = horizon = max(3 / sizes[sizes > 1e-7 * sizes.max()].min(initial=np.inf), 1)
        else:
            interval, horizon = np.diff(times).max(initial=0), times[-1] - t0
        t, h = 0.0, 1e-6 * interval
        for _ in range(_PROBE_STEPS):
            if t >= horizon:
                break
            h = min(h, horizon - t, 0.5 / max(eigenvalues.real.max(), 1e-300))
            inverse = np.linalg.inv(np.eye(len(x)) - h * matrix)
            change = inverse @ (h * f)
            new_f, new_matrix = linearised(t0 + t + h, x + change)
            error = np.abs(inverse @ (h * (new_f - f - matrix @ change))).max()
            if not error <= _ROUGHLY * max(np.abs(x).max(), np.abs(x + change).max()) and x.any():
                h /= _GROWTH
                continue
            t, h, x, f, matrix = t + h, _GROWTH * h, x + change, new_f, new_matrix
            eigenvalues = np.linalg.eigvals(matrix)
            if -eigenvalues.real.min() * min(t, interval) > _STIFF:
                return True
    return False


def _linearised(drift: graph.Entries) -> Callable[[float, np.ndarray], tuple[Any, Any]]:
    """The drift and its Jacobian by differences, with no program to compile."""
    nodes, relative = list(graph.walk(drift)), float(np.finfo(float_dtype()).eps) ** 0.5

    def at(t: float, x: np.ndarray) -> tuple[Any, Any]:
        steps = relative * np.where(x != 0, np.abs(x), 1e-3 * np.abs(x).max() or 1)
        points = np.vstack([x, x + np.diag(steps)])
        values: dict[Any, Any] = {}

        def value(entry: Any) -> Any:
            return values[entry] if isinstance(entry, graph.Node) else entry

        def each_point(entry: Any) -> Any:
            return np.broadcast_to(value(entry), len(points))

        for node in nodes:
            if node.op == "symbol":
                values[node] = np.full(len(points), t) if node.data[0] == TIME else points
            elif node.op == "item":
                values[node] = value(node.args[0]).reshape(len(points), -1)[:, node.data]
            elif node.op == "stack":
                stacked = np.stack(list(map(each_point, node.args)), axis=-1)
                values[node] = stacked.reshape(len(points), *node.shape)
            elif node.op == "call":
                values[node] = _called(node.data, list(map(value, node.args)), len(points))
            elif node.op == "part":
                values[node] = np.asarray(value(node.args[0])[node.data])
            else:
                values[node] = OPERATIONS[node.op].constant(*map(value, node.args))
                if node.op in _STEPS:
                    values[node] = each_point(node)[:1].repeat(len(points))
        rates = np.array(list(map(each_point, drift)), dtype=float)
        return rates[:, 0], (rates[:, 1:] - rates[:, :1]) / steps

    return at


def _called(call: graph.Call, args: list[np.ndarray], count: int) -> Any:
    with jax.core.eval_context():
        return jax.vmap(call.function, axis_size=count)(*map(jnp.asarray, args))
