"""Long tables, in which each row gives a tag, a time and a value."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfilter.files.data.cells import is_blank
from jaxfilter.files.data.columns import Wanted
from jaxfilter.files.data.formats.sheet import Sheet
from jaxfilter.files.data.layouts import clocks
from jaxfilter.files.data.layouts.header import ColumnsNotFound, Header, is_words
from jaxfilter.files.data.layouts.names import key, match
from jaxfilter.files.data.layouts.quality import QUALITY_WORDS, Link, by_content, screened
from jaxfilter.files.data.layouts.rows import data_rows, without_skipped
from jaxfilter.files.data.layouts.unsupported import DOSING, Unsupported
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
_RUN = re.compile(r"(batch|lot|run|experiment|subject|reactor|line|device|replicate)(id|no)?|id")
_REMARK = re.compile(r"comment|remark|note|annotat|substitut|analyst|operator|user|value")


def may_be_long(cells: list[str], options: ReadOptions) -> bool:
    """Whether a row could be the header of a long table."""
    known = (*TAG_NAMES, *VALUE_NAMES, key(options.tag_column or "tag"))
    known += (key(options.value_column or "value"),)
    return sum(map(bool, cells)) >= 3 and any(key(c) in known for c in cells) and is_words(cells)


def long_tables(
    sheet: Sheet, header: Header, wanted: Wanted, options: ReadOptions, partial: bool
) -> list[Table] | None:
    """A table for each wanted tag, or None if the sheet proves not to be a long table."""
    labels = header.find([wanted.experiment] if wanted.experiment else [])
    labels = {name: header.position(name, "experiment") for name in labels}
    tag, positions = _tag_column(sheet, header, wanted, options, {*labels.values()})
    if tag is None:
        return None
    absent = [name for name in wanted.required if name not in (*positions, *labels)]
    if not positions or (absent and not partial):
        raise _tags_not_found(sheet, header, tag, absent or wanted.values, positions)
    claimed = {tag, *labels.values()}
    values = _value_columns(header, options, claimed)
    time = _time(header, wanted, claimed := claimed | {*values})
    claimed |= {*time}

    qualities = {i: key(header.labels[i]) for i in header.called(QUALITY_WORDS, claimed)}
    qualities = qualities or dict.fromkeys(by_content(header, claimed), "quality")
    links = {name: _links(header, name, qualities, options) for name in positions}
    units = header.called(("unit", "units", "uom", "engunits"), claimed)
    unsupported = Unsupported(header, values[:1], claimed)
    texts = [*claimed, *units, *unsupported.positions]
    texts += [link.position for own in links.values() for link in own]
    # Any further column may tell runs apart. With none, the order of the rows means nothing.
    others = [i for i in header.free(texts) if header.labels[i]]
    run_labels = [i for i in others if _may_label_runs(header, i)]
    body = header.read(
        sheet, [*texts, *run_labels], [*values, time[0]], time if len(time) == 1 else ()
    )
    body = _one_value_column(without_skipped(body, claimed, options), values)
    rows = data_rows(body.select({"tag": tag, "value": values[0]}, time))
    body = body.at_rows(rows.rows)
    cells = _stripped(body.columns[str(tag)])
    if (untagged := (cells == "") & ~is_blank(body.columns[str(values[0])])).any():
        problem = "leaves the row's value without a tag. Fill the tag down to every row."
        raise body.error(str(tag), untagged, problem)
    unsupported.refuse(body)
    _note_layout(body, header, tag, time, values, cells, positions)

    ours = body.take(np.flatnonzero(pd.Series(cells).isin([*positions.values()])))
    unit, has_dates = clocks.seconds_in_unit(header, time), bool(header.called(("date",), claimed))
    body = replace(body, time_unit=unit, has_unread_dates=has_dates)
    body, tables = replace(body, is_long=True, is_unordered=not others), []
    for name, spelling in positions.items():
        part = body.take(np.flatnonzero(cells == spelling))
        _refuse_mixed_units(part, units, values[0], spelling)
        _doubt_runs(part, run_labels, spelling)
        table = part.select({name: values[0], **labels}, time)
        table.headers[name] = spelling
        tables.append(screened(table, ours, links, options))
    return tables


def _stripped(cells: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(cells)
    return np.array([cell.strip() for cell in distinct], dtype=object)[codes]


def _tags(sheet: Sheet, header: Header, columns: list[int]) -> dict[int, list[str]]:
    body = header.read(sheet, columns, (), ())
    return {i: [*filter(None, pd.unique(_stripped(body.columns[str(i)])))] for i in columns}


def _tag_column(
    sheet: Sheet, header: Header, wanted: Wanted, options: ReadOptions, claimed: set[int]
) -> tuple[int | None, dict[str, str]]:
    """The column in which the wanted names occur, and how it spells each."""
    named = header.called(TAG_NAMES, claimed)
    if options.tag_column and header.find([options.tag_column]):
        columns = named = [header.position(options.tag_column, "tag_column")]
    else:
        texts = [i for i in header.free(claimed) if is_words(header.examples[i] or "0")]
        columns = list(dict.fromkeys([*named, *texts]))
    tags = _tags(sheet, header, columns) if columns else {}
    matches = {i: _match_tags(tags[i], wanted.values) for i in columns}
    most = max(map(len, matches.values()), default=0)
    if not most:
        has_values = options.value_column or header.called(VALUE_NAMES)
        return named[0] if named and has_values else None, {}
    best = [i for i in columns if len(matches[i]) == most]
    best = [i for i in best if i in named] or best
    if len(best) > 1:
        cause = f"{header.place}: the columns {header.listed(best)} could each hold the tags."
        raise FileError(Diagnosis(cause, remedy("Set {}.", "tag_column", header.listed(best[:1]))))
    spellings: dict[str, str] = {}
    for name, indices in matches[best[0]].items():
        choices = [tags[best[0]][k] for k in indices]
        if len(choices) > 1 or choices[0] in spellings.values():
            raise FileError(
                f"{sheet.source}: it is not clear that {show(name)} is the tag "
                f'{" or ".join(map(show, choices[:4]))}. To choose, set column = "..." in its '
                "entry in the model file."
            )
        spellings[name] = choices[0]
    return best[0], spellings


def _match_tags(tags: list[str], names: list[str]) -> dict[str, list[int]]:
    """By the whole tag, or else by the end of a path such as "[default]Tank/probe"."""
    matched = match(tags, names)
    ends = [re.split(r"[/\\\].:]", re.sub(r"(?i)\.value$", "", tag))[-1] for tag in tags]
    rest = [name for name in names if name not in matched]
    return matched | match(ends, rest, set().union(*matched.values()))


def _tags_not_found(
    sheet: Sheet, header: Header, tag: int, absent: list[str], present: dict[str, str]
) -> ColumnsNotFound:
    tags = _tags(sheet, header, [tag])[tag]
    hint = suggest(absent[0], [tag for tag in tags if tag not in present.values()])
    error = ColumnsNotFound(
        f"{sheet.source}: no tag or column {listing(absent)}. The column {header.listed([tag])} "
        f"has {listing(tags, 30) or 'no tags'}.{hint} If the file calls it something else, set "
        'column = "..." in its entry in the model file.'
    )
    error.nearness = len(present)
    return error


def _value_columns(header: Header, options: ReadOptions, claimed: set[int]) -> list[int]:
    if options.value_column:
        return [header.position(options.value_column, "value_column")]
    values = header.called(("value",), claimed) or header.called(VALUE_NAMES, claimed)
    if len(values) == 1 or (values and values == header.called(_TYPED_VALUES, claimed)):
        return values
    choices = header.listed(values or header.free(claimed))
    cause = f"{header.place}: this is a long table, but which of {choices} holds the values?"
    raise FileError(Diagnosis(cause, remedy("Set {}.", "value_column", '"..."')))


def _one_value_column(body: Table, values: list[int]) -> Table:
    first, *others = map(str, values)
    for other in others:
        cells, more = body.columns[first], body.columns[other]
        if (both := ~is_blank(cells) & ~is_blank(more) & (cells != more)).any():
            problem = f"stands beside a value in {show(body.headers[first])}."
            raise body.error(other, both, problem, remedy("Set {}.", "value_column", '"..."'))
        if cells.dtype != more.dtype:
            cells, more = (
                c if c.dtype == object else c.astype(str).astype(object) for c in (cells, more)
            )
        body = replace(body, columns=body.columns | {first: np.where(is_blank(cells), more, cells)})
    return body


def _time(header: Header, wanted: Wanted, claimed: set[int]) -> clocks.Time:
    named = list(header.find(wanted.time, claimed).values())
    if len(named) < len(wanted.time) or not named:
        named = []
        others = [i for i in clocks.possible_times(header, claimed) if header.labels[i]]
        others += header.called(("ts",), claimed)
        if len(others) == 1 and not clocks.shared_times(header, claimed):
            return (others[0],)
    times = clocks.main_times(header, named, claimed)
    if len(times) > 1 and not (named and len(named[0]) == 1):
        cause = f"{header.place}: which of {header.listed(time[0] for time in times)} is the time?"
        raise FileError(Diagnosis(cause, remedy("Set {}.", "time_column", '"..."')))
    return times[0]


def _links(
    header: Header, name: str, qualities: dict[int, str], options: ReadOptions
) -> list[Link]:
    if name in options.quality:
        position = header.position(options.quality[name], "quality")
        qualities = {position: key(header.labels[position])}
    return [Link(position, word, True, True) for position, word in qualities.items()]


def _refuse_mixed_units(part: Table, units: list[int], value: int, tag: str) -> None:
    for column in map(str, units):
        cells = _stripped(part.columns[column])
        stated = ~is_blank(cells) & ~is_blank(part.columns[str(value)])
        if stated.any() and (other := stated & (cells != (usual := cells[stated][0]))).any():
            ignore = setting("ignore_columns", f"[{show(part.headers[column])}]")
            advice = Message("Convert the values; if the units are the same, set {}.", ignore)
            problem = f"is another unit than {show(usual)}, in which {show(tag)} begins."
            raise part.error(column, other, problem, advice)


def _may_label_runs(header: Header, position: int) -> bool:
    name = key(header.labels[position])
    is_text = is_words(header.examples[position]) and not _REMARK.search(name)
    return is_text or bool(_RUN.fullmatch(name))


def _doubt_runs(part: Table, run_labels: list[int], tag: str) -> None:
    """One tag may have been recorded on several reactors, or in several batches."""
    for column in map(str, run_labels):
        cells = _stripped(part.columns[column])
        distinct, label = pd.unique(cells[~is_blank(cells)]), show(part.headers[column])
        if 1 < len(distinct) < len(cells):
            cause = (
                f"{part.source}: the rows of {show(tag)} were read as one record, though the "
                f"column {label} has {listing(distinct, 4)}."
            )
            template = "If it tells experiments apart, set {}; if not, set {}."
            choices = setting("experiment", label), setting("ignore_columns", f"[{label}]")
            part.log.warnings.append(Diagnosis(cause, Message(template, *choices)))


def _note_layout(
    body: Table,
    header: Header,
    tag: int,
    time: clocks.Time,
    values: list[int],
    cells: np.ndarray,
    spellings: dict[str, str],
) -> None:
    notes = body.log.notes
    notes.append(
        f"Read a long table, with tags in {header.listed([tag])}, times in {header.listed(time)} "
        f"and values in {header.listed(values)}."
    )
    notes += [
        f"Read the tag {show(s)} as {show(name)}." for name, s in spellings.items() if s != name
    ]
    unused = [cell for cell in pd.unique(cells) if cell and cell not in spellings.values()]
    for cell in unused:
        if key(cell) in DOSING:
            problem = "marks a dosing record, and dosing records are not supported."
            raise body.error(str(tag), cells == cell, problem)
        for name in spellings.values():
            if key(cell) == key(name):
                problem = f"is spelt nearly like {show(name)}, but counts as another tag."
                body.warn(str(tag), cells == cell, problem)
    if unused:
        notes.append(f"Left out the tags {listing(unused)}, which the model does not use.")
