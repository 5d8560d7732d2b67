"""From cells such as "<0.05", flags and limits to censored samples; and samples' own deviations."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfilter.files.data.cells import REJECTED, decimal_mark, is_number, read_numbers, tidy
from jaxfilter.files.data.columns import Wanted
from jaxfilter.files.data.layouts.marks import BELOW_LIMIT, part
from jaxfilter.files.data.table import Log, Mask, Table, Values
from jaxfilter.files.data.words import BELOW_OR_ABOVE, MAY_BE_CENSORED, is_out_of_range, side_of
from jaxfilter.files.errors import FileError, show
from jaxfilter.files.model.laws import COUNTS
from jaxfilter.files.options import ReadOptions, remedy, setting
from jaxfilter.spec.messages import Message

PARTS = ("censored", "sd")
"""What a track's table may hold beside an observation's values, each under `parsed`."""

# The limit may follow a word, as in "<LOQ (0.05)" and "BQL<(0.100)".
_LIMIT = re.compile(r"[^\d.,+-]*(?:\.[^\d.,+-]+)*([-+]?[.,]?\d[\d.,' ’eE+-]*?)\s*[)\]]?")
_INCLUSIVE = re.compile("[=≤≥≦≧⩽⩾]")
_DETECTION = re.compile(r"(?i)lod|dl|detect|n\.?\s?d")


def parsed(name: str, role: str) -> str:
    return part(name, f"{role} value")


def without_signs(table: Table, wanted: Wanted) -> Table:
    """Each censored cell of an observation becomes its limit, or blank. The text is kept apart."""
    columns, headers = dict(table.columns), dict(table.headers)
    inputs = {entry.column for entry in wanted.inputs.values()}
    absent = {word.strip().casefold() for word in wanted.options.missing if isinstance(word, str)}
    for name in {*wanted.channels.values()} & {*columns} - inputs:
        cells = columns[name]
        if cells.dtype != object or not MAY_BE_CENSORED.search("\0".join(cells)):
            continue
        limits = {}
        for cell in pd.unique(cells):
            side = 0 if cell.strip().casefold() in absent else side_of(cell)
            stated = wanted.options.upper_limits if side > 0 else wanted.options.lower_limits
            # Historians also say "Over Range" of a broken sensor, so that needs a stated limit.
            if not side or (is_out_of_range(cell) and name not in stated):
                continue
            match = _LIMIT.fullmatch(tidy(cell)[:100])
            if any(map(str.isdigit, cell)) and not (match and is_number(match[1])):
                problem = f"{BELOW_OR_ABOVE} Its limit is not a plain number."
                raise table.error(name, cells == cell, problem, "Write it like <0.05 or >100.")
            limits[cell] = match[1] if match else ""
        if limits:
            marked = pd.Series(cells, dtype=object).isin(limits).to_numpy()
            columns[part(name, "text")] = np.where(marked, cells, "")
            columns[name], headers[part(name, "text")] = cells.copy(), headers[name]
            columns[name][marked] = [limits[cell] for cell in cells[marked]]
    return replace(table, columns=columns, headers=headers)


def with_parts(table: Table, values: dict[str, Values], mark: str, wanted: Wanted) -> Table:
    """The table with each observation's `PARTS`. Censored `values` become their limits."""
    options, columns = wanted.options, dict(table.columns)
    for name in (name for name in dict.fromkeys(wanted.channels.values()) if name in values):
        law = wanted.laws.get(name)
        values[name], signs = _censored(table, name, values[name], mark, options, law in COUNTS)
        _check_law(table, name, values[name], signs, law)
        if signs.any():
            columns[parsed(name, "censored")] = signs
        if part(name, "sd") in columns:
            columns[parsed(name, "sd")] = _deviations(table, name, values[name], mark, options)
    return replace(table, columns=columns)


def _censored(
    table: Table, name: str, values: Values, mark: str, options: ReadOptions, is_count: bool
) -> tuple[Values, Values]:
    text, flag, count = part(name, "text"), part(name, "flag"), len(values)
    lower, upper = options.lower_limits.get(name), options.upper_limits.get(name)
    if lower is None and upper is None and not {text, flag} & {*table.columns}:
        return values, np.zeros(count)
    if lower is not None and upper is not None and lower >= upper:
        raise FileError(f"The lower limit of {show(name)} must be below its upper limit.")
    codes, words = pd.factorize(table.columns.get(text, np.full(count, "", dtype=object)))
    own = np.array([side_of(word) for word in words], dtype=float)[codes]
    flags = np.where(table.columns[name] == REJECTED, 0, table.columns.get(flag, 0))
    if (opposed := own * flags < 0).any():
        problem = f"contradicts the column {show(table.headers[flag])} beside it."
        raise table.error(text, opposed, problem)
    signs = np.where(own != 0, own, np.sign(flags))
    if is_count:
        strict = (own != 0) & np.array([not _INCLUSIVE.search(word) for word in words])[codes]
        values = np.where(strict, own * (np.floor(own * values) + 1), values)

    def limit(role: str, rows: Mask) -> Values:
        result = np.full(count, np.nan)
        if part(name, role) in table.columns and rows.any():
            result[rows] = _numbers(table.take(rows), name, role, mark, options)
        return result

    # Beside a flag such as BLQ, laboratories write zero, half the limit, or what they measured.
    open_ended = (signs != 0) & (np.isnan(values) | ((flags == BELOW_LIMIT) & (own == 0)))
    if open_ended.any():
        undetected = np.array([bool(_DETECTION.search(word)) for word in words])[codes]
        limits = limit("lod", open_ended & (signs < 0) & undetected)
        for role, side, stated in (("loq", -1, lower), ("upper", 1, upper)):
            rows = open_ended & (signs == side)
            limits = np.where(np.isnan(limits), limit(role, rows & np.isnan(limits)), limits)
            limits[rows & np.isnan(limits)] = np.nan if stated is None else stated
        limits = np.where(np.isnan(limits) & (values > 0), values, limits)
        if (unknown := open_ended & np.isnan(limits)).any():
            raise _no_limit(table, name, unknown, own, signs)
        values = np.where(open_ended, limits, values)
    for side, stated in ((-1, lower), (1, upper)):
        if stated is not None:
            beyond = (signs == 0) & (side * (values - stated) >= 0)
            values, signs = np.where(beyond, stated, values), np.where(beyond, side, signs)
    for side, words in ((-1, "at most"), (1, "at least")):
        if len(limits := values[signs == side]):
            low, high = f"{limits.min():.6g}", f"{limits.max():.6g}"
            source = f", as {show(table.headers[flag])} marks" if (side * flags > 0).any() else ""
            table.log.notes.append(
                f"Took {len(limits):,} sample(s) of {show(table.headers[name])} as censored"
                f"{source}: {words} {low if low == high else f'limits from {low} to {high}'}."
            )
    return values, signs


def _numbers(table: Table, name: str, role: str, mark: str, options: ReadOptions) -> Values:
    """A marking column. If the values are all whole, only it can show a decimal comma."""
    if mark == "." and table.separator != ",":
        mark = decimal_mark(
            [(replace(table, log=Log()), c) for c in (name, part(name, role))], options
        )
    return read_numbers(table, part(name, role), mark, options)


def _no_limit(table: Table, name: str, rows: Mask, own: Values, signs: Values) -> FileError:
    first = rows.argmax()
    option = "upper_limits" if signs[first] > 0 else "lower_limits"
    advice = remedy("Write it like <0.05, or set {}.", option, f"{{ {show(name)} = ... }}")
    if not own[first]:
        problem = f"is marked in {show(table.headers[part(name, 'flag')])} as a censored sample"
        return table.error(name, rows & (own == 0), f"{problem}, but has no limit.", advice)
    word = table.columns[part(name, "text")][first].strip()
    advice += Message(' If it means "no value", set {}.', setting("missing", f"[{word[:60]!r}]"))
    problem = "marks a censored sample, but does not give its limit."
    return table.error(part(name, "text"), rows & (own != 0), problem, advice)


def _check_law(table: Table, name: str, values: Values, signs: Values, law: str | None) -> None:
    if law in COUNTS:
        wrong = (signs <= 0) & ((values < 0) | ((values % 1 > 0) & (signs == 0)))
        problem, advice = f"is no count, as the law {law} needs.", "Correct it, or leave it blank."
    elif law == "LogNormal":
        wrong, problem = (signs <= 0) & (values <= 0), "is not positive, as LogNormal needs."
        template = "If it is below a detection limit, write it like <0.05, or set {}."
        advice = remedy(template, "lower_limits", f"{{ {show(name)} = ... }}")
    else:
        return
    if wrong.any():
        raise table.error(name, wrong, problem, advice)


def _deviations(table: Table, name: str, values: Values, mark: str, options: ReadOptions) -> Values:
    """A column that nobody asked for must not stop a file from being read."""
    column, is_stated, sampled = part(name, "sd"), name in options.sd, ~np.isnan(values)
    label, sd = show(table.headers[column]), np.full(len(values), np.nan)
    ignore = setting("ignore_columns", f"[{label}]")
    try:
        rows = table.take(sampled) if is_stated else replace(table.take(sampled), log=Log())
        sd[sampled] = _numbers(rows, name, "sd", mark, options)
        if (sd < 0).any():
            raise table.error(column, sd < 0, "is negative, which no standard deviation is.")
    except FileError as error:
        if is_stated:
            raise
        cause = getattr(error.args[0], "cause", error.args[0])
        template = (
            "{} So the column was not used, and the model gives the noise. To say so, set {}."
        )
        table.log.warnings.append(Message(template, cause, ignore))
        return np.full(len(values), np.nan)
    if (sd == 0).any() and not is_stated:
        advice = remedy("If it is exact, set {}.", "sd", f"{{ {show(name)} = {label} }}")
        table.warn(
            column, sd == 0, "would make a sample exact, so the model's noise is used.", advice
        )
        sd[sd == 0] = np.nan
    if not np.isnan(sd).all():
        note = f"Took the standard deviations of {show(table.headers[name])} from {label}"
        rest = "." if is_stated else Message(" To keep the model's, set {}.", ignore)
        table.log.notes.append(f"{note}, in place of the model's{'.' * (not is_stated)}" + rest)
    return sd
