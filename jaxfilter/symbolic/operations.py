"""The scalar operations of the graph: how each runs in JAX, and on constants."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special


class Operation(NamedTuple):
    traced: Callable[..., Any]
    constant: Callable[..., Any]


# Keyed by the name of the JAX primitive, where there is one.
OPERATIONS = {
    "add": Operation(lax.add, np.add),
    "sub": Operation(lax.sub, np.subtract),
    "mul": Operation(lax.mul, np.multiply),
    "div": Operation(lax.div, np.divide),
    "neg": Operation(lax.neg, np.negative),
    "pow": Operation(lax.pow, np.power),
    "exp": Operation(lax.exp, np.exp),
    "expm1": Operation(lax.expm1, np.expm1),
    "log": Operation(lax.log, np.log),
    "log1p": Operation(lax.log1p, np.log1p),
    "sqrt": Operation(lax.sqrt, np.sqrt),
    "sin": Operation(lax.sin, np.sin),
    "cos": Operation(lax.cos, np.cos),
    "tan": Operation(lax.tan, np.tan),
    "asin": Operation(lax.asin, np.arcsin),
    "acos": Operation(lax.acos, np.arccos),
    "atan": Operation(lax.atan, np.arctan),
    "atan2": Operation(jnp.arctan2, np.arctan2),
    "sinh": Operation(lax.sinh, np.sinh),
    "cosh": Operation(lax.cosh, np.cosh),
    "tanh": Operation(lax.tanh, np.tanh),
    "logistic": Operation(lax.logistic, special.expit),
    "erf": Operation(lax.erf, special.erf),
    "abs": Operation(lax.abs, np.abs),
    "sign": Operation(lax.sign, np.sign),
    "floor": Operation(lax.floor, np.floor),
    "ceil": Operation(lax.ceil, np.ceil),
    "max": Operation(lax.max, np.maximum),
    "min": Operation(lax.min, np.minimum),
    "lt": Operation(lax.lt, np.less),
    "le": Operation(lax.le, np.less_equal),
    "gt": Operation(lax.gt, np.greater),
    "ge": Operation(lax.ge, np.greater_equal),
    "eq": Operation(lax.eq, np.equal),
    "ne": Operation(lax.ne, np.not_equal),
    "and": Operation(jnp.logical_and, np.logical_and),
    "or": Operation(jnp.logical_or, np.logical_or),
    "not": Operation(jnp.logical_not, np.logical_not),
    "where": Operation(jnp.where, np.where),
}
