"""A model's functions as pytrees, so that models pass through `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.spec.checks import as_floats, check_covariance, check_finite, is_traced, unknown_name

ModelFunction = Callable[[Float[Array, ""], Float[Array, " n"], Float[Array, " inputs"], Any], Any]


@jax.tree_util.register_pytree_node_class
class Parameters(dict):
    """The dictionary that a model's functions receive, which explains a misspelt name."""

    def __missing__(self, name: str) -> Any:
        raise unknown_name("parameter", name, self)

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Any]) -> "Parameters":
        return cls(zip(names, values, strict=True))


class StaticFunction(eqx.Module):
    """A plain function, which belongs to the structure of a pytree and not to its leaves."""

    function: Callable = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


class ConstantMatrix(eqx.Module):
    """A matrix in place of a function. Its zeros are structure, so filters can skip them."""

    values: Float[Array, " nonzeros"]
    positions: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, matrix: Any, name: str) -> None:
        matrix = as_floats(matrix, name)
        check_finite(matrix, name)
        self.shape = matrix.shape
        if is_traced(matrix):
            self.positions, self.values = tuple(range(matrix.size)), matrix.ravel()
        else:
            flat = np.asarray(matrix).ravel()
            self.positions = tuple(np.flatnonzero(flat).tolist())
            self.values = as_floats(flat[flat != 0], name)

    def __call__(self, *args: Any) -> Float[Array, "rows columns"]:
        source = np.zeros(int(np.prod(self.shape)), dtype=int)
        source[list(self.positions)] = 1 + np.arange(len(self.positions))
        padded = jnp.concatenate([jnp.zeros(1, self.values.dtype), self.values])
        return padded[source.reshape(self.shape)]


def as_pytree_function(function: Callable) -> Callable:
    is_plain = jax.tree_util.all_leaves([function])
    return StaticFunction(function) if is_plain else function


def matrix_function(value: Any, name: str, shape: str, *, square: bool = False) -> ModelFunction:
    """A function of (t, x, u, p), from one or from a constant matrix."""
    if callable(value):
        return as_pytree_function(value)
    matrix = as_floats(value, name)
    if matrix.size == 1:
        with jax.ensure_compile_time_eval():
            matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or (square and matrix.shape[0] != matrix.shape[1]):
        raise ValueError(
            f"{name} must have shape {shape}, got {matrix.shape}. "
            "For independent noises pass jnp.diag(...)."
        )
    if square:
        check_covariance(matrix, name)
    return ConstantMatrix(matrix, name)


def covariance_function(value: Any, name: str, size: str) -> ModelFunction:
    return matrix_function(value, name, f"({size}, {size})", square=True)
