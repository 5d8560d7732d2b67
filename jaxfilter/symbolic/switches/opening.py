"""Writing out the calls to JAX that hide a switch, such as `relu` or a branch of `lax.cond`."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfilter.spec.checks import float_dtype
from jaxfilter.spec.jaxprs import with_nested
from jaxfilter.symbolic import algebra, graph, reader
from jaxfilter.symbolic.calls import Primitive
from jaxfilter.symbolic.graph import Entries, Node, apply
from jaxfilter.symbolic.values import Value, as_entries, constant, is_constant, is_float

COMPARISONS = ("lt", "le", "gt", "ge")
SWITCHING = (*COMPARISONS, "sign", "floor", "ceil", "abs", "max", "min")
WIDEST_IN_STATE = 15
"""A call on more functions of the state than this is a network's layer, and is left whole."""

_ELEMENTWISE: dict[str, Any] = {
    **{name: functools.partial(apply, name) for name in SWITCHING},
    "relu": lambda a: apply("where", apply("gt", a, 0.0), a, 0.0),
    "relu6": lambda a: apply("min", apply("max", a, 0.0), 6.0),
    "clamp": lambda low, a, high: apply("min", apply("max", a, low), high),
}
_EXTREMES = {"reduce_max": "max", "reduce_min": "min"}
_IN_A_BRANCH = {*SWITCHING, *_EXTREMES, "clamp", "rem", "round"}


def opened(entries: Entries, moving: frozenset[str]) -> Entries:
    """The same values, with the switches on the `moving` symbols as operations of the graph."""

    def rule(node: Node, args: list[Any]) -> list[Node] | None:
        primitive = node.data.function if node.op == "call" else None
        if not isinstance(primitive, Primitive) or primitive.equation.effects:
            return None
        results = _written_out(primitive, primitive.operands(args), node, moving)
        return None if results is None else [graph.stack(result) for result in results]

    return algebra.rewrite(entries, rule, lambda node: not node.sources & moving)


def _written_out(
    primitive: Primitive, operands: list[Value], node: Node, moving: frozenset[str]
) -> list[Entries] | None:
    equation, name = primitive.equation, primitive.name
    if name == "cond":
        return _branches(equation, operands, moving)
    in_state = graph.STATE in node.sources
    if not all(map(is_float, equation.invars)) or not equation.outvars:
        return None
    shape = equation.outvars[0].aval.shape
    if name in _ELEMENTWISE and not (in_state and math.prod(shape) > WIDEST_IN_STATE):
        return [elementwise(_ELEMENTWISE[name], operands)]
    # The greatest of some states is most often that of a softmax, which is smooth.
    if name in _EXTREMES and not in_state:
        axes = equation.params["axes"]
        terms = np.moveaxis(as_entries(operands[0]), axes, range(len(axes)))
        extreme = functools.partial(functools.reduce, _ELEMENTWISE[_EXTREMES[name]])
        return [graph.entries_of(map(extreme, terms.reshape(-1, math.prod(shape)).T), shape)]
    return None


def elementwise(function: Any, operands: list[Any]) -> Entries:
    together = np.broadcast_arrays(*map(as_entries, operands))
    return graph.entries_of(map(function, *(a.flat for a in together)), together[0].shape)


def _branches(equation: Any, operands: list[Value], moving: frozenset[str]) -> list[Entries] | None:
    """A `lax.cond` or `lax.switch` as a choice among its branches, if they hold switches."""
    inside = {inner.primitive.name for inner in with_nested([equation])}
    if not inside & _IN_A_BRANCH or not all(map(is_float, equation.outvars)):
        return None
    (index, *given), branches = operands, equation.params["branches"]
    if isinstance(index, Node):
        as_float = functools.partial(jnp.asarray, dtype=float_dtype())
        index = graph.call(as_float, [index], (), name="cond", degree=index.degree)
    results: list[Entries] = []
    for number, branch in enumerate(branches):
        taken = apply("eq", as_entries(index).item(), float(number))
        # A branch that is not taken gets constants, so that a NaN in it reaches no gradient.
        values = [
            value
            if is_constant(value) or not is_float(atom) or atom.aval.size > WIDEST_IN_STATE
            else elementwise(lambda a, taken=taken: apply("where", taken, a, 1.0), [value])
            for atom, value in zip(equation.invars[1:], given, strict=True)
        ]
        outputs = reader.read(branch.jaxpr, values, list(map(constant, branch.consts)), [])
        outputs = [opened(as_entries(output), moving) for output in outputs]
        choose = functools.partial(apply, "where", taken)
        pairs = zip(outputs, results, strict=False)
        results = [elementwise(choose, list(pair)) for pair in pairs] or outputs
    return results
