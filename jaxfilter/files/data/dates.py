"""From cells to date-times, asking wherever there are two ways to read them."""

import re
from datetime import datetime
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxfilter.files.data.cells import tidy
from jaxfilter.files.data.table import Table
from jaxfilter.files.options import ReadOptions, remedy, setting
from jaxfilter.spec.messages import Message

_STAMP = re.compile(
    r"(?P<date>.{6,30}?)(?:[T_ ,]+(?P<hour>\d\d?):(?P<rest>\d\d(?::\d\d(?:[.,]\d+)?)?) ?"
    r"(?P<half>[AP]M)? ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_SHORT_YEAR = re.compile(r"\d\d? \d\d? \d\d")
_CLEAR_FORMATS = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y")
_CLEAR_FORMATS += ("%d %b %y",)  # as historians write
_ISO = re.compile(r"\d{4}-\d\d")
_OFFSET = re.compile(r"(?<=\d)[T ][\d:.]+ ?(Z|[+-]\d\d(?::?\d\d)?)$")
_END_OF_DAY = re.compile(r"(?<=[T_ ,])24(?=:00(?::00(?:[.,]0+)?)?(?![:.,\d]))")
_HOUR = np.timedelta64(1, "h")


def read_dates(table: Table, cells: list[str], options: ReadOptions) -> pd.DatetimeIndex:
    """Parse text. The result has a zone only if the cells state one."""
    name = table.time_columns[0]
    texts = [tidy(cell) for cell in cells]
    # Some loggers write midnight as 24:00 of the day that ends.
    day_ends = np.array(["24:00" in text and bool(_END_OF_DAY.search(text)) for text in texts])
    for index in np.flatnonzero(day_ends):
        texts[index] = _END_OF_DAY.sub("00", texts[index])
    if pattern := options.date_format:
        try:
            zoned = "%z" in pattern.lower()
            stamps = pd.to_datetime(texts, format=pattern, errors="coerce", utc=zoned)
        except (ValueError, re.error) as error:
            raise table.error(name, 0, f"cannot be read with date_format: {error}") from None
    else:
        stamps = _from_iso(table, texts) if all(map(_ISO.match, texts)) else None
        if stamps is None or stamps.hasnans:
            stamps = _from_iso(table, _to_iso(table, texts, options))
    if stamps.hasnans:
        wrong = np.asarray(stamps.isna())
        option = setting("date_format", '"%d/%m/%Y %H:%M"')
        problem = f"does not fit date_format = {pattern!r}." if pattern else "is not a time."
        template = "Describe the dates with, say, {}; to leave the row out, set {}."
        advice = Message(template, option, table.skipping(wrong, "{}"))
        raise table.error(name, wrong, problem, advice)
    return stamps + pd.to_timedelta(day_ends.astype(int), unit="D") if day_ends.any() else stamps


def _from_iso(table: Table, texts: list[str]) -> pd.DatetimeIndex:
    # pandas is many times slower with offsets in the text, so they are taken off and applied here.
    offsets = [(match[1] if (match := _OFFSET.search(text)) else "") for text in texts]
    codes, distinct = pd.factorize(np.array(offsets, dtype=object))
    local = [text.removesuffix(end).rstrip() for text, end in zip(texts, offsets, strict=True)]
    try:
        stamps = pd.to_datetime(local, format="ISO8601", errors="coerce")
        zones = [datetime.fromisoformat(f"2000-01-01T00:00{offset}") for offset in distinct]
    except ValueError:
        problem = "is in a column whose time zones cannot be read. Write them like +01:00."
        raise table.error(table.time_columns[0], 0, problem) from None
    if stamps.hasnans or not any(distinct):
        return stamps
    if not all(distinct):
        bare = np.array([not offset for offset in offsets])
        raise table.error(table.time_columns[0], bare, "has no time zone, but other rows do.")
    shifts = pd.to_timedelta(np.array([zone.utcoffset() for zone in zones], dtype=object))
    instants = (stamps - shifts[codes]).tz_localize("UTC")
    return instants.tz_convert(zones[0].tzinfo) if len(zones) == 1 else instants


def _to_iso(table: Table, texts: list[str], options: ReadOptions) -> list[str]:
    """Respell date-times as ISO 8601, with "" for what is none."""
    days, clocks = [], []
    for match in map(_STAMP.fullmatch, texts):
        clock = _clock(match) if match else None
        days.append(match["date"] if match and clock is not None else "")
        clocks.append(clock or "")
    codes, distinct = pd.factorize(np.array(days, dtype=object))
    dates = _read_days(table, list(distinct), codes, options).dt.strftime("%Y-%m-%d").fillna("")
    pairs = zip(dates.to_numpy(dtype=object)[codes], clocks, strict=True)
    return [day and day + clock for day, clock in pairs]


def _clock(match: re.Match[str]) -> str | None:
    if match["hour"] is None:
        return ""
    hour, zone = int(match["hour"]), (match["zone"] or "").upper()
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    return f"T{hour:02}:{match['rest'].replace(',', '.')}{'Z' if zone.isalpha() else zone}"


def _read_days(table: Table, days: list[str], codes: np.ndarray, options: ReadOptions) -> pd.Series:
    spaced = pd.Series([re.sub(r"[\s.,/-]+", " ", day).strip() for day in days], dtype=object)

    def attempt(*patterns: str) -> pd.Series:
        readings = (pd.to_datetime(spaced, format=pattern, errors="coerce") for pattern in patterns)
        return reduce(pd.Series.fillna, readings)

    def row_of(mask: Any) -> int:
        return int(np.asarray(mask)[codes].argmax())

    name, option = table.time_columns[0], setting("day_first", "true", "false")
    short = [bool(_SHORT_YEAR.fullmatch(day)) for day in spaced]
    day_first, month_first = attempt("%d %m %Y", "%d %m %y"), attempt("%m %d %Y", "%m %d %y")
    choice = options.day_first
    if choice is None:
        only_day = day_first.notna() & month_first.isna()
        only_month = month_first.notna() & day_first.isna()
        differ = day_first.notna() & month_first.notna() & (day_first != month_first)
        # A two-digit year could also come first, unless that gives dates that do not exist.
        if any(short) and attempt("%y %m %d").notna().to_numpy()[short].all():
            advice = Message("If the year comes last, set {}; if not, set date_format.", option)
            raise table.error(name, row_of(short), "has a two-digit year.", advice)
        if only_day.any() and only_month.any():
            problem = f"has the month first, but row {table.rows[row_of(only_day)]} has the day"
            raise table.error(name, row_of(only_month), f"{problem} first. Correct the file.")
        if differ.any() and not (only_day.any() or only_month.any()):
            problem = "could have the day or the month first."
            raise table.error(name, row_of(differ), problem, Message("Set {}.", option))
        choice = not only_month.any()
        if only_day.any() or only_month.any():
            first, proof = "day" if choice else "month", table.rows[row_of(only_day | only_month)]
            table.log.notes.append(f"Dates have the {first} first, as row {proof} shows.")
    chosen, other = (day_first, month_first) if choice else (month_first, day_first)
    if (against := chosen.isna() & other.notna()).any():
        problem = f"is not a date with day_first = {str(choice).lower()}."
        raise table.error(name, row_of(against), problem)
    return chosen.fillna(attempt(*_CLEAR_FORMATS))


def localize(table: Table, stamps: pd.DatetimeIndex, options: ReadOptions) -> pd.DatetimeIndex:
    """Put the wall-clock times of one experiment, oldest first, in `zone`."""
    if stamps.tz is not None:
        return stamps.tz_convert(options.zone) if options.zone else stamps
    if options.zone is None:
        _look_for_clock_change(table, stamps)
        return stamps
    name, wall = table.time_columns[0], stamps.to_numpy()

    def in_zone(first: Any) -> pd.DatetimeIndex:
        return stamps.tz_localize(options.zone, ambiguous=first, nonexistent="NaT")

    first = np.ones(len(stamps), dtype=bool)
    early, late = in_zone(first), in_zone(~first)
    if early.hasnans:
        problem = f"never happened in {options.zone}, where the clocks skipped it. Check `zone`."
        raise table.error(name, np.asarray(early.isna()), problem)
    twice = np.flatnonzero(early != late)
    for night in np.split(twice, np.flatnonzero(np.diff(wall[twice]) > 24 * _HOUR) + 1):
        steps = np.diff(wall[night]) / _HOUR
        # The second pass starts where the clock goes back or, in hourly data, stands still.
        (turns,) = np.nonzero(steps < 0 if len(night) > 2 else steps <= 0)
        if len(turns) == 1 and not options.sort:
            first[night[turns[0] + 1 :]] = False
        elif options.repeated_hour:
            first[night] = options.repeated_hour == "first"
        elif len(night):
            advice = remedy("Set {}.", "repeated_hour", '"first"', '"second"')
            problem = f"happened twice in {options.zone}, and the rows do not show which is meant."
            raise table.error(name, night[0], problem, advice)
    return in_zone(first)


def _look_for_clock_change(table: Table, stamps: pd.DatetimeIndex) -> None:
    """With no zone, notice an hour repeated or lost on a night when clocks commonly change."""
    if len(stamps) < 2:
        return
    after, steps = pd.Series(stamps[1:]).dt, np.diff(stamps.to_numpy()) / _HOUR
    sunday = after.month.isin((3, 4, 9, 10, 11)) & (after.day_of_week == 6)
    night = (sunday & (after.hour <= 4)).to_numpy()
    template = 'Name the time zone, as in {}; use "UTC" for a clock that never changes.'
    name, advice = table.time_columns[0], remedy(template, "zone", '"Europe/Berlin"')
    usual = np.median(steps)
    stands_still = (steps == 0) & (0.75 < usual <= 1)  # as hourly data do when the hour repeats
    if (repeated := night & (steps >= -1) & ((steps < 0) | stands_still)).any():
        problem = "repeats an hour, as when clocks go back."
        raise table.error(name, repeated.argmax() + 1, problem, advice)
    if usual <= 1 and (lost := night & (np.abs(steps - usual - 1) < usual / 2)).any():
        problem = "follows a gap of an hour, as when clocks go forward."
        table.warn(name, lost.argmax() + 1, problem, advice)
