"""Finding the tables of a file: on which sheets, under which row, and in which layout."""

from collections import Counter
from typing import NamedTuple

from jaxfilter.files import limits
from jaxfilter.files.data.columns import RENAME, Wanted
from jaxfilter.files.data.formats.sheet import Sheet
from jaxfilter.files.data.layouts.clocks import mentioning_time, shared_times
from jaxfilter.files.data.layouts.header import ColumnsNotFound, Header, is_words
from jaxfilter.files.data.layouts.long import long_tables, may_be_long
from jaxfilter.files.data.layouts.names import TIME_NAMES, match
from jaxfilter.files.data.layouts.wide import wide_tables
from jaxfilter.files.data.table import Table
from jaxfilter.files.errors import FileError, listing, show, suggest
from jaxfilter.files.options import remedy, setting
from jaxfilter.spec.messages import Diagnosis, Message


def tidy_tables(
    sheets: list[Sheet], source: str, wanted: Wanted, partial: bool
) -> list[list[Table]]:
    """The tables of each sheet that is used. With `partial`, other files hold further columns.

    Of several sheets, one wide table with every required column is enough. Failing that, the sheets
    share the columns.
    """
    used, misses = {}, []
    for is_strict in (True, False) if len(sheets) > 1 else (False,):
        for sheet in sheets:
            try:
                is_partial = not is_strict and (partial or len(sheets) > 1)
                used[sheet] = _tables(sheet, wanted, is_partial, wide_only=is_strict)
            except ColumnsNotFound as miss:
                misses.append(miss)
        if used:
            break
    for sheet, tables in used.items():
        if wanted.experiment and wanted.experiment not in tables[0].columns:
            problem = f"no column {show(wanted.experiment)}, which says what experiment a row is of"
            raise FileError(f"{sheet.source}: {problem}. Every file needs it.")
    held = {
        sheet: [name for name in wanted.values if any(name in table.columns for table in tables)]
        for sheet, tables in used.items()
    }
    counts = Counter(name for names in held.values() for name in names)
    if not used or not (partial or {*wanted.required} <= {*counts, wanted.experiment}):
        raise max(misses, key=lambda miss: miss.nearness)
    shared = [name for name, count in counts.items() if count > 1]
    if len(used) > 1 and (shared or not counts):
        choices = [s.choice for s in used if s.choice and (not shared or {*shared} & {*held[s]})]
        (option, first), names = choices[0], listing(name for _, name in choices)
        cause = f"{source}: the {option}s {names} all have {listing(shared) or 'the columns'}."
        raise FileError(Diagnosis(cause, remedy("Set {}.", option, show(first))))
    others = [s.choice[1] for s in sheets if s not in used and s.choice and s.choice[0] == "member"]
    for sheet in used:
        if len(used) > 1 or others:
            sheet.log.notes.append(f"Read {listing(held[sheet])} from {sheet.source}.")
    return list(used.values())


class _Fit(NamedTuple):
    """How well a header fits, with the weightiest evidence first."""

    is_usable: bool  # a wide table can be read under it
    is_heading: bool
    names: int  # the required names that it has
    own_names: int  # those of them that stand in its own row
    has_own_time: bool


def _tables(sheet: Sheet, wanted: Wanted, partial: bool, wide_only: bool) -> list[Table]:
    wide, fit, long = _headers(sheet, wanted, partial)
    is_wide = fit.is_usable and wide.find(wanted.values)
    if long and wanted.values and not is_wide and not wide_only:
        if wanted.time and not partial and not long.find(wanted.time):
            raise _not_found(long, [*wanted.time])
        try:
            if tables := long_tables(long, partial):
                return tables
        except ColumnsNotFound:
            if not fit.is_usable:
                raise
    if absent := _absent(wide, partial):
        raise _not_found(wide, absent)
    if wide_only and fit.own_names < fit.names:  # another sheet may have them in one row
        raise ColumnsNotFound(f"{wide.place}: the names are not all in this row.")
    if not fit.is_usable and ((wide_only and long) or sum(map(bool, wide.labels)) < 2):
        problem = f"there is no time column beside {listing(filter(None, wide.labels))}."
        raise (FileError if partial else ColumnsNotFound)(f"{wide.place}: {problem}")
    return wide_tables(wide)


def _headers(sheet: Sheet, wanted: Wanted, partial: bool) -> tuple[Header, _Fit, Header | None]:
    """The best header for a wide table, its fit, and the first that may be a long table's."""
    best: tuple[Header, _Fit] | None = None
    long = None
    for candidate in sheet.candidates():
        if best and best[1].is_usable and candidate.is_last_resort:
            break
        cells = [cell.strip() for cell in candidate.nearby(0)]
        if not any(cells) or (best and not is_words(cells) and not match(cells, wanted.names)):
            continue
        header = Header(sheet, candidate, wanted)
        if long is None and may_be_long(cells, wanted.options) and _has_time(header, set()):
            long = header
        fit = _fit(header, partial)
        if best is None or fit > best[1]:
            best = header, fit
        if fit.is_usable and fit.has_own_time and fit.own_names == len(wanted.required):
            break
    if best is None:
        expected = f"Expected the columns {listing([*wanted.time, *wanted.required])}."
        raise ColumnsNotFound(f"{sheet.source}: found no table. {expected}" + sheet.doubt)
    return *best, long


def _fit(header: Header, partial: bool) -> _Fit:
    wanted = header.wanted
    matched, own = header.find(wanted.names), match(header.names, wanted.names)
    claimed = set().union(*(matched.get(name, ()) for name in wanted.values))
    has_own_time = bool(own.keys() & {*wanted.time} or header.called(TIME_NAMES, claimed))
    is_table = sum(map(bool, header.labels)) > 1 or (has_own_time and not wanted.required)
    return _Fit(
        is_table and not _absent(header, partial) and _has_time(header, claimed),
        is_table and (has_own_time or is_words(header.names)),
        sum(name in matched for name in wanted.required),
        sum(name in own for name in wanted.required),
        has_own_time,
    )


def _has_time(header: Header, claimed: set[int]) -> bool:
    if header.find(header.wanted.time) or shared_times(header, claimed):
        return True
    # A row of a long table can hold a wanted name, too.
    return bool(mentioning_time(header, claimed)) and is_words(header.names)


def _absent(header: Header, partial: bool) -> list[str]:
    wanted, matched = header.wanted, header.find(header.wanted.names)
    if partial:
        is_useful = any(name in matched for name in wanted.values) or header.called(("amt",))
        return [] if is_useful else wanted.values
    return [name for name in dict.fromkeys([*wanted.time, *wanted.required]) if name not in matched]


def _not_found(header: Header, absent: list[str]) -> ColumnsNotFound:
    wanted = header.wanted
    cells, required = [*filter(None, header.labels)], {*wanted.time, *wanted.required}
    name_it = RENAME
    if absent[0] in (*wanted.time, wanted.experiment):
        name_it = setting("time_column" if absent[0] in wanted.time else "experiment", '"..."')
    cause = f"{header.place}: no column {listing(absent)} among {listing(cells, 30)}."
    cause += suggest(absent[0], [cell for cell in cells if cell not in required])
    advice = Message("If the file calls it something else, set {}.", name_it)
    if not header.find(wanted.values) and wanted.values:
        template = " If it is a long table, with a tag in each row, set {} and {}."
        advice += Message(template, *(setting(f"{c}_column", '"..."') for c in ("tag", "value")))
    if header.candidate.separator and required <= {*absent}:
        advice += (
            f" The names must be in the first {limits.HEADER_SEARCH_ROWS} rows, or else set "
            "header_row; for an unusual separator or encoding, set those options."
        )
    cause = Diagnosis(cause, advice + header.sheet.doubt)
    return ColumnsNotFound(cause, nearness=len(required) - len(absent))
