"""What a solver must know of a model's switches, as entries."""

from typing import Any, NamedTuple, cast

import numpy as np

from jaxfilter.symbolic import algebra, graph
from jaxfilter.symbolic.derivatives import jacobian
from jaxfilter.symbolic.equations import TIME
from jaxfilter.symbolic.graph import Entries, Entry, Node, apply
from jaxfilter.symbolic.switches import cells, enclosure, sliding
from jaxfilter.symbolic.switches.continuity import linear_terms
from jaxfilter.symbolic.switches.freezing import Frozen, in_state
from jaxfilter.symbolic.switches.opening import COMPARISONS

VELOCITY = "velocity"
"""The symbol of the state's rate of change."""
RANGES = ("low", "high", "velocity.low", "velocity.high")
"""The symbols of the bounds of the `Path`'s coordinates, and of their rates."""

_CONDITIONS = (*COMPARISONS, "eq", "ne", "and", "or", "not")


def rate_name(symbol: str) -> str:
    """The symbol of the rate of change of one that moves with time, such as the inputs."""
    return f"{symbol}.rate"


class Effect(NamedTuple):
    """An event on a condition: x ← e(t, x) + N(0, cov)."""

    switch: int
    direction: int
    chained: bool
    value: Entries
    jacobian: Entries
    trend: Entries
    """∂e/∂t."""
    cov: Entries | None


class Path(NamedTuple):
    """The watched values as functions of a few *coordinates*, which a cubic follows over a step.

    A coordinate is the time, an input, an affine function of the state, or the result of a call.
    In the last three fields, the symbols of the state and its velocity stand for the coordinates.
    """

    coordinates: Entries
    coordinate_rates: Entries
    values: Entries
    rates: Entries
    bounds: Entries
    """The least and greatest of `values`, then of `rates`, in the symbols `RANGES`."""


class Surfaces:
    """The switches of an equation dx/dt = `rates`, whose first `n` rows are the state's.

    The value that is *watched* for a switch is its argument, or its weight λ while it slides.
    `also_moving` names any other symbols in the rates that change with time.
    """

    def __init__(
        self, frozen: Frozen, rates: Entries, n: int, also_moving: tuple[str, ...] = ()
    ) -> None:
        self.switches = switches = frozen.switches
        self.n, self.moving = n, frozen.moving | set(also_moving)
        self.arguments = arguments = graph.entries_of(switch.argument for switch in switches)
        self.normals, self.trends = jacobian(arguments, n), self._trend(arguments)
        self.sliding = motion = sliding.Sliding(switches, rates, self.normals, self.trends)
        self.rates, rows = motion.rates, range(len(switches))
        self.watched = graph.entries_of(
            apply("where", motion.active.get(j, False), motion.weights.get(j, 0.0), arguments[j])
            for j in rows
        )
        self.pivots = graph.entries_of(motion.pivots.get(j, 0.0) for j in rows)
        self.path = self._path()
        self.magnitudes = graph.entries_of(map(_sum_of_sizes, arguments))
        state = graph.items(graph.symbol(graph.STATE, (n,)))
        self.magnitudes_of_state = graph.entries_of(
            graph.add_all(apply("abs", term) for term in normal * state) for normal in self.normals
        )
        places = {i: (j, way) for j in rows for i, way in switches[j].events}
        self.effects = [
            Effect(
                *places[i], e.chained, e.effect, jacobian(e.effect, n), self._trend(e.effect), e.cov
            )
            for i, e in enumerate(frozen.events)
        ]

        self.is_event = np.array([bool(switch.events) for switch in switches])
        self.is_jump = np.array([switch.is_jump for switch in switches])
        self.is_sign = np.array([switch.cells is cells.SIGN for switch in switches])
        self.can_slide = np.array([j in motion.changes for j in rows])
        self.in_state = np.array([in_state(argument) for argument in arguments])
        self.in_time = ~self.in_state
        """Whether time alone decides when it switches."""
        self.is_linear_in_time = (
            not self.in_state.any()
            and all(graph.degree(value) <= 1 for value in self.path.values)
            and all(_is_symbol(each) for each in self.path.coordinates)
        )
        self.has_poles = _has_poles(frozen.drift, arguments, frozen.moving)
        """Whether a branch might be undefined on its own switch, as sin(t) / t is at 0."""
        self.depths = np.zeros(len(switches), int)
        """How many switches deep the argument is."""
        index = {switch.name: j for j, switch in enumerate(switches)}
        for j in rows:
            inner = [index[name] for name in graph.sources(arguments[j : j + 1]) if name in index]
            self.depths[j] = 1 + self.depths[inner].max(initial=-1)
            self.in_time[j] &= self.in_time[inner].all()

    def projected(self, diffusion: Entries) -> Entries:
        """The noise that is left while the state slides, since the switch takes up the rest."""
        still, result = np.full(len(self.switches), 0.0, object), diffusion.copy()
        for k, column in enumerate(diffusion.T):
            result[:, k] = self.sliding.along(column, still)[0]
        return result

    def approach(self, drift: Entries, diffusion: Entries) -> Entries | None:
        """For each argument, the rates of its variance and its mean, and the jump in the latter.

        It is None if no noise acts on any argument directly.
        """
        noises = algebra.matmul(self.normals, diffusion[: self.n])
        if not graph.nonzero(noises).any():
            return None
        rows = np.full((3, len(noises)), 0.0, object)
        for j, (switch, normal) in enumerate(zip(self.switches, self.normals, strict=True)):
            rows[0, j] = sliding.dot(noises[j], noises[j])
            rows[1, j] = sliding.dot(normal, drift) + self.trends[j]
            if self.is_jump[j] and self.in_state[j]:
                modes = (-1.0, 1.0) if self.is_sign[j] else (switch.mode, switch.mode + 1.0)
                rows[2, j] = sliding.dot(normal, sliding.difference(drift, switch, *modes))
        return rows

    def _trend(self, entries: Entries) -> Entries:
        """∂/∂t, also by way of the inputs. The time that passes is made one more state."""
        n, names = self.n, self.moving - {graph.STATE}
        timed = [k for k in range(len(entries)) if graph.sources(entries[k : k + 1]) & names]
        state, longer = (graph.symbol(graph.STATE, (size,)) for size in (n, n + 1))
        later, passed = {state: graph.items(longer)[:n]}, graph.items(longer)[n]
        for node in graph.walk(entries[timed]):
            if node.op == "symbol" and (name := node.data[0]) in names:
                rate = (
                    1.0 if name == TIME else graph.items(graph.symbol(rate_name(name), node.shape))
                )
                later[node] = np.array(graph.items(node) + rate * np.array(passed), object)
        derivatives = jacobian(algebra.substitute(entries[timed], later), n + 1)[:, n]
        trend = np.full(len(entries), 0.0, object)
        trend[timed] = algebra.substitute(derivatives, {longer: np.append(graph.items(state), 0.0)})
        return trend

    def _path(self) -> Path:
        chosen: dict[Node, None] = {}

        def is_end(node: Node) -> bool:
            if node.sources & self.moving and self._is_coordinate(node):
                chosen[node] = None
            return node in chosen or not node.sources & self.moving

        for _ in graph.walk(self.watched, is_end):
            pass
        coordinates = graph.entries_of(chosen or [0.0])
        size, velocity = len(coordinates), graph.items(graph.symbol(VELOCITY, (self.n,)))
        rates = [sliding.dot(row, velocity) for row in jacobian(coordinates, self.n)]
        z, z_rate, *ranges = (
            graph.items(graph.symbol(name, (size,))) for name in (graph.STATE, VELOCITY, *RANGES)
        )
        new: Any = dict(zip(chosen, z, strict=False))
        values = algebra.rewrite(self.watched, None, lambda e: not e.sources & self.moving, new)
        value_rates = graph.entries_of(sliding.dot(row, z_rate) for row in jacobian(values, size))
        known = dict(zip(z, zip(*ranges[:2], strict=True), strict=True))
        known |= dict(zip(z_rate, zip(*ranges[2:], strict=True), strict=True))
        low, high = enclosure.enclose(np.concatenate([values, value_rates]), known)
        bounds = np.stack([low.reshape(2, -1), high.reshape(2, -1)], axis=1).reshape(4, -1)
        rates = graph.entries_of(rates) + self._trend(coordinates)
        return Path(coordinates, rates, values, value_rates, bounds)

    def _is_coordinate(self, node: Node) -> bool:
        is_affine = node.degree == 1 and node.sources & self.moving == {graph.STATE}
        if node.op == "where" and not self._has_bounds(node.args[0]):
            return True
        return is_affine or node.op not in enclosure.RULES

    def _has_bounds(self, condition: Any) -> bool:
        """Whether a condition is made of comparisons of numbers."""
        if not isinstance(condition, Node) or not condition.sources & self.moving:
            return True
        if condition.op in ("and", "or", "not"):
            return all(map(self._has_bounds, condition.args))
        operands = [arg.op for arg in condition.args if isinstance(arg, Node)]
        return condition.op in _CONDITIONS and not set(operands) & set(_CONDITIONS)


def _is_symbol(entry: Any) -> bool:
    return not isinstance(entry, Node) or (
        entry.op == "item" and cast(Node, entry.args[0]).op == "symbol"
    )


def _has_poles(drift: Entries, arguments: Entries, moving: frozenset[str]) -> bool:
    clocks = (graph.sources(arguments) & moving) - {graph.STATE}
    states = frozenset().union(*(a.variables for a in arguments if isinstance(a, Node)))
    risky = (
        node if node.op == "call" else node.args[node.op == "div"]
        for node in graph.walk(drift)
        if node.op in ("div", "log", "pow", "call")
    )
    return any(isinstance(e, Node) and (e.variables & states or e.sources & clocks) for e in risky)


def _sum_of_sizes(entry: Entry) -> Entry:
    """The sum of the sizes of an entry's terms, which sets its rounding error."""
    terms = linear_terms(entry).items()
    return graph.add_all(abs(c) * (1.0 if e is None else apply("abs", e)) for e, c in terms)
