"""Expressions in the state, built with constants folded and equal parts shared.

An *entry* is a scalar `Node` or a plain number; `Entries` is a NumPy object array of them.
Array-valued nodes (symbols, and the results of calls to JAX) give entries by `items`.
"""

import functools
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxfilter.symbolic.operations import OPERATIONS

Entry: TypeAlias = "Node | float"
Entries: TypeAlias = np.ndarray

STATE = "x"


class Call(NamedTuple):
    """A JAX function of whole arrays, written for one run, that the graph does not look into."""

    function: Callable[..., Sequence[Any]]
    shapes: tuple[tuple[int, ...], ...]
    degrees: tuple[float, ...]
    """The shapes and degrees are those of the arrays that it returns."""
    name: str
    differentiable: tuple[int, ...] = (0,)
    """The results whose derivatives need not be zero, as those of integers are."""
    in_turn: bool = False
    """It must be given one run after another, and not a batch."""
    reverse_only: bool = False
    """JAX can differentiate it only backwards."""


class Node:
    """One operation on other nodes and constants.

    Attributes:
        op: One of `OPERATIONS`, or "symbol", "item", "stack", "call", "deferred" or "part". A
            part is one of the arrays that a "call" or a "deferred" gives.
        data: What else the operation needs, such as an item's index or a `Call`.
        variables: The indices of the states on which the value depends.
        sources: The names of the symbols on which it depends.
        degree: Its degree as a polynomial in the state, infinite if it is not one.
        culprit: The first operation that made the degree infinite.
    """

    __slots__ = (
        "__weakref__", "args", "culprit", "data", "degree", "derivative", "op", "shape",
        "sources", "variables",
    )  # fmt: skip

    def __init__(self, op: str, args: Sequence[Entry], data: Any, shape: tuple[int, ...]) -> None:
        self.op, self.args, self.data, self.shape = op, tuple(args), data, shape
        children = [arg for arg in args if isinstance(arg, Node)]
        self.variables: frozenset[int] = frozenset().union(*(c.variables for c in children))
        self.sources: frozenset[str] = frozenset().union(*(c.sources for c in children))
        self.degree: float = combined_degree(op, [degree(arg) for arg in args])
        self.culprit: str | None = next((c.culprit for c in children if c.culprit), None)
        if self.culprit is None and self.degree == math.inf:
            self.culprit = op
        self.derivative: Any = None

    def __add__(self, other: Entry) -> Entry:
        return NotImplemented if isinstance(other, np.ndarray) else apply("add", self, other)

    def __sub__(self, other: Entry) -> Entry:
        return NotImplemented if isinstance(other, np.ndarray) else apply("sub", self, other)

    def __mul__(self, other: Entry) -> Entry:
        return NotImplemented if isinstance(other, np.ndarray) else apply("mul", self, other)

    def __truediv__(self, other: Entry) -> Entry:
        return NotImplemented if isinstance(other, np.ndarray) else apply("div", self, other)

    def __radd__(self, other: Entry) -> Entry:
        return apply("add", other, self)

    def __rsub__(self, other: Entry) -> Entry:
        return apply("sub", other, self)

    def __rmul__(self, other: Entry) -> Entry:
        return apply("mul", other, self)

    def __rtruediv__(self, other: Entry) -> Entry:
        return apply("div", other, self)

    def __neg__(self) -> Entry:
        return apply("neg", self)


def degree(entry: Entry) -> float:
    return entry.degree if isinstance(entry, Node) else 0


def max_degree(entries: Entries) -> float:
    return max(map(degree, entries.flat), default=0)


def sources(entries: Entries) -> frozenset[str]:
    return frozenset().union(*(e.sources for e in entries.flat if isinstance(e, Node)))


def curved_variables(entries: Entries) -> frozenset[int]:
    """The states that may enter other than through a sum with state-free coefficients."""

    def is_linear(node: Node) -> bool:
        as_if_affine = [min(degree(arg), 1) for arg in node.args]
        return node.op != "item" and combined_degree(node.op, as_if_affine) <= 1

    nodes = walk(entries.flat, lambda node: node.degree <= 1)
    return frozenset().union(*(node.variables for node in nodes if not is_linear(node)))


def is_zero(entry: Entry) -> bool:
    return not isinstance(entry, Node) and entry == 0


def nonzero(entries: Entries) -> np.ndarray:
    return np.array([not is_zero(e) for e in entries.flat], dtype=bool).reshape(entries.shape)


def is_diagonal(matrix: Entries) -> bool:
    return not (nonzero(matrix) & ~np.eye(len(matrix), dtype=bool)).any()


def combined_degree(op: str, degrees: Sequence[float]) -> float:
    """The degree of an operation's result, from those of its arguments."""
    if not any(degrees):
        return 0
    if op in ("add", "sub", "neg", "item", "stack", "part"):
        return max(degrees)
    if op == "mul":
        return degrees[0] + degrees[1]
    if (op == "div" and degrees[1] == 0) or (op == "where" and degrees[0] == 0):
        return max(degrees)
    return math.inf


_known: "weakref.WeakValueDictionary[tuple, Node]" = weakref.WeakValueDictionary()


def _key(op: str, args: Sequence[Entry], data: Any = None) -> tuple:
    # True equals 1.0, but a mask is not a vector of numbers.
    parts = (id(arg) if isinstance(arg, Node) else (arg, isinstance(arg, bool)) for arg in args)
    return (op, data, *parts)


def _shared(op: str, args: Sequence[Entry], data: Any = None, shape: tuple[int, ...] = ()) -> Node:
    """The one node for this operation on these arguments."""
    node = _known.get(key := _key(op, args, data))
    if node is None and op in ("add", "mul"):
        node = _known.get(_key(op, args[::-1]))
    if node is None:
        node = _known[key] = Node(op, args, data, shape)
    return node


def apply(op: str, *args: Entry) -> Entry:
    """One of `OPERATIONS` on entries."""
    if not any(isinstance(arg, Node) for arg in args):
        with np.errstate(all="ignore"):
            return OPERATIONS[op].constant(*args).item()
    simpler = _simplified(op, *args)
    return _shared(op, args) if simpler is None else simpler


def _simplified(op: str, a: Any, b: Any = None, c: Any = None) -> "Entry | None":
    def negated(entry: Any) -> bool:
        return isinstance(entry, Node) and entry.op == "neg"

    if op == "neg" and negated(a):
        return a.args[0]
    if op in ("add", "sub"):
        if is_zero(b):
            return a
        if is_zero(a):
            return b if op == "add" else -b
        if negated(b):
            return apply("sub" if op == "add" else "add", a, b.args[0])
        if op == "add" and negated(a):
            return b - a.args[0]
    if op == "mul":
        if not isinstance(b, Node):
            return apply("mul", b, a)
        if not isinstance(a, Node) and a in (0, 1, -1):
            return 0.0 if a == 0 else b if a == 1 else -b
        if negated(a) or negated(b):
            return -(a.args[0] * b if negated(a) else a * b.args[0])
    if op == "div":
        if is_zero(a):
            return 0.0
        if not isinstance(b, Node) and b != 0:
            return (1 / b) * a
    if op == "pow" and not isinstance(b, Node) and float(b).is_integer() and abs(b) <= 64:
        return integer_power(a, int(b))
    if op == "where":
        if not isinstance(a, Node):
            return b if a else c
        if b == c:
            return b
    return None


def integer_power(base: Entry, exponent: int) -> Entry:
    if exponent < 0:
        return apply("div", 1.0, integer_power(base, -exponent))
    if exponent == 0:
        return 1.0
    half = integer_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def add_all(terms: Iterable[Entry]) -> Entry:
    return functools.reduce(lambda a, b: a + b, terms, 0.0)


def entries_of(values: Iterable[Any], shape: tuple[int, ...] = (-1,)) -> Entries:
    return np.fromiter(values, dtype=object).reshape(shape)


def symbol(name: str, shape: tuple[int, ...]) -> Node:
    """An array whose value is given at evaluation. The one named `STATE` is the variable."""
    node = _shared("symbol", (), (name, shape), shape)
    node.sources = frozenset([name])
    if name == STATE:
        node.variables, node.degree = frozenset(range(shape[0])), 1
    return node


def items(array: Node) -> Entries:
    """The entries of an array-valued node."""
    if array.op == "stack":
        return entries_of(array.args, array.shape)
    elements = [_shared("item", (array,), index) for index in range(math.prod(array.shape))]
    if array.op == "symbol" and array.data[0] == STATE:
        for index, item in enumerate(elements):
            item.variables = frozenset([index])
    return entries_of(elements, array.shape)


def stack(entries: Entries) -> Node:
    """Entries as one array-valued node."""
    flat = list(entries.flat)
    first = flat[0] if flat else None
    if isinstance(first, Node) and first.op == "item":
        whole: Any = first.args[0]
        if whole.shape == entries.shape and flat == list(items(whole).flat):
            return whole
    return _shared("stack", flat, entries.shape, entries.shape)


def call(
    function: Callable[..., Any],
    args: Sequence[Node],
    shape: tuple[int, ...],
    *,
    name: str,
    degree: float,
) -> Node:
    """The result of a `Call` that returns one array."""
    return results(Call(lambda *values: [function(*values)], (shape,), (degree,), name), args)[0]


def results(call: Call, args: Sequence[Node]) -> list[Node]:
    """The arrays that a call returns. However many are used, it runs once."""
    whole = Node("call", args, call, ())
    parts = [Node("part", (whole,), index, shape) for index, shape in enumerate(call.shapes)]
    culprit = next((arg.culprit for arg in args if arg.culprit), call.name)
    for node, degree in zip([whole, *parts], [max(call.degrees), *call.degrees], strict=True):
        node.degree, node.culprit = degree, culprit if degree == math.inf else None
        if degree == 0:
            node.variables = frozenset()
    return parts


def deferred(compute: Callable[[Any], Sequence[Any]], *shapes: tuple[int, ...]) -> list[Entries]:
    """Entries of the arrays, with runs last, that `compute(evaluator)` returns."""
    together = Node("deferred", (), compute, ())
    return [items(Node("part", (together,), index, shape)) for index, shape in enumerate(shapes)]


def walk(roots: Iterable[Entry], skip: Callable[[Node], bool] = lambda _: False) -> Iterator[Node]:
    """Each node under `roots` once, arguments first. Graphs can be too deep for recursion."""
    seen: set[Node] = set()
    pending = [(root, False) for root in list(roots)[::-1]]
    while pending:
        node, expanded = pending.pop()
        if not isinstance(node, Node):
            continue
        if expanded:
            yield node
        elif node not in seen and not skip(node):
            seen.add(node)
            pending.append((node, True))
            pending.extend((arg, False) for arg in node.args[::-1])
