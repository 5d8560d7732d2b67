"""Tracing a model's functions, with errors that say which one failed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.spec.checks import float_dtype
from jaxfilter.spec.functions import Parameters
from jaxfilter.spec.gaussian import Gaussian


class Functions(NamedTuple):
    """All of a model that shapes its traces."""

    params: dict[str, Any]
    prior: Gaussian | Callable[[Any], Gaussian]
    of_state: dict[str, Callable | None]
    """The functions of (t, x, u, p), by name. None stands for no process noise."""


def trace_functions(functions: Functions, n_inputs: int) -> dict[str, Any]:
    """The jaxpr of each function, and that of the prior's mean and covariance."""
    params, prior, of_state = functions

    def moments(params: dict, prior: Any) -> tuple[Array, Array]:
        gaussian = prior_at(prior, params)
        return gaussian.mean, gaussian.cov

    jaxprs = {"prior": jaxpr_of(moments, params, prior)}
    n = jaxprs["prior"].out_avals[0].shape[0]
    for name in sorted(of_state, key=lambda name: name not in ("drift", "step")):
        jaxprs[name] = trace_function(name, of_state[name], params, n, n_inputs)
    return jaxprs


def prior_at(prior: Any, params: dict[str, Any]) -> Gaussian:
    gaussian = prior if isinstance(prior, Gaussian) else prior(Parameters(params))
    if not isinstance(gaussian, Gaussian):
        raise TypeError(f"prior must return a jaxfilter.Gaussian, got {type(gaussian).__name__}.")
    return gaussian


def trace_function(
    name: str, function: Callable | None, params: dict[str, Any], n: int, n_inputs: int
) -> Any:
    """A jaxpr whose arguments are t, x, u, the arrays in `params` and those in `function`."""

    def evaluate(t: Array, x: Array, u: Array, params: dict, function: Any) -> Array:
        result = jnp.zeros((n, 0)) if function is None else function(t, x, u, Parameters(params))
        if result is None:
            raise ValueError(f"The model's {name} must return an array, got None.")
        result = jnp.asarray(result)
        if jnp.iscomplexobj(result):
            raise ValueError(f"The model's {name} must return real numbers, got {result.dtype}.")
        return result.astype(float_dtype())

    shapes = [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in ((), (n,), (n_inputs,))]
    try:
        return jaxpr_of(evaluate, *shapes, params, function)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"The model's {name} must be written in JAX: use jax.numpy in place of numpy or math, "
            "and jnp.where in place of `if`."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        if str(error).startswith(("Unknown parameter", "The model's")):
            raise
        arguments = "p" if name.endswith(".at") or name.startswith("noise[") else "t, x, u, p"
        raise ValueError(
            f"Calling the model's {name} as {name}({arguments}) failed: "
            f"{str(error).rstrip('.')}.{sizes_hint(n, n_inputs)}"
        ) from error


def jaxpr_of(function: Callable, *args: Any) -> Any:
    """`function` traced anew, in the arrays among `args`. Their other leaves are static."""
    arrays, rest = eqx.partition(
        args, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
    )
    # JAX's caches would keep the structure of a pytree, and with it the user's functions.
    leaves, tree = jax.tree.flatten(arrays)
    return jax.make_jaxpr(lambda *a: function(*eqx.combine(tree.unflatten(a), rest)))(*leaves)


def sizes_hint(n: int, n_inputs: int) -> str:
    inputs = f"u has shape ({n_inputs},)" if n_inputs else "u is empty, as no inputs were given"
    return f" Here x has shape ({n},), from the prior, and {inputs}."
