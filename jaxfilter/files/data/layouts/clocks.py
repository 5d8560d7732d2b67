"""Which column holds the times of each column of values."""

import re
from collections.abc import Collection
from itertools import pairwise

from jaxfilter.files.data.layouts.header import Header, Time, looks_like_time
from jaxfilter.files.data.layouts.names import TIME_NAMES, bare, key, loose, stem
from jaxfilter.files.data.layouts.rivals import Evidence, evidence
from jaxfilter.files.data.table import Table
from jaxfilter.files.errors import FileError, show
from jaxfilter.files.options import remedy
from jaxfilter.spec.messages import Diagnosis, Message

TIME_WORDS = ("time", "times", "timestamp", "datetime", "date", "stamp", "zeit")
# The names that historians and loggers give it, which count if no column has a usual one.
_OTHER_NAMES = (
    *"xvalue ts tstamp iptrendtime dateandtime timestamputc timeutc utctime datetimeutc".split(),
    *"sampletime eventtime sourcetimestamp elapsedtime zeitstempel".split(),
)
_MENTIONS_TIME = re.compile(r"(?i:time|date|stamp|zeit|sampled|clock)|^t[\d_ .]|[_ .]t$|^t$")


def shared_times(header: Header, claimed: Collection[int]) -> list[int]:
    """The columns that are called a time and nothing more, by the best evidence that there is."""
    free, names = header.free(claimed), header.names
    return (
        [i for i in free if loose(bare(names[i])) in TIME_NAMES]
        or header.with_word(TIME_NAMES, free)
        or [i for i in free if stem(names[i]) in (*TIME_WORDS, *_OTHER_NAMES)]
        or [i for i in free if _is_unnamed_dates(header, i)]
    )


def mentioning_time(header: Header, claimed: Collection[int]) -> list[int]:
    return [i for i in header.free(claimed) if _MENTIONS_TIME.search(bare(header.labels[i]))]


def named_times(header: Header) -> list[int]:
    """The columns that `time_column`, or the first of its pair, may mean."""
    matched = header.find(header.wanted.names)
    is_found = header.wanted.time and all(name in matched for name in header.wanted.time)
    return matched[header.wanted.time[0]] if is_found else []


def main_times(header: Header, claimed: Collection[int]) -> list[Time]:
    """The table's time, or several that each head some columns. The first sets the unit."""
    if (named := named_times(header)) and len(header.wanted.time) == 2:
        return [tuple(header.position(name, "time_column") for name in header.wanted.time)]
    likely = named or shared_times(header, claimed)
    if likely:
        twins = [i for i in header.free(claimed) if _is_twin(header, i, likely[0])]
        family = sorted({likely[0], *twins})
        if {*likely} <= {*family} and all(b - a > 1 for a, b in pairwise(family)):
            return [(i,) for i in dict.fromkeys([*likely, *family])]
    if len(likely) == 1:
        return [(likely[0],)]
    by_name = {key(header.labels[i]): i for i in likely}
    if len(likely) == 2 and by_name.keys() == {"date", "time"}:
        days, clocks = header.examples[by_name["date"]], header.examples[by_name["time"]]
        are_days = all(looks_like_time(d) and ":" not in d.removesuffix(" 00:00:00") for d in days)
        if days and are_days and all(re.match(r"\d\d?:\d\d", clock) for clock in clocks):
            return [(by_name["date"], by_name["time"])]
    raise which_time(header, likely or [i for i, label in enumerate(header.labels) if label])


def which_time(header: Header, choices: list[int]) -> FileError:
    advice = remedy("Set {}.", "time_column", '"..."', '["Date", "Time"]')
    return header.error(f"which of {header.listed(choices)} is the time?", advice)


class Clocks:
    """The time columns of a wide table: the names propose them, and the cells settle them.

    Attributes:
        mains: The time columns that bear no sensor's name.
        usual: The table's own time, if one column is plainly that. It serves wherever in doubt.
        proposed: The time of each column of values, going by the names.
        rivals: Other columns that might hold times.
    """

    def __init__(self, header: Header, values: dict[str, int], claimed: set[int]) -> None:
        self.header, self.values = header, values
        shared = (named := named_times(header)) or shared_times(header, claimed)
        own = {name: self._own(name, claimed | {*named}, bool(shared)) for name in values}
        # A column that the user gave to one sensor may still be the table's own time.
        taken = claimed | (set().union(*own.values()) - {*shared})
        try:
            self.mains = main_times(header, taken)
        except FileError:
            if not (own and all(own.values())):
                raise
            self.mains = []
        self.usual = self.mains[0] if self.mains and 1 in (len(shared), len(self.mains)) else ()
        self.proposed = {name: own[name] or self._beside(name) for name in values}
        taken = claimed.union(self.usual, *self.proposed.values())
        unnamed = [i for i in header.free(taken) if i and not header.labels[i]]
        self.rivals = mentioning_time(header, taken) + unnamed

    def _own(self, name: str, claimed: set[int], has_shared: bool) -> Time:
        """The time that the options give to a column, or the only one that bears its name."""
        header, stated = self.header, self.header.options.sensor_times
        if name in stated:
            return (header.position(stated[name], "sensor_times"),)
        words = header.companions(self.values[name], TIME_WORDS, claimed)
        # `t_wall` may be a temperature, so it is taken only where nothing else could be the time.
        if not words and not has_shared:
            words = header.companions(self.values[name], ("t",), claimed)
            words = {i: "t" for i in mentioning_time(header, claimed) if i in words}
        is_one = len(words) == 1 or sorted(words.values()) == ["date", "time"]
        return tuple(sorted(words, key=words.__getitem__)) if is_one else ()

    def _beside(self, name: str) -> Time:
        """Of several main time columns, the nearest on the side where the table puts them."""
        if len(self.mains) == 1:
            return self.mains[0]
        labels, position = self.header.labels, self.values[name]
        places = sorted(time[0] for time in self.mains)
        filled = [i for i, label in enumerate(labels) if label or i in places]
        leads, trails = filled[0] == places[0], filled[-1] == places[-1]
        before, after = [i for i in places if i < position], [i for i in places if i > position]
        if trails and not leads and after:
            return (after[0],)
        if before and (not trails or len({labels[i] for i in places}) == len(places)):
            return (before[-1],)
        if self.usual:
            return self.usual
        cause = self.header.could_each_be(places, f"the time of {name}")
        raise self.header.error(cause, _advice(name, places[-1] + 1))

    def settled(self, body: Table, name: str) -> Time:
        """The time of a column. A second time column that may be its own is used or reported."""
        header, value, time = self.header, self.values[name], self.proposed[name]
        if name in header.options.sensor_times:
            return time
        if self.usual and time != self.usual:
            weight = evidence(header, body, value, time, self.usual)
            if weight is Evidence.POSSIBLE and (time in self.mains or time[-1] == value - 1):
                return time
            if weight in (Evidence.EQUAL, Evidence.LIKELY, Evidence.SURE):
                return time
            if weight is not Evidence.NONE:
                self._doubt(body, name, time[-1], self.usual, is_sure=False)
            return self.usual
        if time not in self.mains:
            return time
        named = header.companions(value, (*TIME_WORDS, "t"), ())
        for i in self.rivals:
            if time[-1] < i < value or abs(i - value) == 1 or i in named:
                weight = evidence(header, body, value, (i,), time)
                if weight in (Evidence.POSSIBLE, Evidence.LIKELY, Evidence.SURE):
                    self._doubt(body, name, i, time, weight is Evidence.SURE)
        return time

    def _doubt(self, body: Table, name: str, rival: int, time: Time, is_sure: bool) -> None:
        labels = self.header.labels
        cause = (
            f"{body.source}: column {rival + 1} ({show(labels[rival])}) may hold the times of "
            f"{show(name)}, in place of {self.header.listed(time)}."
        )
        advice = _advice(name, labels[rival] or rival + 1, labels[time[0]])
        if is_sure:
            raise FileError(Diagnosis(cause, advice))
        body.log.warnings.append(Diagnosis(f"{cause} It was not used.", advice))


def _advice(name: str, *columns: str | int) -> Message:
    choices = (f"{{ {show(name)} = {show(column)} }}" for column in columns)
    return remedy("To say which, set {}.", "sensor_times", *choices)


def _is_unnamed_dates(header: Header, i: int) -> bool:
    examples = header.examples[i]
    return not header.labels[i] and bool(examples) and all(map(looks_like_time, examples))


def _is_twin(header: Header, i: int, time: int) -> bool:
    """Whether a column is called as `time` is, but for a number as in "Time.1" or "Time 2"."""
    if not header.labels[time]:
        return _is_unnamed_dates(header, i)
    name, main = bare(header.names[i]), bare(header.names[time])
    if words := key(main) not in TIME_NAMES and {*map(key, header.details[time])} & {*TIME_NAMES}:
        return bool(header.with_word(words, [i]))
    if not name or stem(name) != stem(main):
        return False
    # T1 and t2 beside t are more likely temperatures.
    is_numbered = re.fullmatch(r"[tT]_?\d+", name) and not main[-1].isdigit()
    return stem(name) != "t" or (name[0] == main[0] and not is_numbered)
