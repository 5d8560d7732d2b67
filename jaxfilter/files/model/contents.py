"""All that a model file says, checked."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from jaxfilter import __version__
from jaxfilter.files import limits
from jaxfilter.files.errors import show
from jaxfilter.files.model.document import Node, parse_document
from jaxfilter.files.model.equations import EquationReader, Observation, State
from jaxfilter.files.model.expression import Expression
from jaxfilter.files.model.jumps import Change, Event, read_events, read_step
from jaxfilter.files.model.modes import Mode, named_parameters, read_modes
from jaxfilter.files.model.uncertainty import UNCERTAINTY, ParameterErrors, read_errors
from jaxfilter.files.options import FILE_KEYS, ReadOptions

# Files of every released format keep their meaning; tests/stored holds one of each.
FORMAT = 2
_TABLES = ("time", "data", "inputs", "states", "expressions", "reactions", "events", "observations")

Constraint = Literal["positive", "real"] | tuple[float, float]


@dataclass(frozen=True)
class Input:
    column: str
    hold: str = "zero"
    default: float | None = None
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Contents:
    """The entries of each table are by name, in the file's order."""

    name: str
    description: str
    params: dict[str, float]
    param_units: dict[str, str]
    fit: dict[str, Constraint]
    states: dict[str, State]
    inputs: dict[str, Input]
    observations: dict[str, Observation]
    definitions: dict[str, Expression]  # named expressions and reaction rates
    step: Change | None  # of a discrete model
    events: dict[str, Event]
    options: ReadOptions
    errors: ParameterErrors | None  # those of a saved fit
    text: str
    unused: list[str]  # the places of fitted parameters that no equation uses
    modes: dict[str, Mode] = field(default_factory=dict)


def parse_contents(text: str, label: str) -> Contents:
    """`label` names the file in messages."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    root = parse_document(text, label)
    version = root["format"]
    # Before all else, since a newer format may have keys that would look like mistakes.
    if version.given and (number := version.number(f"format = {FORMAT}")) not in (1, FORMAT):
        remedy = " The file is of a newer release: upgrade jaxfilter." if number > FORMAT else ""
        known = f"jaxfilter {__version__} reads formats 1 and {FORMAT}"
        raise version.error(f"{known}, not {show(version.value)}.{remedy}")
    root.allow("format", "name", "description", *_TABLES, "parameters", "modes", UNCERTAINTY)
    if not version.given:
        raise version.expected(f"format = {FORMAT} on the first line")
    equations = EquationReader(root)
    parameters = root["parameters"].entries(limits.DEFINITIONS)
    entries = {name: _parameter(node) for name, node in parameters.items()}
    fit: dict[str, Constraint] = {name: rule for name, (_, rule, _) in entries.items() if rule}
    step, modes = read_step(equations), read_modes(root["modes"], entries)
    unnamed = [name for name in fit if name not in named_parameters(modes)]
    return Contents(
        name=root["name"].text(Path(label).stem),
        description=root["description"].text(""),
        params={name: value for name, (value, _, _) in entries.items()},
        param_units={name: unit for name, (_, _, unit) in entries.items()},
        fit=fit,
        states=equations.states(),
        inputs={name: _input(node) for name, node in root["inputs"].entries(limits.STATES).items()},
        observations=equations.observations(),
        definitions=equations.definitions,
        step=step,
        events=read_events(equations, is_discrete=step is not None),
        options=_options(root),
        errors=read_errors(root[UNCERTAINTY], entries),
        text=text,
        unused=[parameters[name].place() for name in unnamed if name not in equations.used],
        modes=modes,
    )


def _parameter(node: Node) -> tuple[float, Constraint | None, str]:
    """A parameter's value, the constraint under which it is fitted, and its unit."""
    if not isinstance(node.value, dict):
        return node.number("a finite number (a formula goes under [expressions])"), None, ""
    node.allow("value", "fit", "unit")
    value, fit, constraint = node["value"].number(), node["fit"], None
    if isinstance(fit.value, list):
        low, high = constraint = fit.interval()
        if not low <= value <= high:
            raise node["value"].expected(f"a value from {low:g} to {high:g}, as `fit` says")
    elif isinstance(fit.value, str):
        constraint = "real" if fit.choice(("positive", "real")) == "real" else "positive"
        if constraint == "positive" and value <= 0:
            raise node["value"].expected("a positive value, as `fit` says")
    elif fit.given:
        raise fit.expected('"positive", "real" or [low, high]')
    return value, constraint, node["unit"].text("")


def _input(node: Node) -> Input:
    node.allow("hold", "column", "default", "unit")
    return Input(
        column=node["column"].text(node.keys[-1]),
        hold=node["hold"].choice(("zero", "linear")) if node["hold"].given else "zero",
        default=node["default"].number() if node["default"].given else None,
        unit=node["unit"].text(""),
    )


def _options(root: Node) -> ReadOptions:
    options = ReadOptions()
    for table in ("time", "data"):
        root[table].allow(*(key for home, key in FILE_KEYS.values() if home == table))
    for option, (table, key) in FILE_KEYS.items():
        with root[table][key].blamed():
            options = options.updated(**{option: root[table][key].value})
    return options
