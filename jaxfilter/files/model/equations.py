"""The equations of a model file, checked: every name is known, and nothing defines itself."""

import graphlib
import math
import re
from dataclasses import dataclass

from jaxfilter.files import limits
from jaxfilter.files.errors import show, suggest
from jaxfilter.files.model import laws
from jaxfilter.files.model.document import Node
from jaxfilter.files.model.expression import NAME, Expression, ExpressionError, parse
from jaxfilter.files.model.reactions import mass_action, parse_equation

_NAMED_TABLES = ("states", "inputs", "parameters", "expressions", "reactions")
_SHARED_KEYS = ("sd", "variance", "correlation", "angle", "unit")


@dataclass(frozen=True)
class Uncertainty:
    """A standard deviation or a variance, with correlations to others of the same table."""

    size: Expression
    is_variance: bool
    correlations: dict[str, Expression]


_NONE = Uncertainty(parse("0"), False, {})


@dataclass(frozen=True)
class State:
    drift: Expression  # with the reactions' terms
    diffusion: Expression | None  # of a noise that drives this state alone
    shared_diffusion: dict[str, Expression]  # by the name of the noise
    mean: Expression
    uncertainty: Uncertainty
    angle: bool
    bounds: tuple[float, float] | None
    unit: str


@dataclass(frozen=True)
class Observation:
    value: Expression
    uncertainty: Uncertainty
    angle: bool
    column: str
    unit: str
    law: laws.Law


class EquationReader:
    """Reads states, observations and definitions (named expressions and reaction rates)."""

    def __init__(self, root: Node) -> None:
        self.root = root
        self.declared: dict[str, Node] = {}
        self.used: set[str] = set()
        for table in _NAMED_TABLES:
            limit = limits.STATES if table in ("states", "inputs") else limits.DEFINITIONS
            for name, node in root[table].entries(limit).items():
                self._declare(name, node)
        self.state_nodes = root["states"].entries(limits.STATES)
        self.species = self.state_nodes | root["inputs"].entries(limits.STATES)
        self.reaction_terms: dict[str, list[tuple[str, float]]] = {}
        self.definitions = self._read_definitions()
        # Maps each name that changes with time to the state, input or `t` that is the cause.
        self.varying = {name: name for name in ("t", *self.species)}
        for name, definition in self.definitions.items():
            if cause := next((n for n in definition.names if n in self.varying), None):
                self.varying[name] = self.varying[cause]

    def states(self) -> dict[str, State]:
        if not self.state_nodes:
            raise self.root["states"].expected('a state, such as x = { drift = "-x", ... }')
        states = {name: self._state(name, node) for name, node in self.state_nodes.items()}
        if len({w for state in states.values() for w in state.shared_diffusion}) > limits.STATES:
            raise self.root["states"].error(f"the limit is {limits.STATES:,} shared noises.")
        return states

    def observations(self) -> dict[str, Observation]:
        table = self.root["observations"]
        if not (nodes := table.entries(limits.STATES)):
            raise table.expected('an observation, such as y = { value = "x", sd = 0.1 }')
        observations = {}
        for name, node in nodes.items():
            node.allow("value", "column", *_SHARED_KEYS, *laws.KEYS)
            law = laws.read_law(node, self.expression)
            observations[name] = Observation(
                value=self.expression(node["value"]),
                uncertainty=_NONE
                if law.name in laws.COUNTS
                else self._uncertainty(node, table, fixed=""),
                law=law,
                angle=node["angle"].flag(),
                column=node["column"].text(name),
                unit=node["unit"].text(""),
            )
        for name, entry in observations.items():
            law = entry.law.name
            if (
                law not in ("Normal", "Rounded", *laws.COUNTS)
                and entry.uncertainty.size.constant == 0
            ):
                raise nodes[name].error(f"the law {law} needs a scale above zero.")
            for other in entry.uncertainty.correlations:
                if observations[other].law.name != "Normal":
                    problem = f"only normal noises can be correlated, and {show(other)} has a law."
                    raise nodes[name]["correlation"].error(problem)
        return observations

    def _declare(self, name: str, node: Node) -> None:
        if not re.fullmatch(NAME, name):
            hint = ' To read such a column, add column = "...".' if "inputs" in node.keys else ""
            raise node.error(f"a name is a letter, then letters, digits and '_'.{hint}")
        if name == "t":
            raise node.error("'t' is the time. Choose another name.")
        if name in self.declared:
            raise node.error(f"{show(name)} is already defined ({self.declared[name].place()}).")
        self.declared[name] = node

    def expression(self, node: Node, fixed: str = "") -> Expression:
        """`fixed` names what the expression is, if that may depend only on parameters."""
        expression = node.expression()
        for name, position in expression.names.items():
            if name not in self.declared and name not in ("t", "pi"):
                hint = suggest(name, self.declared, "The file defines")
                if re.search("[²³]", name):
                    hint = " Write a power with '^'."
                problem = f"unknown name {show(name)}.{hint}"
            elif fixed and name in self.varying:
                cause = show(self.varying[name])
                problem = f"{fixed} may depend only on parameters, but this depends on {cause}."
            else:
                continue
            raise node.error(ExpressionError(problem, expression.text, position))
        self.used.update(expression.names)
        return expression

    def _read_definitions(self) -> dict[str, Expression]:
        """The definitions, sorted so that each uses only those before it."""
        expressions = self.root["expressions"].entries(limits.DEFINITIONS)
        definitions = {name: self.expression(node) for name, node in expressions.items()}
        for name, node in self.root["reactions"].entries(limits.DEFINITIONS).items():
            definitions[name] = self._reaction(name, node)
        graph = {name: [n for n in e.names if n in definitions] for name, e in definitions.items()}
        try:
            return {n: definitions[n] for n in graphlib.TopologicalSorter(graph).static_order()}
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            problem = f"this is defined in terms of itself: {' uses '.join(cycle[:20])}."
            raise self.declared[cycle[0]].error(problem) from None

    def _reaction(self, name: str, node: Node) -> Expression:
        node.allow("equation", "k", "k_reverse")
        text = node["equation"].text()
        with node["equation"].blamed():
            equation = parse_equation(text, self.species)
        rate = mass_action(self.expression(node["k"]), equation.reactants)
        if equation.reversible:
            back = mass_action(self.expression(node["k_reverse"]), equation.products)
            rate = rate.combine("-", back)
        elif node["k_reverse"].given:
            raise node["k_reverse"].error("the equation goes one way. Write its arrow as '<->'.")
        for state, change in equation.changes().items():
            self.reaction_terms.setdefault(state, []).append((name, change))
        return rate

    def _drift(self, name: str, node: Node) -> Expression:
        drift = self.expression(node) if node.given else None
        for rate, change in self.reaction_terms.get(name, ()):
            term = rate if abs(change) == 1 else f"{abs(change):.15g}*{rate}"
            if drift is None:
                drift = parse(term if change > 0 else f"-{term}")
            else:
                drift = drift.combine("+" if change > 0 else "-", parse(term))
        return drift or parse("0")

    def _state(self, name: str, node: Node) -> State:
        node.allow("drift", "diffusion", "step", "step_sd", "mean", "bounds", *_SHARED_KEYS)
        own, shared = None, {}
        if isinstance(node["diffusion"].value, dict):
            noises = node["diffusion"].entries(limits.STATES)
            shared = {noise: self.expression(entry) for noise, entry in noises.items()}
        elif node["diffusion"].given:
            own = self.expression(node["diffusion"])
        needs_mean = node["mean"].given or not _is_unknown(node)
        mean = self.expression(node["mean"], fixed="the prior") if needs_mean else parse("0")
        return State(
            drift=self._drift(name, node["drift"]),
            diffusion=None if own is None or own.constant == 0 else own,
            shared_diffusion=shared,
            mean=mean,
            uncertainty=self._uncertainty(node, self.root["states"], fixed="the prior"),
            angle=node["angle"].flag(),
            bounds=node["bounds"].interval() if node["bounds"].given else None,
            unit=node["unit"].text(""),
        )

    def _uncertainty(self, node: Node, table: Node, fixed: str) -> Uncertainty:
        is_variance = node["variance"].given
        if is_variance == node["sd"].given:
            raise node.error("give either sd or variance. For an exact value, write sd = 0.")
        entry = node["variance" if is_variance else "sd"]
        is_unknown = _is_unknown(node) and table.keys == ("states",)
        size = Expression("inf", (math.inf,), {}) if is_unknown else self.expression(entry, fixed)
        if (size.constant or 0) < 0:
            raise entry.expected("zero or more")
        name, correlations = node.keys[-1], {}
        for other, entry in node["correlation"].entries(limits.STATES).items():
            if other == name or other not in table.value:
                hint = suggest(other, [key for key in table.value if key != name])
                raise entry.error(f"expected another entry of [{table.keys[0]}].{hint}")
            if is_unknown or _is_unknown(table[other]):
                raise entry.error("a state that is unknown at the start has no correlation.")
            if table[other]["correlation"][name].given:
                raise entry.error(f"{show(other)} gives this correlation too. Give it once.")
            correlations[other] = self.expression(entry, fixed)
            if abs(correlations[other].constant or 0) > 1:
                raise entry.expected("a correlation between -1 and 1")
        return Uncertainty(size, is_variance, correlations)


def _is_unknown(state: Node) -> bool:
    """Whether its prior has an infinite variance, written with or without quotes."""
    return any(state[key].value in (math.inf, "inf") for key in ("sd", "variance"))
