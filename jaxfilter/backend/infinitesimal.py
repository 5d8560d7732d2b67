"""Work that changes no value, but only derivatives, and so is compiled only for those."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero


def for_derivatives(function: Callable[..., Any], value: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, given a cheap `value` that equals it but has other derivatives."""
    leaves, structure = jax.tree.flatten(args)
    wrapped = jax.custom_jvp(lambda *leaves: value(*structure.unflatten(leaves)))

    def rule(primals: Any, tangents: Any) -> Any:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def of_moving(moved: dict[int, Any]) -> Any:
            return function(*structure.unflatten(moved.get(i, p) for i, p in enumerate(primals)))

        return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*leaves)
