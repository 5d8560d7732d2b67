"""A reaction network with its rules and events, as formulas."""

import dataclasses
import functools
import graphlib
from collections.abc import Container, Iterable, Mapping

from jaxfilter.files.errors import FileError, listing, show
from jaxfilter.files.sbml.formula import TIME, Formula, apply, names_in, substituted


@dataclasses.dataclass(frozen=True)
class Reaction:
    """`changes` says by how much each state changes for a unit of the reaction's extent."""

    rate: Formula
    changes: dict[str, Formula]
    reversible: bool


@dataclasses.dataclass(frozen=True)
class Trigger:
    """An SBML event, which happens when `condition` turns true.

    Attributes:
        values: What it assigns, by quantity.
        updates: The new value of each state that changes, in terms of `assigned(quantity)`.
        initially: What the condition counts as just before the start.
        persistent: Whether it still happens if an event before it makes the condition false.
        values_at_trigger: Whether `values` are taken before other events of the same instant.
    """

    name: str
    condition: Formula
    values: dict[str, Formula]
    updates: dict[str, Formula]
    priority: Formula
    initially: bool
    persistent: bool
    values_at_trigger: bool


def assigned(name: str) -> str:
    """The name, in a `Trigger`'s updates, of the value that it assigns to a quantity."""
    return f"assigned({name})"


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Each quantity is a state, is defined by a rule, or else is constant.

    Attributes:
        initial: The initial value of each state and constant; None if the file gives none.
        rules: The quantities that are functions of others, among them the reactions' rates.
        drifts: The rate of change of each state.
        species: The names of all species.
        amounts: For a concentration in a compartment that swells or shrinks, the state that holds
            its amount, and the compartment. The concentration has a rule, and an initial value.
        noises: For each Wiener process, its factor in the equation of each state that it drives.
    """

    name: str
    initial: dict[str, Formula | None]
    rules: dict[str, Formula]
    drifts: dict[str, Formula]
    reactions: dict[str, Reaction]
    triggers: tuple[Trigger, ...]
    species: tuple[str, ...]
    amounts: dict[str, tuple[str, str]]
    noises: tuple[dict[str, Formula], ...] = ()

    @property
    def constants(self) -> list[str]:
        return [name for name in self.initial if name not in self.drifts and name not in self.rules]

    @functools.cached_property
    def dynamic_names(self) -> frozenset[str]:
        """The states and constants that the drifts, the noises and the events read."""
        formulas = [*self.drifts.values(), *(f for noise in self.noises for f in noise.values())]
        for e in self.triggers:
            formulas += [e.condition, e.priority, *e.values.values(), *e.updates.values()]
        return frozenset().union(*(names_in(self.written_out(f)) for f in formulas))

    def new_name(self, name: str) -> str:
        """`name`, lengthened if a quantity has it."""
        return self.new_name(name + "_") if name in self.initial or name in self.rules else name

    def with_states(self, names: Iterable[str]) -> "Network":
        """The network with these constants as states that stand still."""
        drifts = dict.fromkeys(names, 0.0) | self.drifts
        ordered = {name: drifts[name] for name in self.initial if name in drifts}
        return dataclasses.replace(self, drifts=ordered)

    def written_out(self, formula: Formula) -> Formula:
        """The formula in terms of states, constants and time alone."""
        return substituted(formula, self._written_rules)

    @functools.cached_property
    def _written_rules(self) -> dict[str, Formula]:
        return resolved(self.rules)

    def at_start(
        self, given: Mapping[str, Formula], time: float, keep: Container[str] = ()
    ) -> dict[str, Formula]:
        """The initial value of every quantity, with `given` in place of the file's.

        A quantity that has no value, or is in `keep`, is left standing as its own name.
        """
        known = {n: f for n, f in self.initial.items() if f is not None and n not in keep}
        rules = {name: rule for name, rule in self.rules.items() if name not in self.amounts}
        standing: dict[str, Formula] = {name: name for name in self.initial}
        return standing | resolved(rules | known | dict(given) | {TIME: time})

    def check_start(self, start: Mapping[str, Formula]) -> None:
        """Refuse initial values that lack one which the dynamics need."""
        self.check_valued(
            start[name] for name in {*self.drifts, *self.dynamic_names} & start.keys()
        )

    def check_valued(self, formulas: Iterable[Formula], allowed: Container[str] = ()) -> None:
        """Refuse worked-out formulas in which a quantity still stands, for want of a value."""
        for name in sorted(self.initial.keys() & set().union(*map(names_in, formulas))):
            if name not in allowed:
                raise FileError(f"{show(name)} is needed, but has no value.")

    def state_values(self, values: Mapping[str, Formula]) -> dict[str, Formula]:
        """New values of the states, if quantities take `values` and concentrations are kept."""
        states = {name: value for name, value in values.items() if name in self.drifts}
        for species, (state, compartment) in self.amounts.items():
            size = self.written_out(compartment)
            if species in values or names_in(size) & values.keys():
                concentration = values.get(species, self.written_out(species))
                states[state] = apply("times", concentration, substituted(size, values))
        return states


def resolved(definitions: Mapping[str, Formula]) -> dict[str, Formula]:
    """Each definition with the others written into it."""
    needs = {name: names_in(formula) & definitions.keys() for name, formula in definitions.items()}
    values: dict[str, Formula] = {}
    try:
        for name in graphlib.TopologicalSorter(needs).static_order():
            values[name] = substituted(definitions[name], values)
    except graphlib.CycleError as error:
        raise FileError(f"{listing(error.args[1][1:])} are defined in a circle.") from None
    return values
