"""What a jaxpr's variable is read as: a numeric array, entries, or an array-valued node."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.symbolic import graph
from jaxfilter.symbolic.graph import Entries, Node

Value: TypeAlias = np.ndarray | Node


def constant(value: Any) -> Value:
    dtype = getattr(value, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.extended):
        return graph.call(lambda: value, [], value.shape, name="key", degree=0)
    return np.asarray(value)


def as_entries(value: Value) -> Entries:
    if isinstance(value, Node):
        return graph.items(value)
    if value.dtype == object:
        return value
    return (value if value.dtype == bool else value.astype(float)).astype(object)


def is_constant(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype != object


def is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def bind(equation: Any, values: Sequence[Any]) -> list[Any]:
    inputs = [
        value
        if jnp.issubdtype(atom.aval.dtype, jax.dtypes.extended)
        else jnp.asarray(value, dtype=atom.aval.dtype)
        for atom, value in zip(equation.invars, values, strict=True)
    ]
    params = equation.primitive.get_bind_params(equation.params)
    results = equation.primitive.bind(*inputs, **params)
    return list(results) if equation.primitive.multiple_results else [results]
