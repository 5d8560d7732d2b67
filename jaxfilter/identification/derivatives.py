"""Derivatives of a filter, in whichever mode JAX can take them.

A user's filter may allow only reverse mode, as `diffrax.diffeqsolve` does by default, or only
forward mode, as `lax.while_loop` does, or neither. JAX says so only by raising an error.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.filters import AbstractFilter

Mode = Callable[[Callable[[Array], Array], Any], tuple[Array, Array]]
"""Gives a scalar function's value and gradient at a point."""


def reverse_mode(function: Callable[[Array], Array], x: Any) -> tuple[Array, Array]:
    return jax.value_and_grad(function)(x)


def forward_mode(function: Callable[[Array], Array], x: Any) -> tuple[Array, Array]:
    gradient, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, gradient


def no_gradient(function: Callable[[Array], Array], x: Any) -> tuple[Array, Array]:
    return function(x), jnp.zeros_like(x)


class FirstThatWorks:
    """Calls `function(mode, *args)` with the first of `modes` that JAX can compile, and keeps it.

    An error that has another cause comes up in every mode, and so is raised by the last. The
    library's own filters have every mode, so they get only the first: their errors are bugs.
    """

    def __init__(self, function: Callable[..., Any], method: AbstractFilter, *modes: Any) -> None:
        self._function, self.mode = function, modes[0]
        is_built_in = type(method).__module__.startswith("jaxfilter.")
        self._others = [] if is_built_in else list(modes[1:])

    def __call__(self, *args: Any) -> Any:
        while self._others:
            try:
                result, self._others = self._function(self.mode, *args), []
                return result
            except (TypeError, ValueError, NotImplementedError):
                self.mode = self._others.pop(0)
        return self._function(self.mode, *args)
