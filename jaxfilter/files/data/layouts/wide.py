"""Tables with a column for each quantity."""

from dataclasses import replace

import pandas as pd

from jaxfilter.files.data.columns import Wanted
from jaxfilter.files.data.formats.sheet import Sheet
from jaxfilter.files.data.layouts import clocks
from jaxfilter.files.data.layouts.header import Header
from jaxfilter.files.data.layouts.long import TAG_NAMES, VALUE_NAMES
from jaxfilter.files.data.layouts.names import key
from jaxfilter.files.data.layouts.quality import QUALITY_WORDS, quality_links, screened
from jaxfilter.files.data.layouts.rows import data_rows, without_skipped
from jaxfilter.files.data.layouts.unsupported import Unsupported
from jaxfilter.files.data.table import Table
from jaxfilter.files.errors import FileError, listing, show
from jaxfilter.files.options import ReadOptions

_MEASURED = ("pv", "processvalue", "actual", "measured", "ist", "istwert")


def wide_tables(sheet: Sheet, header: Header, wanted: Wanted, options: ReadOptions) -> list[Table]:
    """A table for each of the sheet's time columns."""
    matched = header.find(wanted.names)
    named_time = [matched.pop(name) for name in wanted.time if name in matched]
    named_time = named_time if len(named_time) == len(wanted.time) else []
    positions = _positions(sheet, header, matched, wanted)
    values = {name: i for name, i in positions.items() if name != wanted.experiment}
    claimed = {*positions.values()}

    own = clocks.own_times(header, values, claimed.union(*named_time), options)
    mains: list[clocks.Time] = []
    if len(own) < len(values) or not values:
        # A column that the user gave to one sensor may still be the table's own time.
        taken = set().union(*own.values()) - {*clocks.shared_times(header, claimed)}
        mains = clocks.main_times(header, named_time, claimed | taken)
    times = {
        name: own[name] if name in own else clocks.time_beside(header, mains, name, i)
        for name, i in values.items()
    }
    used = [time for time in mains if time in times.values() or not values]
    used = list(dict.fromkeys([*used, *times.values()]))
    time_positions = {i for time in used for i in time}
    claimed |= time_positions

    every_time = time_positions.union(*mains)
    links = {
        n: quality_links(header, n, i, every_time, claimed, options) for n, i in values.items()
    }
    observed = [i for name, i in values.items() if name in wanted.channels.values()]
    unsupported = Unsupported(header, observed, claimed)
    rivals = clocks.possible_times(header, claimed)
    is_generic = any(key(header.labels[i]) in VALUE_NAMES for i in values.values())
    tags = header.called(TAG_NAMES, claimed) if is_generic else []
    texts = [*claimed, *unsupported.positions, *rivals, *tags]
    texts += [link.position for own_links in links.values() for link in own_links]
    numbers = [*values.values(), *(time[0] for time in used)]
    body = header.read(sheet, texts, numbers, [time[0] for time in used if len(time) == 1])
    body = without_skipped(body, claimed, options)
    unsupported.refuse(body)
    for name in (name for name in values if name not in own):
        clocks.doubt_times(header, body, name, values[name], times[name], rivals)

    tables, unit = [], clocks.seconds_in_unit(header, (mains or used)[0])
    for time in used:
        names = [name for name in values if times[name] == time]
        columns = {name: i for name, i in positions.items() if name in names or name not in values}
        table = data_rows(body.select(columns, time))
        _doubt_pooling(body.at_rows(table.rows), tags)
        _note_time(sheet, header, time, names if len(used) > 1 else [], wanted)
        own_unit = clocks.seconds_in_unit(header, time)
        factor = own_unit / unit if own_unit and unit else 1.0
        has_dates = bool(header.called(("date", "day"), claimed))
        table = replace(table, time_unit=unit, time_factor=factor, has_unread_dates=has_dates)
        tables.append(screened(table, body, links, options))
    return tables


def _positions(
    sheet: Sheet, header: Header, matched: dict[str, list[int]], wanted: Wanted
) -> dict[str, int]:
    owners: dict[int, str] = {}
    for name, matches in matched.items():
        position = _chosen(header, name, matches, name in wanted.channels.values())
        label = header.labels[position]
        if (owner := owners.setdefault(position, name)) != name:
            problem = f"the column {show(label)} could be {show(owner)} or {show(name)}."
            raise FileError(f"{header.place}: {problem} Spell the names as the model does.")
        roles = {*map(key, header.details[position])} & {"sp", "setpoint", "sollwert"}
        if roles and name in wanted.channels.values() and not any(r in key(name) for r in roles):
            problem = (
                f"the column {show(label)} is marked as a set point, but was read as measured."
            )
            sheet.log.warnings.append(f"{header.place}: {problem}")
        if label != name:
            others = header.listed(i for i in matches if i != position)
            rest = f", and not {others}" if others else ""
            sheet.log.notes.append(f"Read the column {show(label)} as {show(name)}{rest}.")
    return {name: position for position, name in owners.items()}


def _chosen(header: Header, name: str, matches: list[int], is_observed: bool) -> int:
    """Of the columns under one name, that which holds its values."""

    def having(words: tuple[str, ...], among: list[int]) -> list[int]:
        return [i for i in among if {*words} & {*map(key, [header.names[i], *header.details[i]])}]

    if len(matches) == 1:
        return matches[0]
    companions = having((*clocks.TIME_WORDS, *QUALITY_WORDS, "unit", "units"), matches)
    rest = [i for i in matches if i not in companions] or matches
    # A sensor reads the process value. An input could as well be a set point or an output.
    for choice in (rest, having(("value", *(_MEASURED if is_observed else ())), rest)):
        if len(choice) == 1:
            return choice[0]
    labels, advice = [header.labels[i] for i in rest], "Rename one."
    if len(set(labels)) == len(labels) and name not in labels:
        choices = " or ".join(f'"{label}"' for label in labels[:4])
        advice = f"To choose, set column = {choices} in its entry in the model file."
    raise FileError(f"{header.could_each_be(rest, name)} {advice}")


def _note_time(
    sheet: Sheet, header: Header, time: clocks.Time, names: list[str], wanted: Wanted
) -> None:
    labels = tuple(header.labels[i] for i in time)
    columns = f"the column{'s' * (len(time) > 1)} {listing(labels)}"
    if names or not labels[0]:
        whose = f" of {listing(names)}" if names else ""
        sheet.log.notes.append(f"Took column {time[0] + 1} ({listing(labels)}) as the time{whose}.")
    elif labels != wanted.time:
        sheet.log.notes.append(f"Took {columns} as the time.")


def _doubt_pooling(body: Table, tags: list[int]) -> None:
    """A model that reads the column "Value" of a long table would get every tag's values."""
    for position in map(str, tags):
        if len(distinct := pd.unique(body.columns[position])) > 1:
            body.log.warnings.append(
                f"{body.source}: the rows of {listing(distinct, 4)} in the column "
                f"{show(body.headers[position])} were read as one quantity. If they are different "
                'tags, name the tag in place of the column, with column = "..." in the model file.'
            )
