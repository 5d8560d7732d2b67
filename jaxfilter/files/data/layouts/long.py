"""Long tables, in which each row gives a tag, a time and a value."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfilter.files.data.cells import is_blank
from jaxfilter.files.data.columns import RENAME
from jaxfilter.files.data.formats.frame import as_text
from jaxfilter.files.data.layouts import clocks
from jaxfilter.files.data.layouts.dosing import DOSING
from jaxfilter.files.data.layouts.header import ColumnsNotFound, Header, Time, is_words
from jaxfilter.files.data.layouts.marks import Marks, stated_marks
from jaxfilter.files.data.layouts.names import key, match
from jaxfilter.files.data.layouts.quality import (
    QUALITY_WORDS,
    Link,
    by_content,
    screened,
    stated_links,
)
from jaxfilter.files.data.layouts.rows import data_rows, without_skipped
from jaxfilter.files.data.table import Table
from jaxfilter.files.errors import FileError, listing, show, suggest
from jaxfilter.files.options import ReadOptions, remedy, setting
from jaxfilter.spec.messages import Diagnosis, Message

TAG_NAMES = (
    *"tag tagname tagpath tagid name path point pointname item itemid variable varname".split(),
    *"sensor signal channel parameter analyte attribute field metric".split(),
)
# Ignition has a column for each type of value, and fills one of them.
_TYPED_VALUES = ("floatvalue", "intvalue")
VALUE_NAMES = (
    *"value val values reading result iptrendvalue varvalue numericvalue pv dv wert".split(),
    *_TYPED_VALUES,
)
_REMARK = re.compile(r"comment|remark|note|annotat|substitut|analyst|operator|user|value")


def may_be_long(cells: list[str], options: ReadOptions) -> bool:
    """Whether a row could be the header of a long table."""
    known = (*TAG_NAMES, *VALUE_NAMES, key(options.tag_column or "tag"))
    known += (key(options.value_column or "value"),)
    return sum(map(bool, cells)) >= 3 and any(key(c) in known for c in cells) and is_words(cells)


def long_tables(header: Header, partial: bool) -> list[Table] | None:
    """A table for each wanted tag, or None if the sheet proves not to be a long table."""
    labels = header.find([header.wanted.experiment] if header.wanted.experiment else [])
    labels = {name: header.position(name, "experiment") for name in labels}
    if not (tagged := _tag_column(header, {*labels.values()}, partial)):
        return None
    tag, spellings = tagged
    values = _value_columns(header, claimed := {tag, *labels.values()})
    time = _time(header, claimed := claimed | {*values})
    claimed |= {*time} | stated_marks(header)

    qualities = {i: key(header.labels[i]) for i in header.called(QUALITY_WORDS, claimed)}
    qualities = qualities or dict.fromkeys(by_content(header, claimed), "quality")
    shared = [Link(i, word, is_certain=True) for i, word in qualities.items()]
    links = {name: stated_links(header, name) or shared for name in spellings}
    units = header.called(("unit", "units", "uom", "engunits"), claimed)
    observed = {name: values[0] for name in spellings if name in header.wanted.channels.values()}
    marks = Marks(header, observed, claimed, links, is_long=True)
    texts = [
        *claimed,
        *units,
        *marks.texts,
        *(link.position for own in links.values() for link in own),
    ]
    # Any further column may tell runs apart. With none, the order of the rows means nothing.
    others = [i for i in header.free(texts + marks.numbers) if header.labels[i]]
    run_labels = [i for i in others if _may_label_runs(header, i)]
    body = without_skipped(
        header.read(values + marks.numbers, [time], texts + run_labels), claimed, header.options
    )
    body = _one_value_column(body, values)
    body = body.at_rows(data_rows(body.select({"tag": tag, "value": values[0]}, time)).rows)
    cells = _stripped(body.columns[tag])
    if (untagged := (cells == "") & ~is_blank(body.columns[values[0]])).any():
        problem = "leaves the row's value without a tag. Fill the tag down to every row."
        raise body.error(tag, untagged, problem)
    if dosing := header.called(DOSING, {tag, *values}):
        problem = (
            f"{header.listed(dosing)} may mark dosing records, which only a wide table can hold."
        )
        advice = remedy("If it does not, set {}.", "ignore_columns", f"[{header.listed(dosing)}]")
        body.log.warnings.append(Diagnosis(f"{header.place}: {problem}", advice))
    body.log.notes.append(
        f"Read a long table, with tags in {header.listed([tag])}, times in {header.listed(time)} "
        f"and values in {header.listed(values)}."
    )
    _note_tags(body, tag, cells, spellings)
    for i in header.called(("millitm", "ms", "msec", "milliseconds"), claimed):
        body.log.warnings.append(f"{body.source}: {header.listed([i])} was not added to the times.")

    unit, has_dates = header.seconds_in_unit(time), bool(header.called(("date",), claimed))
    body = replace(body, time_unit=unit, has_unread_dates=has_dates)
    body, tables = replace(body, is_long=True, is_unordered=not others), []
    for name, spelling in spellings.items():
        part = body.take(np.flatnonzero(cells == spelling))
        _refuse_mixed_units(part, units, values[0], spelling)
        _doubt_runs(part, run_labels, spelling)
        table = part.select({name: values[0], **labels}, time)
        table.headers[name] = spelling
        tables.append(marks.attached(screened(table, body, links, header), body))
    return tables


def _stripped(cells: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(cells)
    return np.array([cell.strip() for cell in distinct], dtype=object)[codes]


def _tag_column(
    header: Header, labels: set[int], partial: bool
) -> tuple[int, dict[str, str]] | None:
    """The column in which the wanted names occur, and how it spells each."""
    wanted, options, source = header.wanted, header.options, header.sheet.source
    named = header.called(TAG_NAMES, labels)
    if options.tag_column and header.find([options.tag_column]):
        columns = named = [header.position(options.tag_column, "tag_column")]
    else:
        texts = [i for i in header.free(labels) if is_words(header.examples[i] or "0")]
        columns = list(dict.fromkeys([*named, *texts]))
    cells = header.read((), (), columns).columns if columns else {}
    tags = {i: [*filter(None, pd.unique(_stripped(cells[i])))] for i in columns}
    matches = {i: _match_tags(tags[i], wanted.values) for i in columns}
    most = max(map(len, matches.values()), default=0)
    if not most and not (named and (options.value_column or header.called(VALUE_NAMES))):
        return None
    best = [i for i in columns if len(matches[i]) == most]
    tag, *others = [i for i in best if i in named] or best
    if others and most:
        cause = f"the columns {header.listed(best)} could each hold the tags."
        raise header.error(cause, remedy("Set {}.", "tag_column", header.listed([tag])))
    spellings: dict[str, str] = {}
    for name, indices in matches[tag].items():
        choices = [tags[tag][k] for k in indices]
        if len(choices) > 1 or choices[0] in spellings.values():
            problem = f"{show(name)} is the tag {' or '.join(map(show, choices[:4]))}"
            raise FileError(f"{source}: it is not clear that {problem}. To choose, set {RENAME}.")
        spellings[name] = choices[0]
    present = [*spellings, wanted.experiment] if labels else spellings
    absent = [name for name in wanted.required if name not in present]
    if not most or (absent and not partial):
        absent = absent or wanted.values
        hint = suggest(absent[0], [other for other in tags[tag] if other not in spellings.values()])
        raise ColumnsNotFound(
            f"{source}: no tag or column {listing(absent)}. The column {header.listed([tag])} has "
            f"{listing(tags[tag], 30) or 'no tags'}.{hint} If the file calls it something else, "
            f"set {RENAME}.",
            nearness=most,
        )
    return tag, spellings


def _match_tags(tags: list[str], names: list[str]) -> dict[str, list[int]]:
    """By the whole tag, or else by the end of a path such as "[default]Tank/probe"."""
    matched = match(tags, names)
    ends = [re.split(r"[/\\\].:]", re.sub(r"(?i)\.value$", "", tag))[-1] for tag in tags]
    rest = [name for name in names if name not in matched]
    return matched | match(ends, rest, set().union(*matched.values()))


def _value_columns(header: Header, claimed: set[int]) -> list[int]:
    if header.options.value_column:
        return [header.position(header.options.value_column, "value_column")]
    values = header.called(("value",), claimed) or header.called(VALUE_NAMES, claimed)
    if len(values) == 1 or (values and values == header.called(_TYPED_VALUES, claimed)):
        return values
    choices = header.listed(values or header.free(claimed))
    cause = f"this is a long table, but which of {choices} holds the values?"
    raise header.error(cause, remedy("Set {}.", "value_column", '"..."'))


def _one_value_column(body: Table, values: list[int]) -> Table:
    first, *others = values
    for other in others:
        cells, more = body.columns[first], body.columns[other]
        if (both := ~is_blank(cells) & ~is_blank(more) & (cells != more)).any():
            problem = f"stands beside a value in {show(body.headers[first])}."
            raise body.error(other, both, problem, remedy("Set {}.", "value_column", '"..."'))
        if cells.dtype != more.dtype:
            cells, more = (
                as_text(np.where(is_blank(c), "", c.astype(object))) for c in (cells, more)
            )
        body = replace(body, columns=body.columns | {first: np.where(is_blank(cells), more, cells)})
    return body


def _time(header: Header, claimed: set[int]) -> Time:
    named, others = clocks.named_times(header), clocks.mentioning_time(header, claimed)
    if len(others) == 1 and not named and not clocks.shared_times(header, claimed):
        return (others[0],)
    if len(times := clocks.main_times(header, claimed)) > 1 and len(named) != 1:
        raise clocks.which_time(header, [time[0] for time in times])
    return times[0]


def _refuse_mixed_units(part: Table, units: list[int], value: int, tag: str) -> None:
    for column in units:
        cells = _stripped(part.columns[column])
        stated = ~is_blank(cells) & ~is_blank(part.columns[value])
        if stated.any() and (other := stated & (cells != (usual := cells[stated][0]))).any():
            advice = "Convert the values. " + _split_or_ignore(part, column)
            problem = f"is another unit than {show(usual)}, in which {show(tag)} begins."
            raise part.error(column, other, problem, advice)


def _may_label_runs(header: Header, position: int) -> bool:
    examples = header.examples[position]
    is_label = is_words(examples) or all(map(str.isdecimal, examples))
    return is_label and not _REMARK.search(key(header.labels[position]))


def _doubt_runs(part: Table, run_labels: list[int], tag: str) -> None:
    """One tag may have been recorded on several reactors, or in several batches."""
    for column in run_labels:
        cells = _stripped(part.columns[column])
        distinct, label = pd.unique(cells[~is_blank(cells)]), show(part.headers[column])
        if 1 < len(distinct) < len(cells):
            cause = (
                f"{part.source}: the rows of {show(tag)} were read as one record, though the "
                f"column {label} has {listing(distinct, 4)}."
            )
            part.log.warnings.append(Diagnosis(cause, _split_or_ignore(part, column)))


def _split_or_ignore(part: Table, column: int) -> Message:
    label = show(part.headers[column])
    template = "If the column tells experiments apart, set {}; if it does not matter, set {}."
    return Message(template, setting("experiment", label), setting("ignore_columns", f"[{label}]"))


def _note_tags(body: Table, tag: int, cells: np.ndarray, spellings: dict[str, str]) -> None:
    notes = body.log.notes
    notes += [
        f"Read the tag {show(s)} as {show(name)}." for name, s in spellings.items() if s != name
    ]
    unused = [cell for cell in pd.unique(cells) if cell and cell not in spellings.values()]
    for cell in unused:
        if key(cell) in DOSING:
            body.warn(
                tag, cells == cell, "may mark dosing records, which only a wide table can hold."
            )
        for name in spellings.values():
            if key(cell) == key(name):
                problem = f"is spelt nearly like {show(name)}, but counts as another tag."
                body.warn(tag, cells == cell, problem)
    if unused:
        notes.append(f"Left out the tags {listing(unused)}, which the model does not use.")
