"""Reading JAX's indexing operations, whose indices are known."""

import math
from typing import Any

import jax
import jax.core
import numpy as np
from jax import lax

from jaxfilter.spec.jaxprs import bind
from jaxfilter.symbolic.graph import Entries
from jaxfilter.symbolic.values import Value, as_entries, is_constant, is_float

_MAX_LINEAR_MAP = 4_000_000
_LINEAR = {
    "cumsum", "dynamic_slice", "dynamic_update_slice", "gather", "pad", "scatter", "scatter-add",
    "scatter-sub", "scatter_add", "scatter_sub", "tile",
}  # fmt: skip


def is_linear(equation: Any) -> bool:
    """Whether it is an indexing operation, linear in its float arguments given its integer ones."""
    update = equation.params.get("update_jaxpr")
    if equation.primitive.name == "scatter" and update is not None:
        # `x.at[i].apply(f)` is a scatter too.
        return not update.eqns and update.outvars[0] is update.invars[1]
    return equation.primitive.name in _LINEAR


def expand(equation: Any, args: list[Value]) -> Entries | None:
    selected = _select(equation, args)
    return _linear(equation, args) if selected is None else selected


def _select(equation: Any, args: list[Value]) -> Entries | None:
    """The commonest indexing operations in NumPy, which saves compiling each."""
    name, params = equation.primitive.name, equation.params
    if name == "pad" and all(min(a, b) >= 0 == gap for a, b, gap in params["padding_config"]):
        inner = as_entries(args[0])
        result = np.full(equation.outvars[0].aval.shape, as_entries(args[1]).item(), dtype=object)
        sides = zip(params["padding_config"], inner.shape, strict=True)
        result[tuple(slice(low, low + size) for (low, _, _), size in sides)] = inner
        return result
    if not all(map(is_constant, args[1:])) or not math.prod(args[0].shape):
        return None
    if name == "dynamic_slice" and set(params["slice_sizes"]) == {1}:
        return as_entries(args[0])[tuple(slice(k, k + 1) for k in np.array(args[1:]).tolist())]
    is_lookup = name == "gather" and params["slice_sizes"] == (1,) and args[1].shape[-1] == 1
    if is_lookup and not _may_overrun(equation):
        return as_entries(args[0])[np.ravel(np.asarray(args[1]))].reshape(
            equation.outvars[0].aval.shape
        )
    return None


def _linear(equation: Any, args: list[Value]) -> Entries | None:
    """Find the matrix of an indexing operation by differentiating it."""
    floats = [index for index, atom in enumerate(equation.invars) if is_float(atom)]
    if not floats or not all(is_constant(v) for i, v in enumerate(args) if i not in floats):
        return None
    operands = np.concatenate([as_entries(args[index]).ravel() for index in floats])
    shape = equation.outvars[0].aval.shape
    if operands.size * math.prod(shape) > _MAX_LINEAR_MAP:
        return None

    def operation(flat: Any) -> tuple[Any, Any]:
        values, offset = list(args), 0
        for index in floats:
            aval = equation.invars[index].aval
            values[index] = flat[offset : offset + aval.size].reshape(aval.shape)
            offset += aval.size
        result = bind(equation, values)[0].ravel()
        return result, result

    with jax.core.eval_context():
        matrix, at_zero = jax.jit(jax.jacfwd(operation, has_aux=True))(np.zeros(operands.size))
    result = np.asarray(at_zero).astype(float).astype(object)
    matrix = np.asarray(matrix)
    for row, column in np.argwhere(matrix):
        result[row] = result[row] + float(matrix[row, column]) * operands[column]
    return result.reshape(shape)


def _may_overrun(equation: Any) -> bool:
    """Whether an index may be out of range on purpose: by its mode, or in `jnp.repeat`'s counts."""
    name, fill = equation.primitive.name, equation.params.get("fill_value")
    if name != "gather" and not name.startswith("scatter"):
        return False
    if equation.params["mode"] == lax.GatherScatterMode.CLIP:
        return True
    if name == "gather":
        return is_float(equation.invars[0]) and fill is not None and not np.isnan(fill)
    return np.issubdtype(equation.invars[0].aval.dtype, np.integer)


def refuse_index_out_of_range(equation: Any, args: list[Value]) -> None:
    """JAX clamps or drops such an index, which would give a wrong model without a word."""
    name, shape = equation.primitive.name, getattr(args[0], "shape", ()) if args else ()
    if _may_overrun(equation):
        return
    if name == "dynamic_slice" and all(map(is_constant, args[1:])):
        starts = dict(enumerate(args[1:]))
    elif name == "gather" and is_constant(args[1]) and math.prod(args[1].shape):
        axes = equation.params["dimension_numbers"].start_index_map
        starts = {axis: np.asarray(args[1])[..., k] for k, axis in enumerate(axes)}
    elif name.startswith("scatter") and is_constant(args[1]) and math.prod(args[1].shape):
        axes = equation.params["dimension_numbers"].scatter_dims_to_operand_dims
        starts = {axis: np.asarray(args[1])[..., k] for k, axis in enumerate(axes)}
    else:
        return
    for axis, start in starts.items():
        low, high = int(np.min(np.asarray(start))), int(np.max(np.asarray(start)))
        if shape[axis] > 0 and (low < 0 or high >= shape[axis]):
            # JAX has already added the length to a negative index.
            index = low - shape[axis] if low < 0 else high
            raise IndexError(f"index {index} is out of bounds for an array of shape {shape}")
