"""Which columns to read: the model's, or those that the caller names in their place."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxfilter.files.errors import FileError, listing, show
from jaxfilter.files.model.contents import Input
from jaxfilter.files.model.model_file import ModelFile, contents_of
from jaxfilter.files.options import ReadOptions

RENAME = 'column = "..." in its entry in the model file'


class Wanted:
    """The columns to look for in one file. With no `time`, one called "time" or so is taken."""

    def __init__(
        self,
        channels: dict[str, str],
        inputs: dict[str, Input],
        options: ReadOptions,
        laws: dict[str, str],
    ) -> None:
        self.channels, self.inputs, self.options = channels, inputs, options
        self.laws = laws  # by column, the names of those that are not normal
        self.experiment = options.experiment
        time = options.time_column or ()
        self.time = (time,) if isinstance(time, str) else tuple(time)
        observed = list(channels.values())
        self.values = list(dict.fromkeys(observed + [entry.column for entry in inputs.values()]))
        if self.experiment in (*self.time, *self.values):
            raise FileError(f"The experiment column {show(self.experiment)} has another use too.")
        self.required = observed + [i.column for i in inputs.values() if i.default is None]
        self.required += [self.experiment] if self.experiment else []
        self.names = list(dict.fromkeys([*self.time, *self.required, *self.values]))


def observed_columns(model: Any, observations: Sequence[str] | None) -> dict[str, str]:
    """The column of each observation."""
    if isinstance(model, ModelFile):
        own = {name: entry.column for name, entry in contents_of(model).observations.items()}
    else:
        own = {name: name for name in getattr(model, "channel_names", None) or ()}
    if observations is None:
        if not own:
            raise FileError("Name the columns: pass a model file, or observations=['...', ...].")
        return own
    if not (columns := _names("observations", observations)):
        return {}
    _check_places("observations", columns, list(own.values()))
    return dict(zip(own if isinstance(model, ModelFile) else columns, columns, strict=True))


def observed_laws(model: Any, columns: list[str]) -> dict[str, str]:
    """The name of the law of each of the observed `columns` that is not normal."""
    if isinstance(model, ModelFile):
        names = [entry.law.name for entry in contents_of(model).observations.values()]
        return {c: name for c, name in zip(columns, names, strict=False) if name != "Normal"}
    if not (columns and getattr(model, "noise", None)):
        return {}
    laws = model.noise.by_index(model.channel_names or [f"y{j}" for j in range(len(columns))])
    return {columns[j]: type(law).__name__ for j, law in laws.items()}


def input_columns(model: Any, inputs: Sequence[str] | Mapping[str, str] | None) -> dict[str, Input]:
    if isinstance(model, ModelFile):
        own = contents_of(model).inputs
    else:
        own = {name: Input(name) for name in getattr(model, "input_names", None) or ()}
    if inputs is None:
        return own
    columns, usual = _names("inputs", inputs), [entry.column for entry in own.values()]
    if isinstance(inputs, Mapping) and sorted(columns) == sorted(usual):
        columns = usual  # it gives holds by name, so its order means nothing
    _check_places("inputs", columns, usual)
    if columns and not own and isinstance(model, ModelFile):
        raise FileError(f"`inputs` names {listing(columns)}, but the model has no inputs.")
    holds = [entry.hold for entry in own.values()] or ["zero"] * len(columns)
    if isinstance(inputs, Mapping):
        holds = [inputs[column] for column in columns]
    for hold in holds:
        if hold not in ("zero", "linear"):
            raise FileError(f"An input's hold is 'zero' or 'linear', not {show(hold)}.")
    names = own if isinstance(model, ModelFile) else columns
    return {name: Input(c, hold) for name, c, hold in zip(names, columns, holds, strict=True)}


def _names(argument: str, names: Any) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise FileError(f"`{argument}` must be distinct column names, but is {show(names)}.")
    return names


def _check_places(argument: str, columns: list[str], usual: list[str]) -> None:
    """`columns` stand, one for one, in the place of the model's `usual` ones."""
    if usual and len(columns) != len(usual):
        raise FileError(f"`{argument}` has {len(columns)} names, but the model {len(usual)}.")
    if columns != usual and sorted(columns) == sorted(usual):
        raise FileError(
            f"`{argument}` has the model's own columns in another order, which would swap their "
            f"values. The model's order is {listing(usual)}."
        )
