"""Which column holds the times of each column of values."""

import re
from collections.abc import Collection
from itertools import pairwise

import numpy as np

from jaxfilter.files.data.cells import is_blank, is_number, to_number
from jaxfilter.files.data.layouts.header import Header, looks_like_time
from jaxfilter.files.data.layouts.names import TIME_NAMES, bare, key, unit_of
from jaxfilter.files.data.table import Table
from jaxfilter.files.errors import FileError, listing, show
from jaxfilter.files.options import ReadOptions, remedy, setting
from jaxfilter.spec.messages import Diagnosis, Message

Time = tuple[int, ...]  # the position of a time column, or those of a date and a time of day

TIME_WORDS = ("time", "times", "timestamp", "datetime", "date", "stamp", "zeit")
# The names that historians and loggers give it, which count if no column has a usual one.
_OTHER_NAMES = (
    *"xvalue tstamp iptrendtime dateandtime timestamputc timeutc utctime datetimeutc".split(),
    *"sampletime eventtime sourcetimestamp elapsedtime zeit zeitstempel".split(),
)
_MENTIONS_TIME = re.compile(r"(?i:time|date|stamp|zeit|sampled|clock)|^t[\d_ .]|[_ .]t$|^t$")
_SECONDS = {
    name: seconds
    for names, seconds in (
        ("ms msec milliseconds", 1e-3),
        ("s sec secs second seconds", 1.0),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days", 86400.0),
    )
    for name in names.split()
}


def shared_times(header: Header, claimed: Collection[int]) -> list[int]:
    """The columns that are called a time and nothing more, by the best evidence that there is."""
    free = header.free(claimed)

    def is_unnamed_dates(i: int) -> bool:
        examples = header.examples[i]
        return not header.labels[i] and bool(examples) and all(map(looks_like_time, examples))

    return (
        [i for i in free if key(header.names[i]) in TIME_NAMES]
        or [i for i in free if any(key(word) in TIME_NAMES for word in header.details[i])]
        or [i for i in free if _stem(header, i) in (*TIME_WORDS, *_OTHER_NAMES)]
        or [i for i in free if is_unnamed_dates(i)]
    )


def own_times(
    header: Header, values: dict[str, int], claimed: Collection[int], options: ReadOptions
) -> dict[str, Time]:
    """The time columns that the options give to a column, or that bear its name."""
    own = {}
    for name, position in values.items():
        if name in options.sensor_times:
            own[name] = (header.position(options.sensor_times[name], "sensor_times"),)
            continue
        words = header.companions(position, TIME_WORDS, claimed)
        named = sorted(words, key=words.__getitem__)
        if [words[i] for i in named] == ["date", "time"]:
            own[name] = tuple(named)
            continue
        # `t_wall` may be a temperature, so it is taken only where nothing else could be the time.
        if not named and not options.time_column and not shared_times(header, claimed):
            named = [
                i for i in header.companions(position, ("t",), claimed) if _mentions(header, i)
            ]
        if len(named) > 1:
            cause = f"{header.place}: which of {header.listed(named)} is the time of {show(name)}?"
            raise FileError(Diagnosis(cause, Message("Set {}.", _own_time_setting(name, "..."))))
        if named:
            own[name] = (named[0],)
    return own


def main_times(header: Header, named: list[list[int]], claimed: Collection[int]) -> list[Time]:
    """The table's time, or several that each head some columns. The first sets the unit.

    `named` has the matches of each name in `time_column`.
    """
    if len(named) == 2:
        for matches in named:
            if len(matches) > 1:
                problem = header.could_each_be(matches, header.names[matches[0]])
                raise FileError(f"{problem} Rename one.")
        return [(named[0][0], named[1][0])]
    likely = named[0] if named else shared_times(header, claimed)
    if len({_stem(header, i) for i in likely}) == 1:
        family = sorted(
            {*likely, *(i for i in header.free(claimed) if _is_twin(header, i, likely[0]))}
        )
        if all(b - a > 1 for a, b in pairwise(family)):
            return [(i,) for i in dict.fromkeys([*likely, *family])]
    if len(likely) == 1:
        return [(likely[0],)]
    by_name = {key(header.labels[i]): i for i in likely}
    if len(likely) == 2 and by_name.keys() == {"date", "time"}:
        days, clocks = header.examples[by_name["date"]], header.examples[by_name["time"]]
        are_days = all(looks_like_time(d) and ":" not in d.removesuffix(" 00:00:00") for d in days)
        if days and are_days and all(re.match(r"\d\d?:\d\d", clock) for clock in clocks):
            return [(by_name["date"], by_name["time"])]
    choices = header.listed(likely) or listing(filter(None, header.labels))
    advice = remedy("Set {}.", "time_column", '"..."', '["Date", "Time"]')
    raise FileError(Diagnosis(f"{header.place}: which of {choices} is the time?", advice))


def time_beside(header: Header, times: list[Time], name: str, position: int) -> Time:
    """Of several time columns, the nearest on the side where the table puts them."""
    if len(times) == 1:
        return times[0]
    places = sorted(time[0] for time in times)
    filled = [i for i, label in enumerate(header.labels) if label or i in places]
    leads, trails = filled[0] == places[0], filled[-1] == places[-1]
    before, after = [i for i in places if i < position], [i for i in places if i > position]
    if trails and not leads and after:
        return (after[0],)
    if before and not trails:
        return (before[-1],)
    if before and len({header.labels[i] for i in places}) == len(places):
        return (before[-1],)  # `doubt_times` looks at the one that follows
    cause = header.could_each_be(places, f"the time of {name}")
    advice = Message("Give its number, as in {}.", _own_time_setting(name, places[-1] + 1))
    raise FileError(Diagnosis(cause, advice))


def seconds_in_unit(header: Header, time: Time) -> float | None:
    """The unit of a time column, where its name or a row of units gives one."""
    label = header.labels[time[0]]
    words = [unit_of(label), *(word.strip("()[]") for word in header.details[time[0]])]
    words += re.split(r"[\s_/]+", label)[1:][-1:]
    return next((_SECONDS[word.lower()] for word in words if word.lower() in _SECONDS), None)


def possible_times(header: Header, claimed: Collection[int]) -> list[int]:
    """The other columns that might be the times of some values."""
    return [i for i in header.free(claimed) if _mentions(header, i) or not header.labels[i]]


def doubt_times(
    header: Header, body: Table, name: str, value: int, time: Time, others: list[int]
) -> None:
    """Speak up if another column, between `time` and `value` or next after it, may be its time."""
    near = [
        i for i in others if time[-1] < i <= value + 1 or i in header.companions(value, "t", ())
    ]
    if not near or not len(body.rows):
        return
    has_value, has_time = (~is_blank(body.columns[str(i)]) for i in (value, time[0]))
    for other in near:
        cells = body.columns[str(other)]
        filled = ~is_blank(cells)
        # Rows of units hold words in every column, and are no part of the comparison.
        top = next(
            (k for k, c in enumerate(cells[:20]) if is_number(c) or looks_like_time(c)), None
        )
        if top is None or (has_value & ~filled)[top:].any() or not has_value[top:].any():
            continue
        own, usual = cells[top:][filled[top:]], body.columns[str(time[0])][top:][filled[top:]]
        if not _increases(own) or _in_step(own, usual):
            continue
        cause = (
            f"{body.source}: column {other + 1} ({show(header.labels[other])}) may hold the times "
            f"of {show(name)}, in place of {header.listed(time)}."
        )
        choices = (header.labels[other] or other + 1, header.labels[time[0]])
        advice = Message("To say which, set {}.", _own_time_setting(name, *choices))
        # A column that is filled from the top and ends early cannot belong to the table's rows.
        if filled[top : top + len(own)].all() and 1 < len(own) != has_time[top:].sum():
            raise FileError(Diagnosis(cause, advice))
        if header.labels[other]:
            body.log.warnings.append(Diagnosis(f"{cause} It was not used.", advice))


def _numbers(cells: np.ndarray) -> np.ndarray:
    """NaN for what is no number. Only order and proportion matter, so either mark will do."""
    if cells.dtype != object:
        return cells.astype(float)
    return np.array([to_number(cell.replace(",", "."), ".") for cell in cells], dtype=float)


def _increases(cells: np.ndarray) -> bool:
    if all(isinstance(cell, str) and looks_like_time(cell) for cell in cells[:20]):
        return True
    steps = np.diff(_numbers(cells[:1000]))
    return bool((steps > 0).all() or (steps < 0).all())


def _in_step(own: np.ndarray, usual: np.ndarray) -> bool:
    """Whether two columns could be one clock, written in two ways."""
    own, usual = own[:1000], usual[:1000]
    a, b = _numbers(own), _numbers(usual)
    if np.isnan(a).all() or np.isnan(b).all():
        return np.isnan(a).all() != np.isnan(b).all() or all(
            str(x) in str(y) or str(y) in str(x) for x, y in zip(own, usual, strict=True)
        )
    factors = {x / y for x in _SECONDS.values() for y in _SECONDS.values()}
    return any(np.abs(a * factor - b).max() <= 1e-3 * np.ptp(b) for factor in factors)


def _own_time_setting(name: str, *columns: str | int) -> Message:
    return setting("sensor_times", *(f"{{ {show(name)} = {show(c)} }}" for c in columns))


def _mentions(header: Header, i: int) -> bool:
    return bool(_MENTIONS_TIME.search(bare(header.labels[i])))


def _stem(header: Header, i: int) -> str:
    """The name without the number that tells it from its twins, as in "Time.1" or "Time 2"."""
    detail = next((word for word in header.details[i] if key(word) in TIME_NAMES), "")
    name = key(header.names[i]).rstrip("0123456789")
    return name if name in (*TIME_NAMES, *_OTHER_NAMES) else key(detail) or name


def _is_twin(header: Header, i: int, time: int) -> bool:
    if _stem(header, i) != _stem(header, time) or not (header.labels[i] or header.examples[i]):
        return False
    if not header.labels[i]:
        return all(map(looks_like_time, header.examples[i]))
    if _stem(header, i) != "t":
        return True
    # T1 and t2 beside t are more likely temperatures.
    name, main = bare(header.labels[i]), bare(header.labels[time])
    return name[0] == main[0] and (main[-1].isdigit() or not re.fullmatch(r"[tT]_?\d+", name))
