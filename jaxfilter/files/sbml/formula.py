"""The mathematics of SBML and PEtab as data, which is never run as code.

A formula is a number, a name, or a `Node`. Equal nodes are one object, so that a formula is a graph
and each shared part is visited once. Truth values that are known are the numbers 0 and 1.
"""

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxfilter.files import limits
from jaxfilter.files.errors import FileError, show

TIME = "(time)"  # No identifier in a file can be spelt so.

COMPARISONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_LOGIC = ("and", "or", "xor", "not")
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_UNARY = ("exp", "log10", "log2", "sqrt", "abs", "sign", "floor", "trunc", *_CIRCULAR)
# The name in NumPy and jax.numpy, and the number of arguments; None for any but zero.
_OPERATIONS: dict[str, tuple[str, int | None]] = {
    **{name: (name, 1) for name in (*_UNARY, *(f"arc{name}" for name in _CIRCULAR))},
    "ln": ("log", 1),
    "ceiling": ("ceil", 1),
    "negate": ("negative", 1),
    "not": ("logical_not", 1),
    "divide": ("divide", 2),
    "power": ("power", 2),
    "rem": ("fmod", 2),
    "lt": ("less", 2),
    "leq": ("less_equal", 2),
    "gt": ("greater", 2),
    "geq": ("greater_equal", 2),
    "eq": ("equal", 2),
    "neq": ("not_equal", 2),
    "plus": ("add", None),
    "times": ("multiply", None),
    "min": ("minimum", None),
    "max": ("maximum", None),
    "and": ("logical_and", None),
    "or": ("logical_or", None),
    "xor": ("logical_xor", None),
    "piecewise": ("where", None),
}
_NEUTRAL = {"plus": 0.0, "times": 1.0, "and": 1.0, "or": 0.0, "xor": 0.0}
_ABSORBING = {"times": 0.0, "and": 0.0, "or": 1.0}
_RECIPROCALS = dict[str, str](
    zip(("csc", "sec", "cot", "csch", "sech", "coth"), _CIRCULAR, strict=True)
)


class Node:
    """An operation on formulas. Make one with `apply`."""

    __slots__ = ("__weakref__", "arguments", "depth", "names", "operation", "size")

    def __init__(self, operation: str, arguments: tuple["Formula", ...]) -> None:
        self.operation, self.arguments = operation, arguments
        self.names: frozenset[str] = frozenset().union(*map(names_in, arguments))
        nodes = [argument for argument in arguments if isinstance(argument, Node)]
        self.depth: int = 1 + max((node.depth for node in nodes), default=0)
        self.size: int = len(arguments) + sum(node.size for node in nodes)
        if self.depth > limits.FORMULA_NESTING or self.size > limits.FORMULA_TERMS:
            raise FileError(
                f"written out, a formula is beyond the limit of {limits.FORMULA_NESTING} levels "
                f"or {limits.FORMULA_TERMS:,} terms."
            )


Formula = float | str | Node

_nodes: "weakref.WeakValueDictionary[Any, Node]" = weakref.WeakValueDictionary()


def names_in(formula: Formula) -> frozenset[str]:
    if isinstance(formula, Node):
        return formula.names
    return frozenset([formula] if isinstance(formula, str) else [])


def is_a(formula: Formula, *operations: str) -> bool:
    return isinstance(formula, Node) and formula.operation in operations


def as_number(formula: Formula) -> Formula:
    """A condition as 1 or 0."""
    return _node("piecewise", 1.0, formula, 0.0) if _is_condition(formula) else formula


def as_condition(formula: Formula) -> Formula:
    """Whether a number is other than 0."""
    if isinstance(formula, float):
        return float(formula != 0)
    if isinstance(formula, Node) and formula.operation == "piecewise":
        result = as_condition(formula.arguments[-1])
        for value, condition in _pieces(formula.arguments):
            otherwise = apply("and", apply("not", condition), result)
            result = apply("or", apply("and", condition, value), otherwise)
        return result
    return formula if _is_condition(formula) else _node("neq", formula, 0.0)


def apply(operation: str, *arguments: Formula) -> Formula:
    """The formula for an operation, by its name in MathML. What is constant is worked out."""
    if (derived := _derived(operation, arguments)) is not None:
        return derived
    if operation not in _OPERATIONS:
        raise FileError(f"the function {show(operation)} is not supported.")
    if operation == "piecewise":
        return _piecewise(arguments)
    arguments = tuple(map(as_condition if operation in _LOGIC else as_number, arguments))
    if operation in _NEUTRAL:
        if operation in _ABSORBING and _ABSORBING[operation] in arguments:
            return _ABSORBING[operation]
        arguments = tuple(a for a in arguments if a != _NEUTRAL[operation])
        if len(arguments) < 2:
            return arguments[0] if arguments else _NEUTRAL[operation]
    if not arguments or _OPERATIONS[operation][1] not in (None, len(arguments)):
        raise FileError(f"{operation} cannot take {len(arguments)} argument(s).")
    if all(isinstance(argument, float) for argument in arguments):
        with np.errstate(all="ignore"):
            return float(_computed(operation, arguments, np))
    if operation in ("divide", "power") and arguments[1] == 1.0:
        return arguments[0]
    if operation == "neq" and arguments[1] == 0.0:
        return as_condition(arguments[0])
    return _node(operation, *arguments)


def _derived(operation: str, arguments: tuple[Formula, ...]) -> Formula | None:
    """The operations that are written in terms of others."""
    match operation, arguments:
        case "minus", (a,):
            return apply("negate", a)
        case "minus", (a, b):
            return apply("plus", a, apply("negate", b))
        case "log", (base, a):
            known = "log10" if base == 10 else "log2" if base == 2 else None
            return apply(known, a) if known else apply("divide", apply("ln", a), apply("ln", base))
        case "root", (2.0, a):
            return apply("sqrt", a)
        case "root", (degree, a):
            return apply("power", a, apply("divide", 1.0, degree))
        case "quotient", (a, b):
            return apply("trunc", apply("divide", a, b))
        case "implies", (a, b):
            return apply("or", apply("not", a), b)
        case "factorial", (float(a),) if a in range(171):
            return float(math.factorial(int(a)))
        case _, (a,) if operation in _RECIPROCALS:
            return apply("divide", 1.0, apply(_RECIPROCALS[operation], a))
        case _, (a,) if operation.startswith("arc") and operation[3:] in _RECIPROCALS:
            return apply("arc" + _RECIPROCALS[operation[3:]], apply("divide", 1.0, a))
        case _, (_, _, _, *_) if operation in COMPARISONS:
            return apply("and", *(apply(operation, *two) for two in itertools.pairwise(arguments)))
    return None


def _piecewise(arguments: tuple[Formula, ...]) -> Formula:
    """Pairs of a value and its condition, then the value otherwise; without that, NaN."""
    kept: list[Formula] = []
    otherwise = arguments[-1] if len(arguments) % 2 else math.nan
    for value, given in zip(arguments[::2], arguments[1::2], strict=False):
        if (condition := as_condition(given)) == 1.0:
            otherwise = value
            break
        if condition != 0.0:
            kept += [as_number(value), condition]
    otherwise = as_number(otherwise)
    if all(value == otherwise for value in kept[::2]):
        return otherwise
    return _node("piecewise", *kept, otherwise)


def _pieces(arguments: Any) -> Iterable[tuple[Any, Any]]:
    """The values and conditions of a piecewise function, from the last to the first."""
    return zip(arguments[-3::-2], arguments[-2::-2], strict=True)


def _is_condition(formula: Formula) -> bool:
    return is_a(formula, *COMPARISONS, *_LOGIC)


def _node(operation: str, *arguments: Formula) -> Node:
    key = (operation, arguments)
    return _nodes.get(key) or _nodes.setdefault(key, Node(operation, arguments))


def rewritten(formula: Formula, change: Callable[[Formula], Formula | None]) -> Formula:
    """The formula with each outermost part replaced for which `change` gives something."""

    @functools.cache
    def visit(part: Formula) -> Formula:
        new = change(part)
        if new is None and isinstance(part, Node):
            return apply(part.operation, *[visit(argument) for argument in part.arguments])
        return part if new is None else new

    return visit(formula)


def substituted(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    """The formula with names replaced, all at once."""

    def change(part: Formula) -> Formula | None:
        if isinstance(part, str):
            return values.get(part)
        return None if any(name in values for name in names_in(part)) else part

    return rewritten(formula, change)


class Scope:
    """Evaluates formulas with `numpy`, which is NumPy or jax.numpy, and each part only once."""

    def __init__(self, lookup: Callable[[str], Any], numpy: Any) -> None:
        self._lookup, self._numpy = lookup, numpy
        self._known: dict[Formula, Any] = {}

    def __call__(self, formula: Formula) -> Any:
        if not isinstance(formula, str | Node):
            return formula
        if formula not in self._known:
            value = self._lookup(formula) if isinstance(formula, str) else self._value(formula)
            self._known[formula] = value
        return self._known[formula]

    def _value(self, node: Node) -> Any:
        if node.operation == "plus":
            total = self(node.arguments[0])
            for term in node.arguments[1:]:
                if isinstance(term, Node) and term.operation == "negate":
                    total = total - self(term.arguments[0])
                else:
                    total = total + self(term)
            return total
        values = [self(argument) for argument in node.arguments]
        if node.operation == "power" and is_whole_exponent(node.arguments[1]):
            # Filters then see a polynomial, and the base may be negative.
            return values[0] ** int(values[1])
        return _computed(node.operation, values, self._numpy)


def is_whole_exponent(exponent: Any) -> bool:
    return isinstance(exponent, float) and abs(exponent) <= limits.EXPONENT and exponent % 1 == 0


def _computed(operation: str, values: Any, numpy: Any) -> Any:
    name, arity = _OPERATIONS[operation]
    if operation == "piecewise":
        result = values[-1]
        for value, condition in _pieces(values):
            result = numpy.where(condition, value, result)
        return result
    function = getattr(numpy, name)
    return function(*values) if arity else functools.reduce(function, values)


_SYMBOLS = {"or": (1, " || "), "and": (1, " && "), "plus": (3, " + "), "times": (4, " * ")}
_SYMBOLS |= {"divide": (4, " / "), "power": (6, "^")}
_SYMBOLS |= {name: (2, f" {symbol} ") for name, symbol in COMPARISONS.items()}


def text_of(formula: Formula, within: int = 0) -> str:
    """The formula for people to read; in brackets unless it binds more tightly than `within`."""
    if isinstance(formula, str):
        return "time" if formula == TIME else formula
    if not isinstance(formula, Node):
        rank, text = 3 if formula < 0 else 9, f"{formula:.12g}"
    elif formula.operation == "negate":
        rank, text = 3, "-" + text_of(formula.arguments[0], 3)
    elif formula.operation == "plus":
        rank, text = 3, " + ".join(text_of(term, 2) for term in formula.arguments)
        text = text.replace(" + -", " - ")
    elif formula.operation in _SYMBOLS:
        rank, symbol = _SYMBOLS[formula.operation]
        first, *others = formula.arguments
        parts = [text_of(first, rank - (rank == 4)), *(text_of(part, rank) for part in others)]
        text = symbol.join(parts)
    else:
        rank, text = 9, f"{formula.operation}({', '.join(map(text_of, formula.arguments))})"
    return text if rank > within else f"({text})"
