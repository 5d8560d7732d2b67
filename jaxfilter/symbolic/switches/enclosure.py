"""Interval arithmetic on entries: bounds that hold while some symbols range between theirs.

The bounds of a condition are whether it surely holds, and whether it possibly does.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxfilter.symbolic import graph
from jaxfilter.symbolic.graph import Entries, Entry, Node, apply

Bounds = tuple[Entry, Entry]

_RISING = (
    "exp", "expm1", "log1p", "asin", "atan", "sinh", "tanh", "logistic", "erf", "sign", "floor",
    "ceil", "add", "max", "min", "and", "or",
)  # fmt: skip
_FALLING = ("neg", "acos", "not")


def enclose(entries: Entries, known: Mapping[Node, Bounds]) -> tuple[Entries, Entries]:
    """Lower and upper bounds of a vector, from those of some items of symbols."""
    names = frozenset().union(*(node.sources for node in known))
    bounds: dict[Entry, Bounds] = dict(known.items())
    for node in graph.walk(entries, lambda node: node in known or not node.sources & names):
        args = [bounds.get(arg, (arg, arg)) for arg in node.args]
        is_twice = len(args) == 2 and node.args[0] is node.args[1]
        if is_twice and node.op == "mul":
            low, high = _abs(args[0])
            bounds[node] = (low * low, high * high)
        elif is_twice and node.op in ("eq", "ne"):
            bounds[node] = (node.op == "eq", node.op == "eq")
        else:
            bounds[node] = RULES[node.op](*args)
    pairs = [bounds.get(entry, (entry, entry)) for entry in entries]
    return graph.entries_of(low for low, _ in pairs), graph.entries_of(high for _, high in pairs)


def _rising(op: str, *args: Bounds) -> Bounds:
    return apply(op, *(low for low, _ in args)), apply(op, *(high for _, high in args))


def _falling(op: str, a: Bounds) -> Bounds:
    return apply(op, a[1]), apply(op, a[0])


def _hull(values: Iterable[Entry]) -> Bounds:
    distinct = list(dict.fromkeys(values))
    low, high = (functools.reduce(functools.partial(apply, op), distinct) for op in ("min", "max"))
    return low, high


def _mul(a: Bounds, b: Bounds) -> Bounds:
    if not isinstance(a[0], Node) and a[0] == a[1]:
        return (a[0] * b[0], a[0] * b[1]) if a[0] > 0 else (a[0] * b[1], a[0] * b[0])
    return _hull(x * y for x in a for y in b)


def _div(a: Bounds, b: Bounds) -> Bounds:
    low, high = _hull(apply("div", x, y) for x in a for y in b)
    if b[0] is b[1]:
        return low, high
    is_safe = apply("or", apply("gt", b[0], 0.0), apply("lt", b[1], 0.0))
    return apply("where", is_safe, low, -math.inf), apply("where", is_safe, high, math.inf)


def _nearest_zero(a: Bounds) -> Entry:
    return apply("max", a[0], apply("min", a[1], 0.0))


def _abs(a: Bounds) -> Bounds:
    return apply("abs", _nearest_zero(a)), apply("max", -a[0], a[1])


def _of_positive(op: str, a: Bounds) -> Bounds:
    return apply(op, apply("max", a[0], 0.0)), apply(op, a[1])


def _wave(op: str, peak: float, a: Bounds) -> Bounds:
    def passes(phase: float) -> Entry:
        first, last = ((end - phase) * (0.5 / math.pi) for end in a)
        return apply("le", apply("ceil", first), last)

    low, high = _hull(apply(op, end) for end in a)
    low = apply("where", passes(peak + math.pi), -1.0, low)
    return low, apply("where", passes(peak), 1.0, high)


def _less(op: str, a: Bounds, b: Bounds) -> Bounds:
    return apply(op, a[1], b[0]), apply(op, a[0], b[1])


def _equal(a: Bounds, b: Bounds) -> Bounds:
    return _rising("and", _less("le", a, b), _less("le", b, a))


def _where(condition: Bounds, yes: Bounds, no: Bounds) -> Bounds:
    (surely, possibly), either = condition, no
    if surely is not possibly:
        hull = apply("min", yes[0], no[0]), apply("max", yes[1], no[1])
        either = _rising("where", (possibly, possibly), hull, no)
    return _rising("where", (surely, surely), yes, either)


_sin, _cos = functools.partial(_wave, "sin", math.pi / 2), functools.partial(_wave, "cos", 0.0)

RULES: dict[str, Callable[..., Any]] = {
    **{op: functools.partial(_rising, op) for op in _RISING},
    **{op: functools.partial(_falling, op) for op in _FALLING},
    **{op: functools.partial(_of_positive, op) for op in ("sqrt", "log")},
    **{op: functools.partial(_less, op) for op in ("lt", "le")},
    "gt": lambda a, b: _less("lt", b, a),
    "ge": lambda a, b: _less("le", b, a),
    "eq": _equal,
    "ne": lambda a, b: _falling("not", _equal(a, b)),
    "sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "mul": _mul,
    "div": _div,
    "pow": lambda a, b: _hull(apply("pow", x, y) for x in (*a, _nearest_zero(a)) for y in b),
    "abs": _abs,
    "cosh": lambda a: _rising("cosh", _abs(a)),
    "sin": _sin,
    "cos": _cos,
    "tan": lambda a: _div(_sin(a), _cos(a)),
    "where": _where,
}
