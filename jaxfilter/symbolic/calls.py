"""Operations that stay calls to JAX: how each is run, and its degree in the state."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
from jax import lax

from jaxfilter.spec.checks import float_dtype
from jaxfilter.spec.jaxprs import as_typed, bind, inner_jaxprs, is_inexact, with_nested
from jaxfilter.symbolic import graph, indexing
from jaxfilter.symbolic.graph import Call, Node
from jaxfilter.symbolic.powers import FLAT_AT_ZERO, POWERS, flat_at_zero
from jaxfilter.symbolic.values import Value, is_constant, is_float

# Linear in all their float arguments together, as are the indexing operations.
_LINEAR = {
    "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "reduce_sum",
    "reshape", "rev", "select_n", "slice", "split", "squeeze", "stack", "transpose", "unstack",
}  # fmt: skip
_BILINEAR = {"dot_general", "conv_general_dilated"}
# Linear in the right-hand side, which is their last argument. "linear_solve" is lineax's.
_SOLVES = {"custom_linear_solve", "linear_solve", "triangular_solve", "tridiagonal_solve"}


@dataclasses.dataclass(frozen=True, eq=False)
class Primitive:
    """The function of a call that stands for one equation, which a reader may still look into."""

    function: Callable[..., list[Any]]
    equation: Any
    name: str
    constants: Sequence[Value | None]
    """Its operands, with None for each that the call is given."""

    def __call__(self, *values: Any) -> list[Any]:
        return self.function(*values)

    def operands(self, args: Sequence[Node]) -> list[Value]:
        given = iter(args)
        return [next(given) if value is None else value for value in self.constants]


def call_equation(equation: Any, args: list[Value], effects: list[Node]) -> list[Node]:
    """The results of an equation. If it has effects, `effects` gets a zero that runs them."""
    equation = _unordered(equation)
    degrees = _degrees(equation, [degree_of(value) for value in args])

    def run(values: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in POWERS and any(degrees) and all(map(is_float, equation.invars)):
            return [POWERS[name](*as_typed(equation.invars, values))]
        if name == "custom_jvp_call" and _label(equation) in FLAT_AT_ZERO:
            return flat_at_zero(functools.partial(bind, equation), values)
        return bind(equation, values)

    return _call(run, [equation], equation.outvars, args, degrees, _label(equation), effects)


def call_jaxpr(
    jaxpr: Any, args: Sequence[Value], constants: Sequence[Value], effects: list[Node]
) -> list[Node]:
    """Likewise for a whole jaxpr."""
    atoms, values, count = [*jaxpr.constvars, *jaxpr.invars], [*constants, *args], len(constants)

    def run(values: list[Any]) -> list[Any]:
        typed = as_typed(atoms, values)
        return jax.core.eval_jaxpr(jaxpr, typed[:count], *typed[count:])

    degrees = [math.inf if any(map(degree_of, values)) else 0] * len(jaxpr.outvars)
    name = jaxpr.debug_info.func_name
    return _call(run, jaxpr.eqns, jaxpr.outvars, values, degrees, name, effects)


def looks_across_runs(equations: Sequence[Any]) -> bool:
    """Whether some equation tells what varies under `vmap` from what does not.

    Equinox's `error_if` and loops do. They work only if one `vmap` spans all of their equations.
    """
    return any(e.primitive.name.startswith(("unvmap", "nonbatchable")) for e in equations)


def calls_python(equation: Any) -> bool:
    """Whether running an equation does more than compute results from its arguments."""
    return bool(equation.effects) or any("callback" in e.params for e in with_nested([equation]))


def _call(
    run: Callable[[list[Any]], list[Any]],
    equations: Sequence[Any],
    outputs: Sequence[Any],
    args: Sequence[Value],
    degrees: list[float],
    name: str,
    effects: list[Node],
) -> list[Node]:
    nodes = {
        index: value if isinstance(value, Node) else graph.stack(value)
        for index, value in enumerate(args)
        if not is_constant(value)
    }
    nested = list(with_nested(equations))
    if any(_unordered(equation) is not equation for equation in nested):
        raise TypeError(
            f"A callback inside `{name}` in a model's function cannot be ordered, since runs are "
            "computed side by side. Leave out ordered=True."
        )
    has_effects = any(equation.effects for equation in equations)

    def function(*values: Any) -> list[Any]:
        # Without results there is nothing to differentiate, and some callbacks would refuse.
        given = dict(zip(nodes, values if outputs else lax.stop_gradient(values), strict=True))
        results = run([given.get(index, value) for index, value in enumerate(args)])
        results = [
            lax.convert_element_type(result, float_dtype()) if is_float(atom) else result
            for atom, result in zip(outputs, results, strict=True)
        ]
        return results + [lax.full((), 0, float_dtype())] * has_effects

    # A callback that names no `vmap_method` cannot be batched. That of `error_if` never is.
    unbatchable = any(e.params.get("vmap_method", "") is None for e in nested)
    is_stopped = all(e.primitive.name == "stop_gradient" for e in equations)
    constants = [value if is_constant(value) else None for value in args]
    is_one = len(equations) == 1 and outputs is equations[0].outvars
    call = Call(
        Primitive(function, equations[0], name, constants) if is_one else function,
        tuple(atom.aval.shape for atom in outputs) + ((),) * has_effects,
        tuple(degrees) + (0,) * has_effects,
        name,
        tuple(i for i, atom in enumerate(outputs) if is_inexact(atom.aval) and not is_stopped),
        in_turn=has_effects or (unbatchable and not looks_across_runs(nested)),
        reverse_only=any(map(_is_reverse_only, equations)),
    )
    results = graph.results(call, list(nodes.values()))
    effects += results[len(outputs) :]
    return results[: len(outputs)]


def _unordered(equation: Any) -> Any:
    """The same callback without `ordered=True`, which JAX cannot keep over devices."""
    params = equation.params
    if params.get("ordered"):
        return equation.replace(params=params | {"ordered": False})
    if equation.primitive.name == "debug_callback" and params["effect"] != _debug_effect():
        return equation.replace(params=params | {"effect": _debug_effect()})
    return equation


@functools.cache
def _debug_effect() -> Any:
    return jax.make_jaxpr(lambda: jax.debug.callback(print))().eqns[0].params["effect"]


def _is_reverse_only(equation: Any) -> bool:
    """A `custom_vjp` has no forward derivative, unless a `custom_jvp` around it supplies one."""
    name = equation.primitive.name
    inner = (e for jaxpr in inner_jaxprs(equation) for e in jaxpr.eqns)
    return name == "custom_vjp_call" or (
        name != "custom_jvp_call" and any(map(_is_reverse_only, inner))
    )


def degree_of(value: Value) -> float:
    if isinstance(value, Node):
        return value.degree
    return 0 if is_constant(value) else graph.max_degree(value)


def _degrees(equation: Any, degrees: list[float]) -> list[float]:
    """The degree of each result, from those of the arguments."""
    name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
    if not any(degrees):
        return [0] * count
    if not all(is_float(a) or not d for a, d in zip(equation.invars, degrees, strict=True)):
        return [math.inf] * count
    if name in _SOLVES:
        split = sum(params.get("const_lengths", [len(degrees) - 1]))
        solution = math.inf if any(degrees[:split]) else max(degrees)
        # The solutions come first, and then whatever else the solver reports.
        results = [solution if index < len(degrees) - split else math.inf for index in range(count)]
    elif name in _LINEAR or indexing.is_linear(equation) or _is_asarray(equation):
        results = [max(degrees)] * count
    elif name in ("integer_pow", "square") and params.get("y", 2) > 0:
        results = [degrees[0] * params.get("y", 2)]
    else:
        results = [graph.combined_degree("mul" if name in _BILINEAR else name, degrees)] * count
    # Rounding to float32 counts as arithmetic's own error. Any coarser rounding is a staircase.
    return [
        degree if is_float(atom) and atom.aval.dtype.itemsize >= 4 else math.inf
        for atom, degree in zip(equation.outvars, results, strict=True)
    ]


def _is_asarray(equation: Any) -> bool:
    """Whether it is the identity, with a custom derivative, that lineax applies to its vectors."""
    return _label(equation) == "_asarray" and not equation.params["call_jaxpr"].jaxpr.eqns


def _label(equation: Any) -> str:
    """The name by which a user would know an operation."""
    if equation.primitive.name == "convert_element_type":
        return f"astype({equation.params['new_dtype']})"
    if equation.primitive.name == "jit":
        return equation.params["name"].lstrip("_")
    inner = equation.params.get("call_jaxpr")
    return equation.primitive.name if inner is None else inner.jaxpr.debug_info.func_name
