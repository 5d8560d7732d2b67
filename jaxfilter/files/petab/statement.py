"""What a problem's files state, checked, and in one form for both versions.

In its formulas a model's quantity has the model's name for it, and a parameter of the table has
either its value or, if it is estimated, the name `estimated(id)`.
"""

import dataclasses
import math
import re
from collections.abc import Container
from typing import NamedTuple

from jaxfilter.files import limits
from jaxfilter.files.errors import FileError, located, show, suggest
from jaxfilter.files.petab.parameters import Parameter, read_parameters
from jaxfilter.files.petab.syntax import parse
from jaxfilter.files.petab.tables import Files, Row, open_files
from jaxfilter.files.sbml.formula import TIME, Formula, names_in, substituted
from jaxfilter.files.sbml.network import Network, resolved
from jaxfilter.files.sbml.reader import parse_network
from jaxfilter.files.text import read_text
from jaxfilter.files.writing import PathLike

_LOGARITHMS = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
_DISTRIBUTIONS = [f"{log}{law}" for log in ("", "log-", "log10-") for law in ("normal", "laplace")]
_USES = ("observable", "noise")


def estimated(name: str) -> str:
    return f"estimated({name})"


class Observable(NamedTuple):
    """`log_base` is the natural logarithm of the base of its transformation, or 0 for none."""

    value: Formula
    noise: Formula
    placeholders: tuple[list[str], ...]  # of the value, and of the noise
    log_base: float
    is_laplace: bool


class Period(NamedTuple):
    """A period that starts at minus infinity lasts until a steady state."""

    start: float
    changes: dict[str, Formula]


class Measurement(NamedTuple):
    observable: str
    experiment: str
    time: float
    value: float
    overrides: tuple[tuple[str, Formula], ...]


@dataclasses.dataclass(frozen=True)
class Statement:
    """`given` has the model's quantities whose values the parameter table gives."""

    files: Files
    network: Network
    parameters: dict[str, Parameter]
    given: dict[str, Formula]
    observables: dict[str, Observable]
    experiments: dict[str, list[Period]]
    measurements: list[Measurement]

    @property
    def plain_names(self) -> dict[str, Formula]:
        """The table's own name for each estimated parameter in the formulas."""
        return {estimated(name): name for name in self.parameters}


def read_statement(path: PathLike) -> Statement:
    files = open_files(path)
    network = parse_network(read_text(files.model, limits.SBML_FILE_BYTES), str(files.model))
    parameters = read_parameters(files)
    own = _observables_own(files) - {*network.initial, *network.rules, *parameters}
    initial = network.initial | dict.fromkeys(sorted(own))
    return stated(files, dataclasses.replace(network, initial=initial), parameters)


def _observables_own(files: Files) -> set[str]:
    """The conditions' targets that observables use. The model need not know them."""
    targets = {
        name
        for row in files.tables["condition"]
        for name in (row.cells if files.version == 1 else [row.text("targetId")])
    }
    columns = ("observableFormula", "noiseFormula")
    rows = files.rows("observable", "observableId", *columns)
    used = {name for row in rows for column in columns for name in names_in(row.formula(column))}
    aliases = {
        row.text("petabEntityId") for row in files.tables["mapping"] if row.text("modelEntityId")
    }
    return (targets & used) - aliases


def stated(files: Files, network: Network, parameters: dict[str, Parameter]) -> Statement:
    """What the tables state about this network, with these parameters."""
    return _Reader(files, network, parameters).statement()


class _Reader:
    def __init__(self, files: Files, network: Network, parameters: dict[str, Parameter]) -> None:
        self.files, self.network, self.parameters = files, network, parameters
        self.entities = {name: name for name in (*network.initial, *network.rules)}
        for row in files.rows("mapping", "petabEntityId"):
            alias, own = row.name("petabEntityId"), row.text("modelEntityId")
            if own and own not in self.entities:
                raise row.error("modelEntityId", _unknown(own, self.entities, "in the model"))
            if own and self.entities.setdefault(alias, own) != own:
                raise row.error("petabEntityId", f"{show(alias)} names something else already.")
        self.values: dict[str, Formula] = {
            name: estimated(name) if parameter.estimated else parameter.nominal
            for name, parameter in self.parameters.items()
        }
        self.given = {self.entities[n]: f for n, f in self.values.items() if n in self.entities}
        for name in self.given:
            if name in network.rules or name in network.species:
                kind = "a species" if name in network.species else "set by a rule"
                raise FileError(f"{files.path}: the parameter table lists {show(name)}, {kind}.")
        self.meanings: dict[str, Formula] = {"time": TIME} | self.values | self.entities

    def statement(self) -> Statement:
        observables = self._observables()
        conditions = self._conditions_1() if self.files.version == 1 else self._conditions_2()
        courses = {} if self.files.version == 1 else self._experiments(conditions)
        experiments, measurements = {}, []
        for row in self.files.rows("measurement", "observableId", "measurement", "time"):
            name, periods = self._experiment_of(row, conditions, courses)
            experiments[name] = periods
            measurements.append(self._measurement(row, observables, name, periods))
        if not measurements:
            raise FileError(f"{self.files.path}: the problem has no measurements.")
        parts = (self.parameters, self.given, observables, experiments, measurements)
        return Statement(self.files, self.network, *parts)

    def _meant(self, formula: Formula, own: Container[str] = (), table: bool = False) -> Formula:
        """With `table`, a name that both the model and the parameter table have is the table's."""
        names = [name for name in sorted(names_in(formula)) if name not in own]
        for name in names:
            if name not in self.meanings:
                raise FileError(
                    _unknown(name, self.meanings, "in the model or the parameter table")
                )
        first = self.values if table else {}
        return substituted(formula, {name: first.get(name, self.meanings[name]) for name in names})

    def _observables(self) -> dict[str, Observable]:
        rows: dict[str, Row] = {}
        for row in self.files.tables["observable"]:
            if rows.setdefault(name := row.name("observableId"), row).cells != row.cells:
                raise row.error("observableId", f"{show(name)} is listed twice.")
        # An observable may use others. A quantity of the same name comes first.
        usable = rows.keys() - self.meanings.keys()
        placeholders = {name: self._placeholders(name, row) for name, row in rows.items()}

        def formula(name: str, column: str) -> Formula:
            parsed = rows[name].formula(column)
            with rows[name].blamed(column):
                return self._meant(parsed, usable.union(*placeholders[name]))

        values = {name: formula(name, "observableFormula") for name in rows}
        with located(str(self.files.path)):
            others = resolved({name: values[name] for name in usable})
        observables = {}
        for name, row in rows.items():
            value = substituted(values[name], others)
            noise = substituted(formula(name, "noiseFormula"), others)
            foreign = {p for other in rows for some in placeholders[other] for p in some}
            foreign -= {*self.meanings, *(p for some in placeholders[name] for p in some)}
            for used in sorted((names_in(value) | names_in(noise)) & foreign):
                raise row.error("observableId", f"it needs {show(used)}, another's placeholder.")
            log, _, law = row.choice("noiseDistribution", _DISTRIBUTIONS, "normal").rpartition("-")
            log = row.choice(
                "observableTransformation", [log] if log else _LOGARITHMS, log or "lin"
            )
            kind = _LOGARITHMS[log], law == "laplace"
            observables[name] = Observable(value, noise, placeholders[name], *kind)
        return observables

    def _placeholders(self, name: str, row: Row) -> tuple[list[str], ...]:
        if self.files.version > 1:
            return tuple(row.items(f"{use}Placeholders") for use in _USES)
        used = names_in(row.formula("observableFormula")) | names_in(row.formula("noiseFormula"))
        lists = []
        for use in _USES:
            count = sum(bool(re.fullmatch(rf"{use}Parameter\d+_{name}", n)) for n in used)
            lists.append([f"{use}Parameter{k + 1}_{name}" for k in range(count)])
            for missing in sorted(set(lists[-1]) - used):
                raise row.error(f"{use}Formula", f"the placeholders skip {show(missing)}.")
        return tuple(lists)

    def _target(self, row: Row, column: str, name: str) -> str:
        if name not in self.entities:
            raise row.error(column, _unknown(name, self.entities, "in the model"))
        if (target := self.entities[name]) not in self.network.initial:
            raise row.error(column, f"{show(name)} is set by a rule, so no condition can set it.")
        if target in self.given and target not in self.network.drifts:
            raise row.error(column, f"{show(name)} is in the parameter table too.")
        return target

    def _value(self, row: Row, column: str) -> Formula:
        parsed = row.formula(column)
        with row.blamed(column):
            return self._meant(parsed, table=self.files.version == 1)

    def _conditions_1(self) -> dict[str, dict[str, Formula]]:
        conditions: dict[str, dict[str, Formula]] = {}
        for row in self.files.rows("condition", "conditionId"):
            columns = [c for c in row.cells if c not in ("conditionId", "conditionName")]
            changes = {self._target(row, c, c): self._value(row, c) for c in columns if row.text(c)}
            with row.blamed("conditionId"):
                # A value may name another column, and then means that column's value.
                changes = resolved({name: f for name, f in changes.items() if f != name})
                if conditions.setdefault(name := row.text("conditionId"), changes) != changes:
                    raise FileError(f"{show(name)} is listed twice, in different ways.")
        return conditions

    def _conditions_2(self) -> dict[str, dict[str, Formula]]:
        conditions: dict[str, dict[str, Formula]] = {}
        for row in self.files.rows("condition", "conditionId", "targetId", "targetValue"):
            changes = conditions.setdefault(row.name("conditionId"), {})
            if (target := self._target(row, "targetId", row.text("targetId"))) in changes:
                raise row.error("targetId", f"the condition sets {show(target)} twice.")
            changes[target] = self._value(row, "targetValue")
        return conditions

    def _experiments(self, conditions: dict[str, dict[str, Formula]]) -> dict[str, list[Period]]:
        periods: dict[str, dict[float, dict[str, Formula]]] = {"": {0.0: {}}}
        for row in self.files.rows("experiment", "experimentId", "time", "conditionId"):
            if (start := row.number("time")) == math.inf:
                raise row.error("time", "a period cannot start at inf.")
            changes = periods.setdefault(row.name("experimentId"), {}).setdefault(start, {})
            new = _condition(row, "conditionId", conditions) if row.text("conditionId") else {}
            for target in sorted(changes.keys() & new.keys()):
                raise row.error("conditionId", f"two conditions set {show(target)} at one time.")
            changes |= new
        for own in periods.values():
            if list(own) == [-math.inf]:
                own[0.0] = {}
        return {name: [Period(t, own[t]) for t in sorted(own)] for name, own in periods.items()}

    def _experiment_of(self, row: Row, conditions: dict, courses: dict) -> tuple[str, list[Period]]:
        if self.files.version > 1:
            if row.text("modelId") not in ("", self.files.model_id):
                raise row.error("modelId", f"there is no model {show(row.text('modelId'))}.")
            if (name := row.text("experimentId")) not in courses:
                raise row.error("experimentId", _unknown(name, courses, "in the experiment table"))
            return name or "(model)", courses[name]
        name = row.text("simulationConditionId")
        periods = [Period(0.0, _condition(row, "simulationConditionId", conditions))]
        if not (before := row.text("preequilibrationConditionId")):
            return name, periods
        first = Period(-math.inf, _condition(row, "preequilibrationConditionId", conditions))
        return f"{before}:{name}", [first, *periods]

    def _measurement(
        self, row: Row, observables: dict[str, Observable], experiment: str, periods: list[Period]
    ) -> Measurement:
        if (name := row.text("observableId")) not in observables:
            raise row.error("observableId", _unknown(name, observables, "in the observable table"))
        time, value = row.number("time"), row.number("measurement")
        if time < (start := next(p.start for p in periods if p.start > -math.inf)):
            raise row.error("time", f"{time:g} is before the experiment starts, at {start:g}.")
        if not math.isfinite(value) or (observables[name].log_base and value <= 0):
            raise row.error("measurement", f"{show(name)} cannot take the value {value:g}.")
        overrides = []
        for use, names in zip(_USES, observables[name].placeholders, strict=True):
            column = f"{use}Parameters"
            items = row.items(column)
            with row.blamed(column):
                if len(items) != len(names):
                    raise FileError(f"{show(name)} needs {len(names)} value(s), not {len(items)}.")
                overrides += zip(names, [self._meant(parse(item)) for item in items], strict=True)
        return Measurement(name, experiment, time, value, tuple(overrides))


def _condition(row: Row, column: str, conditions: dict[str, dict[str, Formula]]) -> dict:
    if (name := row.text(column)) not in conditions:
        raise row.error(column, _unknown(name, conditions, "in the condition table"))
    return conditions[name]


def _unknown(name: str, known: dict, where: str) -> str:
    return f"{show(name)} is not {where}.{suggest(name, known)}"
