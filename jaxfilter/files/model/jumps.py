"""The events of a model file, and the steps of a discrete model, checked."""

from dataclasses import dataclass
from typing import Literal

from jaxfilter.files import limits
from jaxfilter.files.errors import suggest
from jaxfilter.files.model.document import Node
from jaxfilter.files.model.equations import EquationReader
from jaxfilter.files.model.expression import Expression

_DIRECTIONS = {"down": -1, "both": 0, "up": 1}


@dataclass(frozen=True)
class Change:
    """New values of some states, all from the old ones, plus noise. The other states stay."""

    values: dict[str, Expression]
    own_sd: dict[str, Expression]
    shared_sd: dict[str, dict[str, Expression]]  # by state, and then by the name of the noise


@dataclass(frozen=True)
class Event:
    change: Change
    at: tuple[Expression, ...] | Literal["samples"] | None
    when: Expression | None
    direction: int | None  # None if `when` is an SBML condition, which turns true


def read_step(reader: EquationReader) -> Change | None:
    """The map from one sample to the next, if any state has a `step`."""
    states = reader.state_nodes
    values, sds = (
        {n: s[key] for n, s in states.items() if s[key].given} for key in ("step", "step_sd")
    )
    if not values and not sds:
        return None
    continuous = [node[key] for node in states.values() for key in ("drift", "diffusion")]
    for node in (*continuous, reader.root["reactions"]):
        if node.given:
            raise node.error(
                "a model has either steps, or drifts, diffusions and reactions. For a jump after "
                'each sample as well as a drift, write an event with at = "samples".'
            )
    return _change(reader, values, sds)


def read_events(reader: EquationReader, is_discrete: bool) -> dict[str, Event]:
    nodes = reader.root["events"].entries(limits.STATES)
    return {name: _event(reader, node, is_discrete) for name, node in nodes.items()}


def _event(reader: EquationReader, node: Node, is_discrete: bool) -> Event:
    node.allow("at", "when", "direction", "set", "sd")
    at, when, direction = node["at"], node["when"], node["direction"]
    if at.given == when.given:
        raise node.error('give either at = [times] or when = "an expression that crosses zero".')
    if when.given and is_discrete:
        raise when.error("a model with steps has no path between samples that could cross zero.")
    if direction.given and not when.given:
        raise direction.error("this says which way `when` crosses zero, so it needs `when`.")
    if isinstance(when.value, str) and {"<", ">", "="} & {*when.value}:
        raise when.error('for x > 1, write when = "x - 1" and direction = "up".')
    values, sds = (_by_state(reader, node[key]) for key in ("set", "sd"))
    if not values and not sds:
        raise node["set"].expected('the new values of some states, such as { x = "x + 1" }')
    condition = reader.expression(when) if when.given else None
    if condition is not None and not condition.names.keys() & reader.varying.keys():
        raise when.error("this never changes, so it never crosses zero. For a time, use `at`.")
    times = _times(reader, at) if at.given else None
    return Event(_change(reader, values, sds), times, condition, _direction(direction))


def _direction(node: Node) -> int:
    if not node.given:
        return 0
    if type(node.value) is int and node.value in _DIRECTIONS.values():
        return node.value
    if not isinstance(node.value, str):
        raise node.expected('"up", "down" or "both"')
    return _DIRECTIONS[node.choice(_DIRECTIONS)]


def _times(reader: EquationReader, node: Node) -> tuple[Expression, ...] | Literal["samples"]:
    if node.value == "samples":
        return "samples"
    listed = node.value if isinstance(node.value, list) else [node.value]
    if not 0 < len(listed) <= limits.DEFINITIONS:
        raise node.expected(f"from 1 to {limits.DEFINITIONS:,} times")
    entries = (Node(value, node.keys, node.file, node.source) for value in listed)
    return tuple(reader.expression(entry, fixed="an event's time") for entry in entries)


def _by_state(reader: EquationReader, table: Node) -> dict[str, Node]:
    entries = table.entries(limits.STATES)
    for name, node in entries.items():
        if name not in reader.state_nodes:
            hint = suggest(name, reader.state_nodes, "The states are")
            raise node.error(f"an event can change only states.{hint}")
    return entries


def _change(reader: EquationReader, values: dict[str, Node], sds: dict[str, Node]) -> Change:
    own, shared = {}, {}
    for name, node in sds.items():
        if isinstance(node.value, dict):
            shared[name] = {w: reader.expression(e) for w, e in node.entries(limits.STATES).items()}
        else:
            own[name] = reader.expression(node)
            if (own[name].constant or 0) < 0:
                raise node.expected("zero or more")
        if len({noise for sizes in shared.values() for noise in sizes}) > limits.STATES:
            raise node.error(f"the limit is {limits.STATES:,} shared noises.")
    return Change({name: reader.expression(node) for name, node in values.items()}, own, shared)
