"""Fingerprints of jaxprs: two are equal only if their programs compute the same.

That includes their derivatives. Whatever cannot be compared counts as different.
"""

import hashlib
import itertools
import numbers
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend import core

from jaxfilter.spec.checks import is_traced, is_typed_key
from jaxfilter.spec.jaxprs import bind, is_inexact

# The Hessian of an EKF's likelihood takes third derivatives of the model.
_HIGHEST_ORDER = 3
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def fingerprint(jaxpr: Any, order: int = 0) -> Any:
    """`order` counts the custom derivatives within which this jaxpr lies."""
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    arguments = [*jaxpr.constvars, *jaxpr.invars]
    variables = itertools.chain(arguments, *(equation.outvars for equation in jaxpr.eqns))
    position = {variable: index for index, variable in enumerate(variables)}

    def atoms(atoms: Any) -> list[Any]:
        return [
            (_value(atom.val, order) if isinstance(atom, core.Literal) else position[atom])
            for atom in atoms
        ] + [(atom.aval.shape, atom.aval.dtype) for atom in atoms]

    equations = [
        (e.primitive, atoms([*e.invars, *e.outvars]), _parameters(e, order)) for e in jaxpr.eqns
    ]
    return _value(tuple(constants), order), atoms(arguments), equations, atoms(jaxpr.outvars)


def _parameters(equation: Any, order: int) -> Any:
    name = equation.primitive.name
    if name in _CUSTOM_RULES:
        rule = fingerprint(_derivative(equation), order + 1) if order < _HIGHEST_ORDER else None
        return fingerprint(equation.params["call_jaxpr"], order), rule
    # A callback runs with the program. Any other function may yet be traced, with unknown results.
    return {
        key: object() if _is_function(value) and key != "callback" else _value(value, order)
        for key, value in equation.params.items()
    }


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, jax.sharding.Mesh)


def _derivative(equation: Any) -> Any:
    """The jaxpr of a custom rule, which JAX traces only once it is needed."""
    types = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]

    def differentiate(*values: Any) -> Any:
        def call(moved: dict[int, Any]) -> list[Any]:
            results = bind(equation, [moved.get(i, value) for i, value in enumerate(values)])
            return list(filter(is_inexact, results))

        first = equation.params["num_consts"]
        point = {i: value for i, value in enumerate(values) if i >= first and is_inexact(value)}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (point,), (point,))
        results, pull_back = jax.vjp(call, point)
        return results, pull_back(results)

    return jax.make_jaxpr(differentiate)(*types)


def _value(value: Any, order: int) -> Any:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return fingerprint(value, order)
    if isinstance(value, tuple):
        return [_value(item, order) for item in value]
    if is_traced(value):
        return object()
    if isinstance(value, jax.Array) and is_typed_key(value):
        with jax.core.eval_context():
            return value.dtype, _value(jax.random.key_data(value), order)
    if isinstance(value, numbers.Number) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        # It is mutable, so it would equal itself whatever had changed in it.
        return object()
    return value
