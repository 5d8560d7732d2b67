"""Finding a model's switches, and writing its equations with the branch of each as a symbol.

A switch is an *argument*, whose values are cut into cells, and a *mode*: the number of a cell.
While the modes are held, the equations are smooth, even where an argument has left its cell.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfilter.spec.checks import float_dtype
from jaxfilter.spec.jaxprs import bind
from jaxfilter.symbolic import algebra, graph
from jaxfilter.symbolic.calls import Primitive
from jaxfilter.symbolic.equations import INPUTS, TIME
from jaxfilter.symbolic.events import EventEquations
from jaxfilter.symbolic.graph import Entries, Entry, Node, apply
from jaxfilter.symbolic.switches import cells
from jaxfilter.symbolic.switches.cells import Cells
from jaxfilter.symbolic.switches.continuity import Break, Continuity, argument_of, zero_set
from jaxfilter.symbolic.switches.opening import (
    COMPARISONS,
    SWITCHING,
    WIDEST_IN_STATE,
    elementwise,
    opened,
)
from jaxfilter.symbolic.values import Value, as_entries, is_constant, is_float

MOST_KINKS = 8
"""With more kinks in the state than this, as in a network, none of them is a switch."""

_DIVISIONS = ("remainder", "floor_divide", "divmod", "rem")


@dataclasses.dataclass(eq=False)
class Switch:
    name: str
    """That of its mode's symbol."""
    argument: Entry
    cells: Cells
    is_jump: bool = False
    """Whether the equations may be discontinuous across it."""
    events: list[tuple[int, int]] = dataclasses.field(default_factory=list)
    """The index of each event that it sets off, and the direction in which it does."""

    @property
    def mode(self) -> Node:
        return graph.items(graph.symbol(self.name, ())).item()


class Frozen(NamedTuple):
    drift: Entries
    diffusion: Entries
    switches: list[Switch]
    """Each argument holds the modes of earlier switches only."""
    events: list[EventEquations]
    moving: frozenset[str]
    """The symbols that change within a segment."""


def freeze(
    drift: Entries,
    diffusion: Entries,
    events: Sequence[EventEquations] = (),
    *,
    ramps: bool,
    kinks: bool,
    search: bool = True,
    noisy: frozenset[int] = frozenset(),
) -> Frozen | None:
    """The equations in the modes of their switches, or None if they have none.

    Args:
        drift: The rates.
        diffusion: The diffusion.
        events: The model's events, of which those on a condition are switches too.
        ramps: Whether the inputs change within a segment.
        kinks: Whether kinks in the state count. Those in time always do.
        search: Whether to look for switches in the drift and the diffusion at all.
        noisy: The states on which a switch is left as it is written.
    """
    moving = frozenset([graph.STATE, TIME, *[INPUTS] * ramps])
    events = [event for event in events if event.when is not None]
    conditions = [_signed(event.when[0]) for event in events if event.when is not None]
    rates = [*drift, *diffusion.flat]
    entries = opened(graph.entries_of([*(rates if search else ()), *conditions]), moving)
    finder = _Finder(entries, moving, kinks, noisy)
    entries = algebra.rewrite(entries, finder.frozen, lambda node: not node.sources & moving)
    count = len(entries) - len(events)
    switches = list(finder.switches.values())
    rates = _extended(entries[:count], switches) if switches and search else graph.entries_of(rates)
    for index, (event, condition) in enumerate(zip(events, entries[count:], strict=True)):
        switch, sign = finder.switch(condition, cells.SIGN, "event")
        switch.events.append((index, sign * event.direction))
    if not finder.switches:
        return None
    drift, diffusion = rates[: len(drift)], rates[len(drift) :].reshape(diffusion.shape)
    return Frozen(drift, diffusion, list(finder.switches.values()), events, moving)


def jumps_in_state(entries: Entries) -> bool:
    """Whether some of the entries may be discontinuous in the state."""
    frozen = freeze(entries.ravel(), np.zeros((0, 0), object), ramps=False, kinks=False)
    return frozen is not None and any(in_state(switch.argument) for switch in frozen.switches)


def in_state(entry: Any) -> bool:
    return isinstance(entry, Node) and graph.STATE in entry.sources


def _signed(condition: Entry) -> Entry:
    """A condition that is true or false, as a number that changes sign."""
    if isinstance(condition, Node) and condition.op in (*COMPARISONS, "and", "or", "not"):
        return apply("where", condition, 1.0, -1.0)
    if isinstance(condition, Node) and condition.op == "where" and condition.args[1:] == (1, 0):
        return apply("where", condition.args[0], 1.0, -1.0)
    return condition


class _Finder:
    """A rule for `algebra.rewrite`, which collects the switches that it replaces."""

    def __init__(
        self, entries: Entries, moving: frozenset[str], kinks: bool, noisy: frozenset[int]
    ) -> None:
        self.moving, self.noisy, self.switches = moving, noisy, dict[Hashable, Switch]()
        nodes = list(graph.walk(entries.flat, lambda node: not node.sources & moving))
        switching = [node for node in nodes if node.op in SWITCHING]
        continuity = Continuity(entries if switching else entries[:0])
        self.breaks = {node: continuity.at(node) for node in switching}
        surfaces = {
            zero_set(argument_of(node.op, node.args))[0]
            for node in switching
            if in_state(node) and self.breaks[node] is Break.KINK
        }
        tables = sum(
            math.prod(node.data.shapes[0])
            for node in nodes
            if node.op == "call" and node.data.name == "interp" and in_state(node)
        )
        self.kinks = kinks and len(surfaces) + tables <= MOST_KINKS

    def switch(self, argument: Entry, kind: Cells, use: str = "") -> tuple[Switch, int]:
        """The one switch on this argument or a multiple of it, and the sign of that multiple."""
        key, sign = zero_set(argument) if kind is cells.SIGN else (argument, 1)
        new = Switch(f"mode.{len(self.switches)}", argument, kind)
        switch = self.switches.setdefault((key, kind, use), new)
        return switch, sign * zero_set(switch.argument)[1] if kind is cells.SIGN else 1

    def mode(self, argument: Entry, kind: Cells, is_jump: bool = True) -> Entry:
        switch, sign = self.switch(argument, kind)
        switch.is_jump |= is_jump
        return sign * switch.mode

    def moves(self, value: Any) -> bool:
        return isinstance(value, Node) and bool(value.sources & self.moving)

    def frozen(self, node: Node, args: list[Any]) -> Any:
        if node.variables & self.noisy:
            return None
        if node.op == "call" and isinstance(node.data.function, Primitive):
            results = self._call(node.data.function, node.data.function.operands(args))
            return None if results is None else [graph.stack(result) for result in results]
        if node.op not in SWITCHING or any(isinstance(a, float) and math.isinf(a) for a in args):
            return None
        argument, kind = argument_of(node.op, args), self.breaks[node]
        counts = kind is Break.JUMP or (kind is Break.KINK and self.kinks) or not in_state(argument)
        if not (counts and self.moves(argument)):
            return None
        if node.op in ("floor", "ceil"):
            return self.mode(argument, cells.FLOOR if node.op == "floor" else cells.CEIL)
        side = self.mode(argument, cells.SIGN, kind is Break.JUMP)
        if node.op in COMPARISONS:
            return apply(node.op, side, 0.0)
        if node.op == "sign":
            return side
        low, high = (-args[0], args[0]) if node.op == "abs" else args[::-1]
        return apply("where", apply("le" if node.op == "min" else "ge", side, 0.0), high, low)

    def _call(self, primitive: Primitive, operands: list[Value]) -> list[Entries] | None:
        """The results of JAX's staircases and tables, if the call is one of them."""
        equation, name = primitive.equation, primitive.name
        if not (equation.invars and all(map(is_float, equation.invars))):
            return None
        moving = [operand for operand in operands if self.moves(operand)]
        if not moving or any(in_state(a) and math.prod(a.shape) > WIDEST_IN_STATE for a in moving):
            return None
        if name == "round":
            to_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
            return [self._stairs(operands[0], cells.ROUND_TO_EVEN if to_even else cells.ROUND_AWAY)]
        if name.startswith(("astype(int", "astype(uint")):
            return [self._stairs(operands[0], cells.TRUNCATE)]
        if name in _DIVISIONS:
            ratio = elementwise(functools.partial(apply, "div"), operands)
            whole = self._stairs(ratio, cells.TRUNCATE if name == "rem" else cells.FLOOR)
            rest = elementwise(lambda a, b, k: a - b * k, [*operands, whole])
            return {"floor_divide": [whole], "divmod": [whole, rest]}.get(name, [rest])
        if name == "searchsorted" and len(operands) == 2 and not self.moves(operands[0]):
            knots = _array(operands[0])
            knots = graph.call(jnp.sort, [knots], knots.shape, name="sort", degree=0)
            return [self._stairs(operands[1], cells.table(knots, _side(equation)))]
        if name == "interp" and not self.moves(operands[1]):
            return self._interpolated(*operands)
        return None

    def _stairs(self, argument: Value, kind: Cells, is_jump: bool = True) -> Entries:
        def step(entry: Entry) -> Entry:
            if self.moves(entry):
                return self.mode(entry, kind, is_jump)
            args = [graph.stack(graph.entries_of([entry], ())), *filter(None, [kind.knots])]
            return _scalars(functools.partial(_cell_of_one_run, kind), args, 1)[0]

        return elementwise(step, [argument])

    def _interpolated(self, argument: Any, knots: Value, values: Value) -> list[Entries] | None:
        has_steps = is_constant(knots) and bool((np.diff(np.asarray(knots)) == 0).any())
        if in_state(argument) and not (self.kinks or has_steps):
            return None
        table = [_array(knots), _array(values)]

        def on_line(entry: Entry, cell: Entry) -> Entry:
            knot, value, slope = _scalars(_line, [graph.stack(np.array(cell)), *table], 3)
            return value + slope * (entry - knot)

        modes = self._stairs(argument, cells.table(table[0], "right"), has_steps)
        return [elementwise(on_line, [argument, modes])]


def _array(value: Value) -> Node:
    return value if isinstance(value, Node) else graph.stack(as_entries(value))


def _scalars(function: Callable, args: list[Node], count: int) -> Entries:
    """The entries of the vector that a function of arrays without the state returns."""
    return graph.items(graph.call(function, args, (count,), name="table", degree=0))


def _cell_of_one_run(kind: Cells, argument: Any, *knots: Any) -> Any:
    return kind.number(argument.reshape(1, 1), *(each[:, None] for each in knots))[0]


def _line(cell: Any, knots: Any, values: Any) -> Any:
    """A point on a table's line in one cell, and the line's slope. Beyond the ends it is flat."""
    left, right = (jnp.clip(cell.astype(jnp.int32) + k, 0, len(knots) - 1) for k in (-1, 0))
    width = knots[right] - knots[left]
    slope = jnp.where(width > 0, values[right] - values[left], 0) / jnp.where(width > 0, width, 1)
    return jnp.stack([knots[left], values[left], slope])


def _side(searchsorted: Any) -> str:
    """The `side` of a call of `jnp.searchsorted`, which shows only in its answer at a tie."""
    with jax.core.eval_context():
        (index,) = bind(searchsorted, [np.zeros(atom.aval.shape) for atom in searchsorted.invars])
    return "right" if np.any(np.asarray(index)) else "left"


def _extended(entries: Entries, switches: list[Switch]) -> Entries:
    """Roots and logarithms continued past zero wherever a branch is held beyond its switch.

    A step must pass the switch of `where(x > 0, sqrt(x), 0)` to find it.
    """

    def rule(node: Node, args: list[Any]) -> Any:
        base = args[0] if node.op in ("sqrt", "pow", "log") else None
        if not isinstance(base, Node):
            return None
        beyond = [
            apply("lt", switch.mode * argument, 0.0)
            for switch in switches
            if switch.cells is cells.SIGN and isinstance(argument := switch.argument, Node)
            if argument.variables & base.variables
            or argument.sources & base.sources & {TIME, INPUTS}
        ]
        if not beyond:
            return None
        outside = apply("and", functools.reduce(_either, beyond), apply("lt", base, 0.0))
        if node.op == "pow":
            outside = apply("and", outside, apply("ne", apply("floor", args[1]), args[1]))
        edge = float(np.finfo(float_dtype()).tiny) if node.op == "log" else 0.0
        return apply(node.op, apply("where", outside, edge, base), *args[1:])

    return algebra.rewrite(entries, rule, lambda node: not node.sources)


def _either(a: Entry, b: Entry) -> Entry:
    return apply("or", a, b)
