"""Derivatives of entries with respect to the state, holding only the non-zeros."""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.symbolic import graph
from jaxfilter.symbolic.graph import Entries, Entry, Node, apply

Monomial = tuple[int, ...]
"""Sorted state indices, with repeats: (0, 0, 2) is x₀² x₂."""

MAX_TAYLOR_TERMS = 20_000


def _step(condition: Entry) -> Entry:
    return apply("where", condition, 1.0, 0.0)


def _greater(a: Entry, b: Entry) -> Entry:
    """1 where a > b, and a half at a tie, as in JAX."""
    return apply("where", apply("eq", a, b), 0.5, _step(apply("gt", a, b)))


def _log_unless_zero(a: Entry) -> Entry:
    """As in JAX, a power of zero does not change with its exponent."""
    return apply("log", apply("where", apply("eq", a, 0.0), 1.0, a))


# For each operation, the partial derivatives of its result y in each of its arguments.
_PARTIALS: dict[str, Callable[..., Sequence[Entry]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "sub": lambda y, a, b: (1.0, -1.0),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (inverse := apply("div", 1.0, b), -(y * inverse)),
    "neg": lambda y, a: (-1.0,),
    "pow": lambda y, a, b: (b * apply("pow", a, b - 1.0), y * _log_unless_zero(a)),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1.0,),
    "log": lambda y, a: (1.0 / a,),
    "log1p": lambda y, a: (1.0 / (1.0 + a),),
    "sqrt": lambda y, a: (0.5 / y,),
    "sin": lambda y, a: (apply("cos", a),),
    "cos": lambda y, a: (-apply("sin", a),),
    "tan": lambda y, a: (1.0 + y * y,),
    "asin": lambda y, a: (1.0 / apply("sqrt", 1.0 - a * a),),
    "acos": lambda y, a: (-1.0 / apply("sqrt", 1.0 - a * a),),
    "atan": lambda y, a: (1.0 / (1.0 + a * a),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda y, a: (apply("cosh", a),),
    "cosh": lambda y, a: (apply("sinh", a),),
    "tanh": lambda y, a: ((1.0 - y) * (1.0 + y),),
    "logistic": lambda y, a: (y * (1.0 - y),),
    "erf": lambda y, a: (2 / math.sqrt(math.pi) * apply("exp", -(a * a)),),
    "abs": lambda y, a: (apply("where", apply("ge", a, 0.0), 1.0, -1.0),),
    "max": lambda y, a, b: (_greater(a, b), _greater(b, a)),
    "min": lambda y, a, b: (_greater(b, a), _greater(a, b)),
}


def partials(entry: Entry, n: int) -> dict[int, Entry]:
    """The non-zero derivatives of an entry in the `n` states, by state."""
    if not isinstance(entry, Node) or not entry.variables:
        return {}
    for node in graph.walk([entry], lambda e: e.derivative is not None or not e.variables):
        node.derivative = _differentiate(node, n)
    return entry.derivative


def jacobian(entries: Entries, n: int) -> Entries:
    """Shape (*entries.shape, n)."""
    result = np.full((entries.size, n), 0.0, dtype=object)
    for row, entry in enumerate(entries.flat):
        for state, partial in partials(entry, n).items():
            result[row, state] = partial
    return result.reshape(*entries.shape, n)


def taylor(entry: Entry, n: int, order: int) -> dict[Monomial, Entry]:
    """The non-zero coefficients, up to `order`, of an entry's expansion about the state."""
    layer: dict[Monomial, Entry] = {(): entry}
    derivatives = dict(layer)
    for _ in range(int(min(order, graph.degree(entry)))):
        layer = {
            (*monomial, state): partial
            for monomial, derivative in layer.items()
            for state, partial in sorted(partials(derivative, n).items())
            if not monomial or state >= monomial[-1]
        }
        derivatives |= layer
        if len(derivatives) > MAX_TAYLOR_TERMS:
            raise ValueError(
                f"Expanding the model to order {order} needs more than {MAX_TAYLOR_TERMS:,} "
                "terms for one of its outputs. Use a lower order or a sigma-point filter."
            )
    return {
        monomial: derivative
        * (1 / math.prod(map(math.factorial, collections.Counter(monomial).values())))
        for monomial, derivative in derivatives.items()
        if not graph.is_zero(derivative)
    }


def _differentiate(node: Node, n: int) -> Any:
    """A dictionary of partials for a scalar node; the Jacobian's entries for an array."""
    if node.op == "symbol":
        return np.eye(n).astype(object)
    if node.op == "stack":
        return jacobian(graph.items(node), n)
    if node.op == "call":
        return _call_jacobian(node, n)
    gradient: dict[int, Entry] = {}
    if node.op == "item":
        array: Any = node.args[0]
        row = array.derivative.reshape(-1, n)[node.data]
        gradient = {state: row[state] for state in sorted(node.variables)}
    elif node.op == "where":
        # Selecting a branch, unlike weighting both, keeps out a NaN in the one not taken.
        yes, no = (partials(branch, n) for branch in node.args[1:])
        gradient = {
            state: apply("where", node.args[0], yes.get(state, 0.0), no.get(state, 0.0))
            for state in sorted(yes | no)
        }
    elif node.op in _PARTIALS:
        for arg, outer in zip(node.args, _PARTIALS[node.op](node, *node.args), strict=True):
            for state, partial in partials(arg, n).items():
                gradient[state] = gradient.get(state, 0.0) + outer * partial
    return {state: partial for state, partial in gradient.items() if not graph.is_zero(partial)}


def _call_jacobian(node: Node, n: int) -> Entries:
    """JAX's own forward mode, through a call that the graph cannot look into."""
    args: Any = node.args
    moving = [index for index, arg in enumerate(args) if arg.variables]

    def push_forward(*values: Any) -> Any:
        primals, jacobians = values[: len(args)], values[len(args) :]
        floats = {
            index: columns
            for index, columns in zip(moving, jacobians, strict=True)
            if jnp.issubdtype(primals[index].dtype, jnp.inexact)
        }
        if not floats:
            return jnp.zeros((*node.shape, n))

        def function(moved: dict[int, Any]) -> Any:
            result = node.data(*(moved.get(i, value) for i, value in enumerate(primals)))
            return result if jnp.issubdtype(result.dtype, jnp.inexact) else jnp.zeros(node.shape)

        def along(direction: dict[int, Any]) -> Any:
            point = {index: primals[index] for index in floats}
            direction = {index: direction[index].astype(point[index].dtype) for index in floats}
            return jax.jvp(function, (point,), (direction,))[1]

        return jax.vmap(along, in_axes=-1, out_axes=-1)(floats)

    jacobians = [graph.stack(args[index].derivative) for index in moving]
    return graph.items(
        graph.call(
            push_forward,
            [*args, *jacobians],
            (*node.shape, n),
            name=node.culprit or "call",
            degree=node.degree - 1,
        )
    )
