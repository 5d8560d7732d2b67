"""`read_data`: from a file or a frame to samples."""

import os
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxfilter.files import limits
from jaxfilter.files.data.cells import decimal_mark, read_numbers
from jaxfilter.files.data.clock import Kind
from jaxfilter.files.data.columns import Wanted, input_columns, observed_columns
from jaxfilter.files.data.dataset import Dataset, Experiment
from jaxfilter.files.data.delimited import read_delimited
from jaxfilter.files.data.inputs import input_grid
from jaxfilter.files.data.rows import data_rows
from jaxfilter.files.data.sheets import read_frame, read_workbook
from jaxfilter.files.data.table import Table
from jaxfilter.files.data.times import arrange, holds_numbers, option_time, read_times
from jaxfilter.files.errors import FileError, FileWarning, show
from jaxfilter.files.model.model_file import ModelFile, contents_of
from jaxfilter.files.options import ReadOptions, remedy
from jaxfilter.files.text import read_bytes

if TYPE_CHECKING:
    from jaxfilter.spec import Model

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed",
    b"PAR1\x15": "a Parquet file",
    b"%PDF": "a PDF",
}


def read_data(
    source: "str | os.PathLike[str] | pd.DataFrame",
    model: "ModelFile | Model | None" = None,
    *,
    observations: Sequence[str] | None = None,
    inputs: Sequence[str] | Mapping[str, str] | None = None,
    **options: Any,
) -> Dataset:
    """Read a CSV, TSV or xlsx file, or a pandas frame. The result's `.samples` goes to a filter.

    Args:
        source: A path or a frame.
        model: Names the columns to read. A model file also brings its `[time]` and `[data]`.
        observations: The observed columns, in the model's order, in place of the model's names.
            Pass `[]` to read only times and inputs.
        inputs: The input columns likewise, or a mapping from each to its hold, "zero" or "linear".
        **options: These override the model file: `time_column`, `time_scale`, `start`, `first`,
            `last`, `date_format`, `day_first`, `zone`, `repeated_hour`, `sort`, `experiment`,
            `sheet`, `encoding`, `separator`, `decimal`, `header_row`, `skip_rows`, `missing` and
            `blank_inputs`. The manual's page on file formats describes them.

    Raises:
        FileError: A `ValueError` that gives the row, the column and the option that settles it.
    """
    if isinstance(model, str | os.PathLike):
        raise FileError(f"`model` must be a model. Pass load_model({show(str(model))}).")
    contents = contents_of(model) if isinstance(model, ModelFile) else None
    settings = (contents.options if contents else ReadOptions()).updated(**options)
    channels, entries = observed_columns(model, observations), input_columns(model, inputs)
    wanted = Wanted(channels, entries, settings)
    table = data_rows(_read_table(source, wanted, settings), settings)
    values, times, kind = _read_columns(table, wanted, settings)
    for name, column in channels.items():
        if contents and contents.observations[name].angle:
            _look_for_degrees(table, column, values[column])
    experiments = [
        _experiment(label, table, rows, times, kind, values, wanted, settings)
        for label, rows in _split(table, settings).items()
    ]
    notes, doubts = tuple(dict.fromkeys(table.log.notes)), _few(table.log.warnings)
    for message in doubts:
        warnings.warn(message, FileWarning, stacklevel=2)
    path = None if isinstance(source, pd.DataFrame) else Path(source).absolute()
    return Dataset(tuple(experiments), tuple(channels), tuple(entries), notes, doubts, path)


def _few(messages: list[str], most: int = 20) -> tuple[str, ...]:
    distinct = list(dict.fromkeys(messages))
    rest = [f"There are {len(distinct) - most:,} more warnings."] if len(distinct) > most else []
    return (*distinct[:most], *rest)


def _read_table(source: Any, wanted: Wanted, options: ReadOptions) -> Table:
    if isinstance(source, pd.DataFrame):
        return read_frame(source, wanted)
    if not isinstance(source, str | os.PathLike):
        raise FileError(f"Expected a path or a pandas DataFrame, not a {type(source).__name__}.")
    raw = read_bytes(source, limits.DATA_FILE_BYTES)
    if raw.startswith(b"PK\x03\x04"):
        return read_workbook(raw, str(source), wanted, options)
    for signature, what in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise FileError(f"{source}: this is {what}. Save it as CSV, TSV or xlsx.")
    return read_delimited(raw, str(source), wanted, options)


def _read_columns(
    table: Table, wanted: Wanted, options: ReadOptions
) -> tuple[dict[str, np.ndarray], pd.Index, Kind]:
    names = [name for name in wanted.values if name in table.columns]
    for name in [name for name in wanted.values if name not in names]:
        table.log.warnings.append(f"{table.source}: no column {show(name)}; its default is used.")
    numeric_time = table.time_columns if holds_numbers(table, options) else ()
    mark = decimal_mark(table, [*names, *numeric_time], options)
    times, kind = read_times(table, mark, options)
    values = {name: read_numbers(table, name, mark, options) for name in names}
    if empty := [name for name in wanted.channels.values() if np.isnan(values[name]).all()]:
        message = f"{table.source}: no values in {', '.join(show(table.headers[n]) for n in empty)}"
        table.log.warnings.append(f"{message}, so nothing is observed there.")
    return values, times, kind


def _look_for_degrees(table: Table, column: str, angles: np.ndarray) -> None:
    if (large := np.abs(angles) > 4 * np.pi).any():
        table.warn(column, large, "looks like degrees, but angles are in radians.")


def _split(table: Table, options: ReadOptions) -> dict[str, np.ndarray]:
    """The rows of each experiment."""
    if options.experiment is None:
        return {"": np.arange(len(table.rows))}
    cells = table.columns[options.experiment]
    labels = pd.Series([unicodedata.normalize("NFC", cell).strip() for cell in cells], dtype=object)
    if (blank := (labels == "").to_numpy()).any():
        problem = "leaves the row in no experiment. Fill the label down to every row."
        raise table.error(options.experiment, blank, problem)
    groups: dict[Any, Any] = labels.groupby(labels, sort=False).indices
    if len(groups) > limits.EXPERIMENTS:
        problem = f"{len(groups):,} experiments, and the limit is {limits.EXPERIMENTS:,}. Is"
        raise FileError(f"{table.source}: {problem} {show(options.experiment)} the right column?")
    seen: dict[str, str] = {}
    for label, rows in groups.items():
        key = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".,;:")
        if (twin := seen.setdefault(key, label)) != label:
            problem = f"is spelt nearly like {show(twin)}, but counts as another experiment."
            table.warn(options.experiment, rows[0], problem)
    return dict(sorted(groups.items(), key=lambda group: group[1][0]))


def _experiment(
    label: str,
    table: Table,
    rows: np.ndarray,
    times: pd.Index,
    kind: Kind,
    values: dict[str, np.ndarray],
    wanted: Wanted,
    options: ReadOptions,
) -> Experiment:
    order, clock, window = arrange(table.take(rows), times[rows], kind, options)
    table, time, inputs = table.take(rows[order]), table.time_columns[0], wanted.inputs
    values = {column: series[rows[order]] for column, series in values.items()}
    ts = clock.to_model(clock.times)
    if (repeated := np.diff(ts[window], prepend=-np.inf) == 0).any():
        table.take(window).warn(time, repeated, "repeats a time. Each row counts as a sample.")

    t0, begin = None, window.start
    if options.start is not None:
        t0 = option_time(table, clock, "start", options.start)
        if t0 > ts[begin]:
            advice = remedy("To leave out the earlier rows, set {}.", "first", "...")
            problem = f"is before start = {options.start}, where the prior sits."
            raise table.error(time, begin, problem, advice)
        if inputs and t0 < ts[0]:
            table.warn(time, 0, "is after `start`. Until then the inputs have this row's values.")
        begin = min(begin, max(int(np.searchsorted(ts, t0, side="right")) - 1, 0))
    input_ts, us = input_grid(table, ts, values, inputs, slice(begin, window.stop), options)
    if t0 is not None and t0 < input_ts[0]:
        input_ts, us = np.r_[t0, input_ts], np.vstack([us[:1], us])

    ys = np.empty((len(ts[window]), len(wanted.channels)))
    for j, column in enumerate(wanted.channels.values()):
        ys[:, j] = values[column][window]
    return Experiment(
        label=label,
        label_column=table.headers.get(options.experiment or ""),
        ts=ts[window],
        ys=ys,
        times=clock.times[window],
        t0=t0,
        input_ts=input_ts,
        us=us,
        holds=tuple(entry.hold for entry in inputs.values()),
        clock=clock,
    )
