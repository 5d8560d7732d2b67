"""Each experiment's values, worked out as formulas in the estimated parameters and the states."""

import bisect
import dataclasses
import math
from typing import NamedTuple

from jaxfilter.files.errors import located
from jaxfilter.files.petab.statement import Measurement, Period, Statement
from jaxfilter.files.sbml.formula import TIME, Formula, apply, names_in, substituted
from jaxfilter.files.sbml.network import Network


class Stage(NamedTuple):
    """A period. `states` has those that are set at its start, in terms of the states before."""

    start: float
    constants: dict[str, Formula]
    states: dict[str, Formula]


class Reading(NamedTuple):
    """A measurement's stage, and its distribution there; for a logarithm, the natural one's."""

    stage: int
    location: Formula
    scale: Formula


@dataclasses.dataclass(frozen=True)
class Plan:
    """`network` is the statement's, with whatever a condition makes a state."""

    network: Network
    stages: dict[str, list[Stage]]
    readings: list[Reading]


def make_plan(statement: Statement) -> Plan:
    with located(str(statement.files.path)):
        network = _with_all_states(statement)
        experiments = statement.experiments.items()
        stages = {name: _stages(statement, network, periods) for name, periods in experiments}
        known: dict[tuple, Reading] = {}
        readings = []
        for row in statement.measurements:
            own = stages[row.experiment]
            index = stage_at(own, row.time)
            if (key := (row.observable, row.experiment, index, row.overrides)) not in known:
                formulas = _distribution(statement, network, row, own[index])
                known[key] = Reading(index, *formulas)
            readings.append(known[key])
    return Plan(network, stages, readings)


def stage_at(stages: list[Stage], time: float) -> int:
    return bisect.bisect_right(stages, time, key=lambda stage: stage.start) - 1


def _with_all_states(statement: Statement) -> Network:
    """A constant that a condition sets from a state is itself a state."""
    network = statement.network
    changes = {
        change
        for periods in statement.experiments.values()
        for period in periods[1:]
        for change in period.changes.items()
    }
    while True:
        states = network.drifts.keys()
        new = {name for name, f in changes if names_in(network.written_out(f)) & states}
        if not (new := new - states - network.amounts.keys()):
            break
        network = network.with_states(new)
    if network.drifts:
        return network
    initial = network.initial | {(name := network.new_name("nothing")): 0.0}
    return dataclasses.replace(network, initial=initial).with_states([name])


def _stages(statement: Statement, network: Network, periods: list[Period]) -> list[Stage]:
    (start, changes), *later = periods
    values = _afresh(statement, network, changes, start if start > -math.inf else 0.0)
    network.check_start(values)
    constants = {name: values[name] for name in network.constants}
    stages = [Stage(start, constants, {name: values[name] for name in network.drifts})]
    for start, changes in later:
        old = stages[-1].constants
        if statement.files.version == 1:
            # Version 1 states each condition in full, but species keep their steady values.
            values = _afresh(statement, network, changes, start)
            new = {name: values[name] for name in old if name not in network.species}
            new |= {name: values[name] for name in changes}
        else:
            new = {name: network.written_out(formula) for name, formula in changes.items()}
        new = {name: formula for name, formula in new.items() if formula != old.get(name)}
        now = old | {TIME: start}
        states = {name: substituted(f, now) for name, f in network.state_values(new).items()}
        constants = old | {name: substituted(f, now) for name, f in new.items() if name in old}
        needed = [constants.get(name, 0.0) for name in network.dynamic_names]
        network.check_valued([*needed, *states.values()], allowed=network.drifts)
        stages.append(Stage(start, constants, states))
    return stages


def _afresh(
    statement: Statement, network: Network, changes: dict[str, Formula], time: float
) -> dict[str, Formula]:
    """The initial values, with the changes made before the model's initial assignments."""
    if any(names_in(f) & {*network.initial, *network.rules, TIME} for f in changes.values()):
        untouched = network.at_start(statement.given, time)
        changes = {name: substituted(formula, untouched) for name, formula in changes.items()}
    return network.at_start(statement.given | changes, time)


def _distribution(
    statement: Statement, network: Network, row: Measurement, stage: Stage
) -> tuple[Formula, Formula]:
    observable = statement.observables[row.observable]
    value, noise = (
        substituted(network.written_out(substituted(f, dict(row.overrides))), stage.constants)
        for f in (observable.value, observable.noise)
    )
    network.check_valued([value, noise], allowed=network.drifts)
    if observable.log_base:
        return apply("ln", value), apply("times", observable.log_base, noise)
    return value, noise
