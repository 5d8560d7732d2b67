"""Filippov's motion along the switches onto which the state is pushed from both sides.

A sliding switch has two modes, and Δ_j is the change of the rate f from its first to its second.
With the gradients n_i of the arguments a_i, the weights λ keep each sliding argument still:

    rate = f + Σ_j λ_j Δ_j        Σ_j (n_i · Δ_j) λ_j = -(n_i · f + ∂a_i/∂t)

The motion lasts while 0 ≤ λ_j ≤ 1. A switch that is not sliding has one mode twice, so Δ_j = 0.
"""

import functools

import numpy as np

from jaxfilter.symbolic import algebra, graph
from jaxfilter.symbolic.graph import Entries, Entry, Node, apply
from jaxfilter.symbolic.switches.freezing import Switch


def second_name(switch: Switch) -> str:
    return f"{switch.name}.second"


def _second_mode(switch: Switch) -> Node:
    return graph.items(graph.symbol(second_name(switch), ())).item()


def difference(rates: Entries, switch: Switch, first: Entry, second: Entry) -> Entries:
    """The rates in a switch's `second` mode, less those in its `first`."""
    symbol = graph.symbol(switch.name, ())
    old, new = (
        rates
        if mode is switch.mode
        else algebra.substitute(rates, {symbol: np.array(mode, object)})
        for mode in (first, second)
    )
    return graph.entries_of(0.0 if a is b else b - a for a, b in zip(old, new, strict=True))


def dot(normal: Entries, vector: Entries) -> Entry:
    return graph.add_all(a * b for a, b in zip(normal, vector, strict=False))


class Sliding:
    """The switches along which these `rates` could slide. Each dictionary is keyed by index."""

    def __init__(
        self, switches: list[Switch], rates: Entries, normals: Entries, trends: Entries
    ) -> None:
        self.normals, self.changes = normals, dict[int, Entries]()
        for j, switch in enumerate(switches):
            if switch.is_jump and graph.nonzero(normals[j]).any():
                change = difference(rates, switch, switch.mode, _second_mode(switch))
                if not graph.is_zero(dot(normals[j], change)):
                    self.changes[j] = change
        self.active = {
            j: apply("ne", switches[j].mode, _second_mode(switches[j])) for j in self.changes
        }
        self.matrix = {
            (i, j): apply("where", self.active[i], dot(normals[i], change), -1.0 if i == j else 0.0)
            for i in self.changes
            for j, change in self.changes.items()
        }
        self.pivots = self._factorise()
        """Negative where the switch attracts from both sides."""
        self.rates, self.weights = self.along(rates, trends)

    def along(self, vector: Entries, trends: Entries) -> tuple[Entries, dict[int, Entry]]:
        """A rate with as much of each Δ added as keeps the sliding arguments still, and the λ."""
        order, matrix = list(self.changes), self.matrix
        weights = {
            i: apply("where", self.active[i], -(dot(self.normals[i], vector) + trends[i]), 0.0)
            for i in order
        }
        for k, i in enumerate(order):
            weights[i] -= graph.add_all(matrix[i, j] * weights[j] for j in order[:k])
        for k, i in reversed(list(enumerate(order))):
            known = graph.add_all(matrix[i, j] * weights[j] for j in order[k + 1 :])
            weights[i] = apply("div", weights[i] - known, matrix[i, i])
        vector = vector.copy()
        for j, change in self.changes.items():
            vector += graph.entries_of(weights[j] * entry for entry in change)
        return self._pinned(vector, trends), weights

    def _pinned(self, vector: Entries, trends: Entries) -> Entries:
        """The same rates, written outright wherever the sliding switches alone decide them.

        That is so for a switch on one state, and then for each that ties one more state to those.
        The sum would leave rounding error in a state at rest, which no relative tolerance can meet.
        """
        states = {j: np.flatnonzero(graph.nonzero(self.normals[j])).tolist() for j in self.active}
        ties = [j for j in states if len(states[j]) > 1]
        pinned: dict[int, Entry] = {}
        for j in [*(j for j in states if j not in ties), *ties, *ties[-2::-1]]:
            before = dict(pinned)
            for state in states[j]:
                others = [k for k in states[j] if k != state]
                if not all(k in before for k in others):
                    continue
                holds = functools.reduce(_both, (before[k] for k in others), self.active[j])
                if others and state in before:
                    holds = _both(holds, apply("not", before[state]))
                known = trends[j] + dot(self.normals[j, others], vector[others])
                rate = apply("div", -known, apply("where", holds, self.normals[j, state], 1.0))
                vector[state] = apply("where", holds, rate, vector[state])
                pinned[state] = apply("or", before[state], holds) if state in before else holds
        return vector

    def _factorise(self) -> dict[int, Entry]:
        """Gaussian elimination in place, which skips the zeros of switches that do not interact."""
        order, matrix, pivots = list(self.changes), self.matrix, {}
        for k, p in enumerate(order):
            pivots[p] = matrix[p, p]
            matrix[p, p] = apply("where", apply("eq", pivots[p], 0.0), -1.0, pivots[p])
            for i in order[k + 1 :]:
                matrix[i, p] = apply("div", matrix[i, p], matrix[p, p])
                if not graph.is_zero(matrix[i, p]):
                    for j in order[k + 1 :]:
                        matrix[i, j] -= matrix[i, p] * matrix[p, j]
        return pivots


def _both(a: Entry, b: Entry) -> Entry:
    return apply("and", a, b)
