"""Input columns, which need a value at every time: the user says what a blank cell means."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxfilter.files.data.table import Table, Values
from jaxfilter.files.errors import FileError, show, suggest
from jaxfilter.files.model.contents import Input
from jaxfilter.files.options import ReadOptions, remedy


def fill_rules(inputs: Mapping[str, Input], options: ReadOptions) -> dict[str, str | float | None]:
    rule = options.blank_inputs
    if not isinstance(rule, Mapping):
        return dict.fromkeys(inputs, rule)
    for name in rule:
        if name not in inputs:
            hint = suggest(str(name), inputs, "The inputs are")
            raise FileError(f"blank_inputs names {show(name)}, which is not an input.{hint}")
    return {name: rule.get(name) for name in inputs}


def input_grid(
    table: Table,
    ts: Values,
    values: Mapping[str, Values],
    inputs: Mapping[str, Input],
    needed: slice,
    options: ReadOptions,
) -> tuple[Float[np.ndarray, " S"], Float[np.ndarray, "S k"]]:
    """The inputs over the `needed` rows of one experiment, and on from there while known."""
    us = np.empty((len(ts), len(inputs)))
    for j, (name, rule) in enumerate(fill_rules(inputs, options).items()):
        entry = inputs[name]
        if entry.column not in values:
            us[:, j] = entry.default
            continue
        us[:, j] = _fill(ts, values[entry.column], entry.hold, rule)
        blank = np.zeros(len(ts), dtype=bool)
        blank[needed] = np.isnan(us[needed, j])
        if blank.any():
            raise table.error(entry.column, blank, *_why_blank(rule))
        if filled := np.isnan(values[entry.column][needed]).sum():
            how = f"its {entry.hold} hold" if rule == "hold" else rule
            table.log.notes.append(f"Filled {filled:,} blank cell(s) of {show(name)} with {how}.")
    known = ~np.isnan(us[needed.start :]).any(axis=1)
    rows = slice(needed.start, len(ts) if known.all() else needed.start + int(known.argmin()))
    return ts[rows], us[rows]


def _fill(ts: Values, values: Values, hold: str, rule: str | float | None) -> Values:
    known = ~np.isnan(values)
    if rule is None or known.all():
        return values
    if rule != "hold":
        return np.where(known, values, float(rule))
    if hold == "linear" and known.any():
        return np.where(known, values, np.interp(ts, ts[known], values[known], left=np.nan))
    return values[np.maximum.accumulate(np.where(known, np.arange(len(ts)), 0))]


def _why_blank(rule: str | float | None) -> tuple[str, str]:
    if rule == "hold":
        advice = remedy("Fill it in, or begin later with {}.", "first", "...")
        return "has no earlier value to hold.", advice
    template = (
        "It may mean 'as before' or 'none', so set {}: "
        '"hold" fills the gap by the input\'s hold, and a number stands for itself.'
    )
    return "leaves an input without a value.", remedy(template, "blank_inputs", '"hold"', "0")
