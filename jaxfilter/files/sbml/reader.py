"""Reading SBML, levels 2 and 3, into a `Network`. What has no place there is refused by name."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxfilter.files import limits
from jaxfilter.files.errors import FileError, FileWarning, located, show, suggest
from jaxfilter.files.sbml.comparisons import Comparisons
from jaxfilter.files.sbml.formula import (
    TIME,
    Formula,
    apply,
    as_condition,
    as_number,
    names_in,
    substituted,
)
from jaxfilter.files.sbml.library import open_document
from jaxfilter.files.sbml.mathml import MathReader, rate_of
from jaxfilter.files.sbml.network import Network, Reaction, Trigger, assigned, resolved


def parse_network(text: str, label: str) -> Network:
    """`label` names the file in messages."""
    with located(label):
        document = open_document(text)  # It owns the model, which dies with it.
        model = document.getModel()
        if model.getNumConstraints():
            message = f"{label}: its constraints change no equation, and are not checked."
            warnings.warn(message, FileWarning, stacklevel=3)
        return _Reader(model).network(model.getName() or model.getId() or Path(label).stem)


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model, self.math = model, MathReader(model)
        self.species = {entry.getId(): entry for entry in model.getListOfSpecies()}
        self.initial: dict[str, Formula | None] = {}
        self.rules: dict[str, Formula] = {}
        self.rate_rules: dict[str, Formula] = {}
        self.drifts: dict[str, Formula] = {}
        self.flows: dict[str, list[Formula]] = {}  # the reactions' terms in each state's amount
        self.amounts: dict[str, tuple[str, str]] = {}
        self.uses: dict[str, str] = {}  # the first place in which each name is used
        # The species whose name stands for a concentration, with their compartments.
        self.concentrations: dict[str, str] = {}

    def network(self, name: str) -> Network:
        self._quantities()
        self._rules()
        self._amounts()
        reactions = {r.getId(): self._reaction(r) for r in self.model.getListOfReactions()}
        self._drifts()
        events = self.model.getListOfEvents()
        written = resolved(self.rules)
        triggers = [self._trigger(event, written) for event in events]
        self._rates_of_change()
        for used, place in self.uses.items():
            if not (used in self.initial or used in self.rules or used == TIME):
                hint = suggest(used, [*self.initial, *self.rules])
                raise FileError(f"{place}: {show(used)} is not defined.{hint}")
        for trigger in triggers:
            self.drifts = dict.fromkeys(trigger.updates, 0.0) | self.drifts
        for species, entry in self.species.items():
            if not (entry.getConstant() or entry.getBoundaryCondition() or species in self.rules):
                self.drifts.setdefault(species, 0.0)
        if len(self.drifts) > limits.STATES:
            raise FileError(f"it has {len(self.drifts):,} states; the limit is {limits.STATES:,}.")
        drifts = {state: self.drifts[state] for state in self.initial if state in self.drifts}
        parts = (reactions, tuple(triggers), tuple(self.species), self.amounts)
        network = Network(name, self.initial, self.rules, drifts, *parts)
        written_out = [replace(e, condition=network.written_out(e.condition)) for e in triggers]
        Comparisons(written_out, drifts)  # It refuses the triggers that cannot be located.
        return network

    def _formula(self, element: Any, place: str, local: dict[str, str] | None = None) -> Formula:
        with located(place):
            formula = as_number(self.math(None if element is None else element.getMath(), local))
        for name in sorted(names_in(formula)):
            self.uses.setdefault(name, place)
        return formula

    def _declare(self, name: str, value: Formula | None) -> None:
        if name in self.initial:
            raise FileError(f"{show(name)} is defined twice.")
        self.initial[name] = None if isinstance(value, float) and math.isnan(value) else value

    def _quantities(self) -> None:
        for name, species in self.species.items():
            compartment = self.model.getCompartment(home := species.getCompartment())
            if compartment is None:
                raise FileError(f"the compartment {show(home)} of {show(name)} is not defined.")
            is_point = compartment.getSpatialDimensionsAsDouble() == 0
            if not (is_amount := species.getHasOnlySubstanceUnits() or is_point):
                self.concentrations[name] = home
            value = None
            if species.isSetInitialAmount():
                value = apply("divide", species.getInitialAmount(), 1.0 if is_amount else home)
            elif species.isSetInitialConcentration():
                value = apply(
                    "times", species.getInitialConcentration(), home if is_amount else 1.0
                )
            self._declare(name, value)
        for entry in self.model.getListOfCompartments():
            self._declare(entry.getId(), entry.getSize() if entry.isSetSize() else 1.0)
        for entry in self.model.getListOfParameters():
            self._declare(entry.getId(), entry.getValue() if entry.isSetValue() else None)
        for reaction in self.model.getListOfReactions():
            for _, reference in _references(reaction):
                if self._is_named(reference):
                    self._declare(reference.getId(), _stoichiometry(reference))

    def _is_named(self, reference: Any) -> bool:
        """Whether a stoichiometry is a quantity of its own, which level 3 allows."""
        return self.model.getLevel() > 2 and reference.isSetId()

    def _target(self, name: str, place: str) -> str:
        if name not in self.initial or (name in self.rules and name not in self.amounts):
            cause = "has an assignment rule" if name in self.rules else "is not defined"
            raise FileError(f"{place}: {show(name)} {cause}.")
        return name

    def _rules(self) -> None:
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic():
                raise FileError(f"line {rule.getLine()}: algebraic rules are not supported.")
            place = f"the rule for {show(rule.getVariable())}"
            if self._target(name := rule.getVariable(), place) in self.rate_rules:
                raise FileError(f"{show(name)} has two rules.")
            (self.rate_rules if rule.isRate() else self.rules)[name] = self._formula(rule, place)
        for entry in self.model.getListOfInitialAssignments():
            place = f"the initial assignment to {show(entry.getSymbol())}"
            self.initial[self._target(entry.getSymbol(), place)] = self._formula(entry, place)
        for name in self.rules:
            del self.initial[name]

    def _amounts(self) -> None:
        """Where a compartment follows a rule, the states are amounts: they need no dilution."""
        ruled = self.rules.keys() | self.rate_rules.keys()
        events = self.model.getListOfEvents()
        jumping = {a.getVariable() for event in events for a in event.getListOfEventAssignments()}
        # A rule in constants alone leaves the size constant.
        moving = {TIME, *self.species, *self.rate_rules, *jumping}
        written = resolved(self.rules)
        for name, home in self.concentrations.items():
            causes = names_in(written.get(home, home))
            if name in ruled or home not in ruled:
                continue
            if causes & moving or not causes <= self.initial.keys():
                state = f"{name}_amount"
                while state in self.initial or state in self.rules or self.model.getReaction(state):
                    state += "_"
                self.amounts[name] = state, home
                self.initial[state] = apply("times", name, home)
                self.rules[name] = apply("divide", state, home)
                self.drifts[state] = 0.0

    def _reaction(self, reaction: Any) -> Reaction:
        name, law = reaction.getId(), reaction.getKineticLaw()
        place = f"the reaction {show(name)}"
        if reaction.isSetFast() and reaction.getFast():
            raise FileError(f"{place}: fast reactions are not supported.")
        if law is None:
            raise FileError(f"{place} has no kinetic law.")
        if name in self.initial or name in self.rules:
            raise FileError(f"{show(name)} is defined twice.")
        local = {}
        for entry in map(law.getParameter, range(law.getNumParameters())):
            local[entry.getId()] = own = f"{name}.{entry.getId()}"
            self._declare(own, entry.getValue() if entry.isSetValue() else None)
        self.rules[name] = self._formula(law, place, local)
        counts: dict[str, Formula] = {}
        for sign, reference in _references(reaction):
            if (species := reference.getSpecies()) not in self.species:
                raise FileError(f"{place}: the species {show(species)} is not defined.")
            count = reference.getId() if self._is_named(reference) else _stoichiometry(reference)
            if reference.isSetStoichiometryMath():
                count = self._formula(reference.getStoichiometryMath(), place)
            count = count if sign > 0 else apply("negate", count)
            counts[species] = apply("plus", counts.get(species, 0.0), count)
        changes = {}
        for species, count in counts.items():
            entry = self.species[species]
            if entry.getBoundaryCondition() or entry.getConstant():
                continue
            if species in self.rate_rules or (
                species in self.rules and species not in self.amounts
            ):
                raise FileError(f"{place} changes {show(species)}, which has a rule too.")
            if factor := entry.getConversionFactor() or self.model.getConversionFactor():
                self.uses.setdefault(factor, f"the conversion factor of {show(species)}")
                count = apply("times", count, factor)
            state = self.amounts[species][0] if species in self.amounts else species
            changes[state] = apply("divide", count, self.concentrations.get(state, 1.0))
            self.flows.setdefault(state, []).append(_term(count, name))
        return Reaction(name, changes, reaction.getReversible())

    def _drifts(self) -> None:
        for state, terms in self.flows.items():
            size = self.concentrations.get(state, 1.0)
            self.drifts[state] = apply("divide", apply("plus", *terms), size)
        self.drifts |= self.rate_rules

    def _rates_of_change(self) -> None:
        for name in [*self.initial, *self.rules]:
            if rate_of(name) in self.uses:
                if name in self.rules:
                    raise FileError(f"rateOf is not supported for {show(name)}, which is derived.")
                self.rules[rate_of(name)] = self.drifts.get(name, 0.0)

    def _trigger(self, event: Any, rules: dict[str, Formula]) -> Trigger:
        place, trigger = _place(event), event.getTrigger()
        values = {
            self._target(entry.getVariable(), place): self._formula(entry, place)
            for entry in event.getListOfEventAssignments()
        }
        if event.isSetDelay() and self._formula(event.getDelay(), place) != 0.0:
            raise FileError(f"{place}: an event's delay is not supported.")
        condition = as_condition(self._formula(trigger, place))
        updates: dict[str, Formula] = {}
        for name in values:
            state, size = self.amounts.get(name, (name, 1.0))
            updates[state] = apply("times", assigned(name), size)
        # An event that resizes a compartment keeps the amounts in it.
        direct = dict(updates)
        for name, home in self.concentrations.items():
            if name not in self.rules and names_in(size := rules.get(home, home)) & direct.keys():
                ratio = apply("divide", size, substituted(size, direct))
                updates[name] = apply("times", direct.get(name, name), ratio)
        priority = self._formula(event.getPriority(), place) if event.isSetPriority() else -math.inf
        settings = trigger.getInitialValue(), trigger.getPersistent()
        at_trigger = event.getUseValuesFromTriggerTime()
        return Trigger(place, condition, values, updates, priority, *settings, at_trigger)


def _place(event: Any) -> str:
    name = show(event.getId()) if event.isSetId() else f"on line {event.getLine()}"
    return f"the event {name}"


def _term(count: Formula, rate: Formula) -> Formula:
    if isinstance(count, float) and count < 0:
        return apply("negate", apply("times", -count, rate))
    return apply("times", count, rate)


def _references(reaction: Any) -> list[tuple[int, Any]]:
    sides = {-1: reaction.getListOfReactants(), 1: reaction.getListOfProducts()}
    return [(sign, reference) for sign, side in sides.items() for reference in side]


def _stoichiometry(reference: Any) -> float:
    value = reference.getStoichiometry()
    return 1.0 if math.isnan(value) else value / reference.getDenominator()
