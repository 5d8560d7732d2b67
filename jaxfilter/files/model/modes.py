"""`[modes]`: the changes of parameters between which a system switches."""

from collections.abc import Collection
from dataclasses import dataclass

from jaxfilter.files import limits
from jaxfilter.files.errors import show, suggest
from jaxfilter.files.model.document import Node

_MOST_MODES = 100
# Probabilities may be written to about six digits.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Mode:
    """A value or a rate is a number, or the name of a parameter."""

    values: dict[str, float | str]
    rates: dict[str, float | str]  # by the mode that each leads to
    probability: float


def read_modes(table: Node, parameters: Collection[str]) -> dict[str, Mode]:
    nodes = table.entries(_MOST_MODES)

    def known(node: Node, name: str, names: Collection[str], kind: str) -> str:
        if name not in names:
            raise node.error(f"there is no {kind} {show(name)}.{suggest(name, names, 'There are')}")
        return name

    def value(node: Node) -> float | str:
        if isinstance(node.value, str):
            return known(node, node.value, parameters, "parameter")
        return node.number("a finite number, or a parameter's name in quotes")

    def mode(name: str, node: Node, probability: float) -> Mode:
        values, rates = (node[key].entries(limits.DEFINITIONS) for key in ("set", "rates"))
        for rate in rates.values():
            if not isinstance(number := value(rate), str) and number < 0:
                raise rate.expected("a rate that is not negative")
        others = [other for other in nodes if other != name]
        return Mode(
            {known(own, key, parameters, "parameter"): value(own) for key, own in values.items()},
            {known(own, key, others, "other mode"): value(own) for key, own in rates.items()},
            probability,
        )

    for node in nodes.values():
        node.allow("set", "rates", "probability")
    shares = _probabilities(table, {name: node["probability"] for name, node in nodes.items()})
    return {name: mode(name, node, shares[name]) for name, node in nodes.items()}


def named_parameters(modes: dict[str, Mode]) -> set[str]:
    """The parameters that stand for a mode's value or for a rate."""
    tables = [table for mode in modes.values() for table in (mode.values, mode.rates)]
    return {value for table in tables for value in table.values() if isinstance(value, str)}


def _probabilities(table: Node, nodes: dict[str, Node]) -> dict[str, float]:
    """The modes that state none share what the others leave."""
    given = {name: node.number() for name, node in nodes.items() if node.given}
    for name, probability in given.items():
        if not 0 <= probability <= 1:
            raise nodes[name].expected("a probability from 0 to 1")
    left, others = 1 - sum(given.values()), len(nodes) - len(given)
    if nodes and (left < -_ROUNDING or (left > _ROUNDING and not others)):
        raise table.error(f"the modes' probabilities sum to {1 - left:g}, and not to 1.")
    return {name: given.get(name, max(left, 0) / max(others, 1)) for name in nodes}
