"""Tables with a column for each quantity."""

from dataclasses import replace

import pandas as pd

from jaxfilter.files.data.layouts.clocks import TIME_WORDS, Clocks
from jaxfilter.files.data.layouts.dosing import NUMERIC, column, dosing_columns, read_records
from jaxfilter.files.data.layouts.header import Header, Time
from jaxfilter.files.data.layouts.long import TAG_NAMES, VALUE_NAMES
from jaxfilter.files.data.layouts.marks import Marks, stated_marks
from jaxfilter.files.data.layouts.names import key
from jaxfilter.files.data.layouts.quality import QUALITY_WORDS, screened, wide_links
from jaxfilter.files.data.layouts.rows import data_rows, without_skipped
from jaxfilter.files.data.table import Table
from jaxfilter.files.errors import listing, show

_MEASURED = ("pv", "processvalue", "actual", "measured", "ist", "istwert")
_SET_POINTS = ("sp", "setpoint", "soll", "sollwert")
_OTHER_ROLES = (
    *_SET_POINTS,
    *"target reference ref op out output mv co min max high low hi lo alarm limit mode".split(),
)


def wide_tables(header: Header) -> list[Table]:
    """A table for each of the sheet's time columns."""
    wanted = header.wanted
    positions = _positions(header)
    values = {name: i for name, i in positions.items() if name != wanted.experiment}
    clocks = Clocks(header, values, {*positions.values()})
    every_time = [*clocks.mains, *clocks.proposed.values()]
    claimed = {*positions.values()}.union(*every_time)

    claimed |= stated_marks(header)
    links = wide_links(header, values, claimed - {*values.values()})
    observed = {name: i for name, i in values.items() if name in wanted.channels.values()}
    marks = Marks(header, observed, claimed, links, is_long=False)
    is_generic = any(key(header.labels[i]) in VALUE_NAMES for i in values.values())
    tags = header.called(TAG_NAMES, claimed) if is_generic else []
    roles = dosing_columns(header, claimed)
    numbers = [
        *values.values(),
        *marks.numbers,
        *(roles[role] for role in NUMERIC if role in roles),
    ]
    texts = [*claimed, *marks.texts, *clocks.rivals, *tags, *roles.values()]
    texts += [link.position for own in links.values() for link in own]
    body = without_skipped(header.read(numbers, every_time, texts), claimed, header.options)
    body, dosing = read_records(header, body, roles, values) if roles else (body, {})

    times = {name: clocks.settled(body, name) for name in values}
    used = [time for time in clocks.mains if time in times.values() or not values]
    used = list(dict.fromkeys([*used, *times.values()]))
    if column("amt") in dosing and len(used) > 1:
        raise header.error("a dosing record has one time column, but this table has several.")
    tables, unit = [], header.seconds_in_unit((clocks.mains or used)[0])
    has_dates = bool(header.called(("date", "day"), claimed))
    for time in used:
        names = [name for name in values if times[name] == time]
        columns = {name: i for name, i in positions.items() if name in names or name not in values}
        table = data_rows(body.select(columns | (dosing if len(used) == 1 else {}), time))
        rows = body.at_rows(table.rows)
        _doubt_pooling(rows, tags)
        _note_time(header, time, names if len(used) > 1 or time not in clocks.mains else [])
        own_unit = header.seconds_in_unit(time)
        factor = own_unit / unit if own_unit and unit else 1.0
        table = replace(table, time_unit=unit, time_factor=factor, has_unread_dates=has_dates)
        tables.append(marks.attached(screened(table, rows, links, header), rows))
    return tables


def _positions(header: Header) -> dict[str, int]:
    wanted, log = header.wanted, header.log
    owners: dict[int, str] = {}
    for name, matches in header.find(wanted.names).items():
        if name in wanted.time and name not in wanted.values:
            continue
        position = _chosen(header, name, matches, name in wanted.channels.values())
        label = header.labels[position]
        if (owner := owners.setdefault(position, name)) != name:
            problem = f"the column {show(label)} could be {show(owner)} or {show(name)}."
            raise header.error(problem, "Spell the names as the model does.")
        roles = {*map(key, header.details[position])} & {*_SET_POINTS}
        if roles and name in wanted.channels.values() and not any(r in key(name) for r in roles):
            problem = "is marked as a set point, but was read as measured."
            log.warnings.append(f"{header.place}: the column {show(label)} {problem}")
        if label != name:
            others = header.listed(i for i in matches if i != position)
            rest = f", and not {others}" if others else ""
            log.notes.append(f"Read the column {show(label)} as {show(name)}{rest}.")
    return {name: position for position, name in owners.items()}


def _chosen(header: Header, name: str, matches: list[int], is_observed: bool) -> int:
    """Of the columns under one name, that which holds its values."""
    if len(matches) == 1:
        return matches[0]
    companions = header.with_word((*TIME_WORDS, *QUALITY_WORDS, "unit", "units"), matches)
    rest = [i for i in matches if i not in companions] or matches
    # A sensor reads the process value. An input could as well be a set point or an output.
    marked = header.with_word(("value", *(_MEASURED if is_observed else ())), rest)
    # The others may be columns with no name, which only seem to share the first one's.
    is_first_named = [i for i in matches if header.candidate.nearby(0)[i].strip()] == rest[:1]
    if is_first_named and not header.with_word(_OTHER_ROLES, rest[:1]):
        marked = [i for i in marked if i == rest[0]]
    for choice in (rest, marked):
        if len(choice) == 1:
            return choice[0]
    labels, advice = [header.labels[i] for i in rest], "Rename one."
    if len(set(labels)) == len(labels) and name not in labels:
        choices = " or ".join(f'"{label}"' for label in labels[:4])
        advice = f"To choose, set column = {choices} in its entry in the model file."
    problem = header.could_each_be(rest, name)
    if not is_first_named:
        raise header.error(problem, advice)
    header.log.warnings.append(f"{header.place}: {problem} The first was read. {advice}")
    return rest[0]


def _note_time(header: Header, time: Time, names: list[str]) -> None:
    notes = header.log.notes
    labels = tuple(header.labels[i] for i in time)
    columns = f"the column{'s' * (len(time) > 1)} {listing(labels)}"
    if names or not labels[0]:
        whose = f" of {listing(names)}" if names else ""
        notes.append(f"Took column {time[0] + 1} ({listing(labels)}) as the time{whose}.")
    elif labels != header.wanted.time:
        notes.append(f"Took {columns} as the time.")


def _doubt_pooling(body: Table, tags: list[int]) -> None:
    """A model that reads the column "Value" of a long table would get every tag's values."""
    for position in tags:
        if len(distinct := pd.unique(body.columns[position])) > 1:
            body.log.warnings.append(
                f"{body.source}: the rows of {listing(distinct, 4)} in the column "
                f"{show(body.headers[position])} were read as one quantity. If they are different "
                'tags, name the tag in place of the column, with column = "..." in the model file.'
            )
