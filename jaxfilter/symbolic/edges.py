"""The edges of a model's domain, such as an empty tank under a square root."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfilter.symbolic import algebra, graph
from jaxfilter.symbolic.derivatives import partials
from jaxfilter.symbolic.graph import Entries, Entry, Node, apply

# How many operations may lie between a product and its logarithm, or the factor that vanishes.
_DEPTH = 4
_ARITHMETIC = ("add", "sub", "neg", "mul")


class Edge(NamedTuple):
    """The value of one state at which the base of a root or a power is zero."""

    state: int
    position: Entry
    inward: Entry
    """1 if the base is positive above that value, and -1 if below."""


def edges_of(function: Entries, n: int) -> list[Edge]:
    """The edges of those roots and powers whose base is affine in a single state."""
    origin = {graph.symbol(graph.STATE, (n,)): np.full(n, 0.0, dtype=object)}
    edges = []
    for node in graph.walk(function.flat, lambda node: node.degree < np.inf):
        if node.op not in ("sqrt", "pow"):
            continue
        for base in _affine_bases(node.args[0], _DEPTH):
            for state, gradient in partials(base, n).items():
                offset = algebra.substitute(graph.entries_of([base]), origin)[0]
                edges.append(Edge(state, -apply("div", offset, gradient), apply("sign", gradient)))
    return list(dict.fromkeys(edges))


def _affine_bases(base: Entry, depth: int) -> Iterator[Node]:
    """`base`, or what it guards or scales, as in `2 * g * maximum(level, 0)`."""
    if not isinstance(base, Node) or len(base.variables) != 1:
        return
    if base.degree == 1:
        yield base
    elif depth and base.op in ("abs", "max", "mul", "div"):
        for arg in base.args[: 1 if base.op == "div" else 2]:
            yield from _affine_bases(arg, depth - 1)


def product(a: Entry, b: Entry) -> Entry:
    """a b, with x log x and its like taking their limit, zero, at x = 0."""
    return apply("mul", _without_pole(a, b), _without_pole(b, a))


def _without_pole(entry: Entry, other: Entry) -> Entry:
    """`entry`, with zero for any logarithm of a factor of `other` where that factor is zero."""
    if graph.degree(entry) < np.inf:
        return entry
    zeros = set(_factors(other, _DEPTH, divisors=False))

    def rewritten(part: Entry, depth: int) -> Entry:
        if not isinstance(part, Node) or part.degree < np.inf:
            return part
        if part.op == "log":
            shared = (f for f in _factors(part.args[0], _DEPTH, divisors=True) if f in zeros)
            if (factor := next(shared, None)) is not None:
                at_zero = apply("eq", factor, 0.0)
                safe = _replaced(part, factor, apply("where", at_zero, 1.0, factor), _DEPTH + 1)
                return apply("where", at_zero, 0.0, safe)
        if not depth or part.op not in _ARITHMETIC:
            return part
        return _with_args(part, [rewritten(arg, depth - 1) for arg in part.args])

    return rewritten(entry, _DEPTH) if zeros else entry


def _factors(entry: Entry, depth: int, *, divisors: bool) -> Iterator[Node]:
    """The functions of the state at whose zeros `entry` is zero or, with `divisors`, infinite."""
    if not isinstance(entry, Node) or not entry.variables:
        return
    yield entry
    count = {"mul": 2, "div": 1 + divisors, "neg": 1, "sqrt": 1, "pow": 1, "abs": 1}
    for arg in entry.args[: count.get(entry.op, 0) if depth else 0]:
        yield from _factors(arg, depth - 1, divisors=divisors)


def _replaced(entry: Entry, old: Node, new: Entry, depth: int) -> Entry:
    if entry is old:
        return new
    if not isinstance(entry, Node) or not depth or entry.op not in graph.OPERATIONS:
        return entry
    return _with_args(entry, [_replaced(arg, old, new, depth - 1) for arg in entry.args])


def _with_args(node: Node, args: list[Entry]) -> Entry:
    return node if tuple(args) == node.args else apply(node.op, *args)
