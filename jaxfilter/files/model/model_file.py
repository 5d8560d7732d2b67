"""Model files: reading one, and writing it back with new parameter values."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import tomlkit

from jaxfilter.files import limits
from jaxfilter.files.errors import FileError, FileWarning, show, suggest
from jaxfilter.files.model.document import Node, parse_document
from jaxfilter.files.model.equations import EquationReader, Observation, State
from jaxfilter.files.model.expression import Expression
from jaxfilter.files.options import FILE_KEYS, ReadOptions
from jaxfilter.files.text import decode, read_bytes
from jaxfilter.files.writing import write_text

if TYPE_CHECKING:
    from jaxfilter.spec import Model

FORMAT = 1
_REMARK = "# Saved by jaxfilter: "
_TABLES = ("time", "data", "inputs", "states", "expressions", "reactions", "observations")

Constraint = Literal["positive", "real"] | tuple[float, float]


@dataclass(frozen=True)
class Input:
    column: str
    hold: str = "zero"
    default: float | None = None
    unit: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class ModelFile:
    """A checked model file, as `load_model` returns it.

    Attributes:
        name: The file's `name`, or else the name of the file itself.
        description: The file's `description`.
        params: The value of each parameter.
        param_units: The unit of each parameter, or "".
        fit: For each parameter to be fitted, "positive", "real" or `(low, high)`.
        states, inputs, observations: The file's entries, by name and in order.
        definitions: Named expressions and reaction rates.
        options: What `[time]` and `[data]` tell `read_data`.
        text: The file's contents.
        path: Where it was read from.
    """

    name: str
    description: str
    params: dict[str, float]
    param_units: dict[str, str]
    fit: dict[str, Constraint]
    states: dict[str, State]
    inputs: dict[str, Input]
    observations: dict[str, Observation]
    definitions: dict[str, Expression]
    options: ReadOptions
    text: str
    path: Path | None

    def __repr__(self) -> str:
        states, observations = list(self.states), list(self.observations)
        return f"ModelFile({self.name!r}, {states=}, {observations=})"

    @cached_property
    def model(self) -> "Model":
        """The `Model` that the file describes."""
        from jaxfilter.files.model.functions import (
            build_model,  # checking a file does not wait for JAX to load
        )

        return build_model(self)

    def save(
        self,
        path: str | os.PathLike[str],
        params: Mapping[str, Any] | None = None,
        *,
        protect: Iterable[str | os.PathLike[str] | None] = (),
        remark: str | None = None,
    ) -> None:
        """Write the file to `path` with new values of `params`, keeping comments and layout.

        The write is atomic, and replaces neither the original nor any path in `protect`.
        A `remark` on where the values come from becomes the first line, in place of an earlier one.
        """
        document: Any = tomlkit.parse(self.text)
        for name, value in (params or {}).items():
            if name not in self.params:
                hint = suggest(name, self.params, "Its parameters are")
                raise FileError(f"{self.name} has no parameter {show(name)}.{hint}")
            if np.ndim(value) or not math.isfinite(value := float(value)):
                raise FileError(f"{show(name)} must be one finite number, but is {show(value)}.")
            if value == self.params[name]:
                continue
            if isinstance(document["parameters"][name], Mapping):
                document["parameters"][name]["value"] = value
            else:
                document["parameters"][name] = value
        text = tomlkit.dumps(document)
        if params or remark:  # an earlier remark spoke of other values
            text = text.partition("\n")[2] if text.startswith(_REMARK) else text
        if remark:
            text = f"{_REMARK}{''.join(c if c.isprintable() else ' ' for c in remark)}\n{text}"
        _read(text, f"{path} (not written)", None)  # never leave a file that would be refused
        write_text(path, text, protect=[self.path, *protect])


def load_model(path: str | os.PathLike[str]) -> ModelFile:
    """Read and check a TOML model file. The result's `.model` is an ordinary `Model`.

    Nothing in the file is run as code. A fault raises `FileError`, a `ValueError`, with its line.
    """
    raw = read_bytes(path, limits.MODEL_FILE_BYTES)
    if (text := decode(raw, str(path))) is None:
        line = raw.decode(errors="replace").split("\ufffd")[0].count("\n") + 1
        raise FileError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.")
    file, unused = _read(text, str(path), Path(path).absolute())
    for node in unused:
        message = f"{node.place()}: no equation uses this parameter, so it cannot be fitted."
        warnings.warn(message, FileWarning, stacklevel=2)
    return file


def template_names() -> list[str]:
    """The ready-made systems that ship as model files."""
    files = (resources.files("jaxfilter.files.model") / "templates").iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def model_template(name: str) -> ModelFile:
    """A ready-made system as a model file, such as "lorenz". Its `.save(path)` gives you a copy."""
    if name not in (names := template_names()):
        raise FileError(f"There is no template {show(name)}.{suggest(name, names, 'There are')}")
    file = resources.files("jaxfilter.files.model") / "templates" / f"{name}.toml"
    return _read(file.read_text(encoding="utf-8"), file.name, None)[0]


def _read(text: str, label: str, path: Path | None) -> tuple[ModelFile, list[Node]]:
    """The model file, and those of its fitted parameters that nothing uses."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    root = parse_document(text, label)
    version = root["format"]
    if version.given and version.number(f"format = {FORMAT}") != FORMAT:
        raise version.error(
            f"this version of jaxfilter reads format {FORMAT}, not {show(version.value)}."
        )
    root.allow("format", "name", "description", *_TABLES, "parameters")
    if not version.given:
        raise version.expected(f"format = {FORMAT} on the first line")
    equations = EquationReader(root)
    parameters = root["parameters"].entries(limits.DEFINITIONS)
    entries = {name: _parameter(node) for name, node in parameters.items()}
    file = ModelFile(
        name=root["name"].text(Path(label).stem),
        description=root["description"].text(""),
        params={name: value for name, (value, _) in entries.items()},
        param_units={name: _unit(node) for name, node in parameters.items()},
        fit={name: fit for name, (_, fit) in entries.items() if fit is not None},
        states=equations.states(),
        inputs={name: _input(node) for name, node in root["inputs"].entries(limits.STATES).items()},
        observations=equations.observations(),
        definitions=equations.definitions,
        options=_options(root),
        text=text,
        path=path,
    )
    return file, [parameters[name] for name in file.fit if name not in equations.used]


def _parameter(node: Node) -> tuple[float, Constraint | None]:
    if not isinstance(node.value, dict):
        return node.number("a finite number (a formula goes under [expressions])"), None
    node.allow("value", "fit", "unit")
    value, fit = node["value"].number(), node["fit"]
    if not fit.given:
        return value, None
    if isinstance(fit.value, list):
        low, high = fit.interval()
        if not low <= value <= high:
            raise node["value"].expected(f"a value from {low:g} to {high:g}, as `fit` says")
        return value, (low, high)
    if not isinstance(fit.value, str):
        raise fit.expected('"positive", "real" or [low, high]')
    if fit.choice(("positive", "real")) == "real":
        return value, "real"
    if value <= 0:
        raise node["value"].expected("a positive value, as `fit` says")
    return value, "positive"


def _unit(node: Node) -> str:
    return node["unit"].text("") if isinstance(node.value, dict) else ""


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
    for table, keys in FILE_KEYS.items():
        root[table].allow(*keys)
        for key, option in keys.items():
            with root[table][key].blamed():
                options = options.updated(**{option: root[table][key].value})
    return options
