"""Reading a jaxpr into the graph.

An operation is *expanded* into an entry for each element of its result. One that has no rule here,
or is too large to expand, stays a call to JAX.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend import core

from jaxfilter.spec.checks import float_dtype
from jaxfilter.symbolic import algebra, graph, indexing
from jaxfilter.symbolic.graph import Entries, Node
from jaxfilter.symbolic.operations import OPERATIONS
from jaxfilter.symbolic.values import Value, as_entries, bind, constant, is_constant, is_float

# Elementwise work on a larger result of a call, such as a network's layer, stays whole.
_MAX_EXPANDED = 15
_INLINED = {"jit": "jaxpr", "closed_call": "call_jaxpr"}


def _broadcast(a: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return a[(*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)]


_REARRANGE: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda a, dimensions: np.squeeze(a, tuple(dimensions)),
    "reshape": lambda a, new_sizes, dimensions, **_: (
        a if dimensions is None else a.transpose(dimensions)
    ).reshape(new_sizes),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda a, axis: [np.moveaxis(a, axis, 0)[i, ...] for i in range(a.shape[axis])],
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "copy": lambda a: a,
}
# Linear in their float arguments, given their integer ones.
_LINEAR = {
    "cumsum", "dynamic_slice", "dynamic_update_slice", "gather", "pad", "scatter", "scatter-add",
    "scatter-sub", "scatter_add", "scatter_sub", "tile",
}  # fmt: skip
_COMPOSITE: dict[str, Callable[..., Any]] = {
    "add_any": lambda a, b: a + b,
    "square": lambda a: a * a,
    "polynomial": lambda x, *rising: functools.reduce(lambda a, c: a * x + c, rising[::-1]),
    "rsqrt": lambda a, **_: graph.apply("div", 1.0, graph.apply("sqrt", a)),
    "integer_pow": lambda a, y: graph.integer_power(a, y),
}
_REDUCTIONS = {"reduce_sum": ("add", 0.0), "reduce_prod": ("mul", 1.0)}


def read(jaxpr: Any, values: Sequence[Value], constants: Sequence[Value]) -> list[Value]:
    """The outputs of a jaxpr, from the values of its arguments and constants."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *values], strict=True))

    def value_of(atom: Any) -> Value:
        return constant(atom.val) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _read_equation(equation, [value_of(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [value_of(atom) for atom in jaxpr.outvars]


def _read_equation(equation: Any, args: list[Value]) -> list[Value]:
    name = equation.primitive.name
    if name in ("new_ref", "empty_ref", "addupdate", "swap"):
        raise TypeError("A model's functions cannot use mutable arrays. Use x.at[i].set(...).")
    if not equation.outvars:
        return []
    if name in _INLINED:
        inner = equation.params[_INLINED[name]]
        return read(inner.jaxpr, args, [constant(value) for value in inner.consts])
    if name == "scan" and 0 < equation.params["length"] <= _MAX_EXPANDED:
        return _unrolled(equation, args)
    indexing.refuse_index_out_of_range(equation, args)
    if all(map(is_constant, args)):
        return _fold(equation, args)
    results = _expand(equation, args) if _worth_expanding(equation, args) else None
    if results is None:
        return [_call(equation, args, index) for index in range(len(equation.outvars))]
    results = results if isinstance(results, list) else [results]
    return [np.asarray(result, dtype=object) for result in results]


def _unrolled(equation: Any, args: list[Value]) -> list[Value]:
    """A short scan, such as `jnp.polyval`, one pass after another."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    # What is scanned over or collected has one axis more outside the body than within.
    scanned, collected = (
        sum(outside.aval.ndim > inside.ndim for outside, inside in zip(*pair, strict=True))
        for pair in ((equation.invars, body.in_avals), (equation.outvars, body.out_avals))
    )
    carried, split = len(equation.outvars) - collected, len(args) - scanned
    slices = zip(equation.invars[split:], args[split:], strict=True)
    if collected or not all(is_constant(value) or is_float(atom) for atom, value in slices):
        return [_call(equation, args, index) for index in range(len(equation.outvars))]
    fixed, carry = args[: split - carried], args[split - carried : split]
    tables: list[Any] = [v if is_constant(v) else as_entries(v) for v in args[split:]]
    for k in range(length)[:: -1 if equation.params["reverse"] else 1]:
        values = [*fixed, *carry, *(table[k, ...] for table in tables)]
        carry = read(body.jaxpr, values, [constant(value) for value in body.consts])
    return carry


def _worth_expanding(equation: Any, args: list[Value]) -> bool:
    varying = [a for a, v in zip(equation.invars, args, strict=True) if not is_constant(v)]
    if not all(is_float(a) or a.aval.dtype == bool for a in [*varying, *equation.outvars]):
        return False
    if equation.primitive.name in _REARRANGE or equation.primitive.name in _LINEAR:
        return True
    return not any(
        isinstance(v, Node) and v.op == "call" and math.prod(v.shape) > _MAX_EXPANDED for v in args
    )


def _expand(equation: Any, args: list[Value]) -> Any:
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    if name in _LINEAR:
        return indexing.expand(equation, args)
    if name == "dot_general":
        if not is_float(equation.outvars[0]):
            return None
        # Unlike other operations, a product may take a mask beside numbers.
        a, b = map(_as_numbers, equation.invars, args)
        return _dot(a, b, params["dimension_numbers"])
    if name in _REARRANGE:
        return _REARRANGE[name](*map(as_entries, args), **params)
    if name in _REDUCTIONS:
        op, start = _REDUCTIONS[name]
        moved = np.moveaxis(as_entries(args[0]), params["axes"], range(len(params["axes"])))
        terms = moved.reshape(math.prod(moved.shape[: len(params["axes"])]), result.size)
        combine = functools.partial(graph.apply, op)
        totals = (functools.reduce(combine, column, start) for column in terms.T)
        return graph.entries_of(totals, result.shape)
    if name == "convert_element_type" and is_float(equation.outvars[0]):
        return _as_numbers(equation.invars[0], args[0])
    if name == "select_n" and equation.invars[0].aval.dtype == bool and result.dtype != bool:
        return _each(lambda flag, no, yes: graph.apply("where", flag, yes, no), args)
    if name in _COMPOSITE:
        return _each(functools.partial(_COMPOSITE[name], **params), args)
    if name in OPERATIONS:
        return _each(functools.partial(graph.apply, name), args)
    return None


def _as_numbers(atom: Any, value: Value) -> Entries:
    if atom.aval.dtype != bool:
        return as_entries(value)
    return _each(lambda flag: graph.apply("where", flag, 1.0, 0.0), [value])


def _each(function: Callable[..., Any], args: list[Value]) -> Entries:
    together = np.broadcast_arrays(*map(as_entries, args))
    return graph.entries_of(map(function, *(a.flat for a in together)), together[0].shape)


def _dot(a: Entries, b: Entries, dimensions: Any) -> Value | None:
    (sum_a, sum_b), (batch_a, batch_b) = dimensions
    free_a = [axis for axis in range(a.ndim) if axis not in (*sum_a, *batch_a)]
    free_b = [axis for axis in range(b.ndim) if axis not in (*sum_b, *batch_b)]
    batch, rows, inner = ([a.shape[i] for i in axes] for axes in (batch_a, free_a, sum_a))
    columns = [b.shape[axis] for axis in free_b]
    left = a.transpose(*batch_a, *free_a, *sum_a).reshape(*map(math.prod, (batch, rows, inner)))
    right = b.transpose(*batch_b, *sum_b, *free_b).reshape(*map(math.prod, (batch, inner, columns)))
    products = sum(map(algebra.count_products, left, right))
    is_layer = len(rows + columns) == 1 and max(a.shape + b.shape) > _MAX_EXPANDED
    # A dense layer stays whole; a sparse matrix of any size is worth its zeros.
    if products > algebra.MAX_PRODUCTS or (is_layer and products >= max(a.size, b.size) > 0):
        return None
    return np.stack(list(map(algebra.matmul, left, right))).reshape(batch + rows + columns)


def _fold(equation: Any, args: list[Any]) -> list[Value]:
    """An operation on constants: in NumPy where possible, since JAX would compile each."""
    name, params = equation.primitive.name, equation.params
    aval = equation.outvars[0].aval
    if name in _REARRANGE:
        results = _REARRANGE[name](*args, **params)
        return results if isinstance(results, list) else [np.asarray(results)]
    if name == "iota":
        axis = params["dimension"]
        counts = np.arange(aval.shape[axis], dtype=aval.dtype)
        return [_broadcast(counts, shape=aval.shape, broadcast_dimensions=(axis,))]
    if name == "convert_element_type" and args[0].dtype.kind != "c":
        return [args[0].astype(aval.dtype)]
    if name == "select_n" and args[0].dtype == bool and len(args) == 3:
        return [np.where(args[0], args[2], args[1]).astype(aval.dtype)]
    if name in OPERATIONS and (aval.dtype.kind in "fb" or name in ("add", "sub", "mul")):
        with np.errstate(all="ignore"):
            return [np.asarray(OPERATIONS[name].constant(*args), dtype=aval.dtype)]
    with jax.core.eval_context():
        return [constant(result) for result in bind(equation, args)]


def _call(equation: Any, args: list[Value], output: int) -> Node:
    name = equation.primitive.name
    nodes = {
        index: value if isinstance(value, Node) else graph.stack(value)
        for index, value in enumerate(args)
        if not is_constant(value)
    }

    def function(*values: Any) -> Any:
        given = dict(zip(nodes, values, strict=True))
        result = bind(equation, [given.get(i, value) for i, value in enumerate(args)])[output]
        return result.astype(float_dtype()) if is_float(equation.outvars[output]) else result

    degrees = [nodes[index].degree if index in nodes else 0 for index in range(len(args))]
    is_plain = all(is_float(a) or not d for a, d in zip(equation.invars, degrees, strict=True))
    keeps_degree = name in {*_REARRANGE, *_LINEAR, "reduce_sum", "add_any", "select_n"} or (
        name == "convert_element_type" and is_float(equation.outvars[0])
    )
    if name in ("integer_pow", "square") and equation.params.get("y", 2) > 0:
        degree = degrees[0] * equation.params.get("y", 2)
    else:
        like = "add" if keeps_degree and is_plain else "mul" if name == "dot_general" else name
        degree = graph.combined_degree(like, degrees)
    label = _label(equation)
    shape = equation.outvars[output].aval.shape
    return graph.call(function, list(nodes.values()), shape, name=label, degree=degree)


def _label(equation: Any) -> str:
    """The name by which a user would know an operation."""
    inner = equation.params.get("call_jaxpr")
    if inner is not None and inner.jaxpr.debug_info is not None:
        return inner.jaxpr.debug_info.func_name
    return equation.primitive.name
