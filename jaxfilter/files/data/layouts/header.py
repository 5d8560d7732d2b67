"""A table's header: one row of names, and the rows of words around it that say more."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import product, takewhile
from typing import Any

from jaxfilter.files import limits
from jaxfilter.files.data.cells import is_number
from jaxfilter.files.data.columns import Wanted
from jaxfilter.files.data.formats.sheet import ROWS_ABOVE, ROWS_BELOW, Candidate, Sheet
from jaxfilter.files.data.layouts.names import SECONDS, TIME_NAMES, bare, key, match, unit_of
from jaxfilter.files.data.table import Table
from jaxfilter.files.errors import FileError, listing, show, suggest
from jaxfilter.spec.messages import Diagnosis

Time = tuple[int, ...]  # the position of a time column, or those of a date and a time of day

_DATE_OR_CLOCK = re.compile(r"\s*(\d+:\d\d|\d+[-./ ]\w+[-./ ]\d\d|\w{3,9} \d\d?,? \d{4})")
_VALUE_ENDING = re.compile(r"(?i)(?<=\w)[\s._:/-]+(value ?y?|val)$")


class ColumnsNotFound(FileError):
    """A sheet lacks the columns. `nearness` ranks the misses of several sheets."""

    def __init__(self, message: str, nearness: int = 0) -> None:
        super().__init__(message)
        self.nearness = nearness


def looks_like_time(cell: str) -> bool:
    return bool(_DATE_OR_CLOCK.match(cell))


def is_words(cells: Iterable[str]) -> bool:
    return not any(is_number(cell) or looks_like_time(cell) for cell in cells)


class Header:
    """What each column of a sheet is called, if `candidate` is the row of names.

    Attributes:
        names: The candidate's cells. A name that spans several columns stands in each.
        details: For each column, its cells in the header's other rows, such as "PV" or a unit.
        examples: For each column, its first few cells of data.
        ignored: The columns that the user asked not to see.
    """

    def __init__(self, sheet: Sheet, candidate: Candidate, wanted: Wanted) -> None:
        self.sheet, self.wanted, self.options = sheet, wanted, wanted.options
        self.candidate, self.log = candidate, sheet.log
        self.place = f"{sheet.source}, row {candidate.row}" if candidate.row else sheet.source
        self.names = [cell.strip() for cell in candidate.nearby(0)]
        if (width := len(self.names)) > limits.COLUMNS:
            raise self.error(f"{width:,} columns, and the limit is {limits.COLUMNS:,}.")
        following = map(candidate.nearby, range(1, ROWS_BELOW))
        rows = [row for row in following if row]
        preceding = map(candidate.nearby, range(-1, -ROWS_ABOVE - 1, -1))
        below, above = [], []
        if is_words(self.names) or any(key(name) in TIME_NAMES for name in self.names):
            below = list(takewhile(is_words, rows))
            above = list(takewhile(lambda row: len(row) > 1 and is_words(row), preceding))
        self.examples = _by_column(rows[len(below) :], width)
        self._span(_by_column(below, width))
        self.details = _by_column([*below, *map(_filled_rightwards, above)], width)
        self.ignored: set[int] = set()
        self.ignored = set().union(*self.find(self.options.ignore_columns).values())

    def _span(self, below: list[list[str]]) -> None:
        """A merged cell is exported as a name and then blanks, each with a word below it."""
        for i in range(1, len(self.names)):
            if self.names[i] or not (below[i] and below[i - 1]):
                continue
            is_time = any(key(word) in TIME_NAMES for word in (self.names[i - 1], *below[i]))
            is_remark = key(below[i][0]).removesuffix("s") in ("note", "comment", "remark")
            if not is_time and not is_remark:
                self.names[i] = self.names[i - 1]

    @cached_property
    def labels(self) -> list[str]:
        """The names, with a detail where several columns share one or a column has none."""
        counts, labels = Counter(self.names), []
        pairs = Counter(
            (n, d) for n, ds in zip(self.names, self.details, strict=True) for d in {*ds}
        )
        for name, details in zip(self.names, self.details, strict=True):
            own = [detail for detail in details if not name or pairs[name, detail] < counts[name]]
            labels.append(f"{name} {own[0]}".strip() if own else name)
        return labels

    def free(self, claimed: Collection[int] = ()) -> list[int]:
        return [i for i in range(len(self.names)) if i not in claimed and i not in self.ignored]

    def with_word(self, words: Collection[str], among: Iterable[int]) -> list[int]:
        """The columns that have one of `words` in any row of the header."""
        return [i for i in among if {*words} & {*map(key, [self.names[i], *self.details[i]])}]

    def find(self, names: Iterable[str], claimed: Iterable[int] = ()) -> dict[str, list[int]]:
        """The columns that each name may mean: by name, or else by name and detail together."""
        names, counts = list(names), Counter(self.names)
        spellings = [self.names]
        for level in range(max(map(len, self.details), default=0)):
            details = ["".join(cells[level : level + 1]) for cells in self.details]
            pairs = list(zip(self.names, details, strict=True))
            spellings.append([f"{a} {b}" if a and b else "" for a, b in pairs])
            spellings.append([f"{b} {a}" if a and b else "" for a, b in pairs])
            # A detail alone could be a unit, so it counts only where the name tells nothing.
            spellings.append([b if not a or counts[a] > 1 else "" for a, b in pairs])
        spellings.append([_VALUE_ENDING.sub("", bare(name)) for name in self.names])
        matched: dict[str, list[int]] = {}
        for cells in spellings:
            if rest := [name for name in names if name not in matched]:
                matched |= match(cells, rest, self.ignored.union(claimed, *matched.values()))
        return matched

    def position(self, name: str | int, option: str) -> int:
        """The one column that an option names, or numbers from 1."""
        matches = self.find([str(name)]).get(str(name), [])
        if not matches and str(name).isdecimal() and 0 < int(name) <= len(self.names):
            return int(name) - 1
        if not matches:
            hint = suggest(str(name), filter(None, self.labels), "The columns are")
            raise self.error(f"there is no column {show(name)} for {option}.{hint}")
        if len(matches) > 1:
            raise self.error(self.could_each_be(matches, str(name)), f"Give {option} its number.")
        return matches[0]

    def error(self, problem: str, advice: str = "") -> FileError:
        return FileError(Diagnosis(f"{self.place}: {problem}", advice))

    def could_each_be(self, positions: Sequence[int], name: str) -> str:
        which = " and ".join(f"{i + 1} ({show(self.labels[i])})" for i in positions[:4])
        return f"columns {which} could each be {show(name)}."

    def listed(self, positions: Iterable[int]) -> str:
        return listing(self.labels[i] for i in positions)

    def called(self, words: Collection[str], claimed: Collection[int] = ()) -> list[int]:
        """The columns whose name is one of `words`."""
        return [i for i in self.free(claimed) if key(self.names[i] or self.labels[i]) in words]

    def companions(
        self, position: int, words: Collection[str], claimed: Collection[int]
    ) -> dict[int, str]:
        """The columns named for the one at `position` and one of `words`, as "wall time" is."""
        name = bare(self.names[position])
        owners = {key(name), key(self.labels[position]), key(_VALUE_ENDING.sub("", name))}
        if self.names.count(self.names[position]) > 1:
            owners |= {key(detail) for detail in self.details[position]}
        return {
            i: word
            for owner, word in product(sorted(owners - {""}), words)
            for spelling in (owner + word, word + owner)
            for i in self._spellings.get(spelling, ())
            if i != position and i not in claimed and i not in self.ignored
        }

    @cached_property
    def _spellings(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for i, name in enumerate(self.names):
            # Brackets hold the sensor in "Time (wall)", but a unit in "Time (h)".
            bracketed = unit_of(name) if len(unit_of(name)) > 3 else ""
            for detail in {"", bracketed, *self.details[i]}:
                positions.setdefault(key(name) + key(detail), []).append(i)
        return positions

    def seconds_in_unit(self, time: Time) -> float | None:
        """The unit of a time column, where its name or a row of units gives one."""
        label = self.labels[time[0]]
        words = [unit_of(label), *(word.strip("()[]") for word in self.details[time[0]])]
        words += re.split(r"[\s_/]+", label)[1:][-1:]
        return next((SECONDS[word.lower()] for word in words if word.lower() in SECONDS), None)

    def read(self, values: Iterable[int], times: Iterable[Time], texts: Iterable[int]) -> Table:
        """The cells of these columns, each named by its position."""
        uses: dict[int, Any] = dict.fromkeys(texts, "text") | dict.fromkeys(values, "number")
        for first, *rest in times:
            uses |= {first: "number", rest[0]: "text"} if rest else {first: "time"}
        body = self.sheet.read(self.candidate, uses)
        body.headers.update({i: self.labels[i] or "time" for i in uses})
        return body


def _by_column(rows: Sequence[Sequence[str]], width: int) -> list[list[str]]:
    """The cells of each column that are not blank."""
    return [
        [row[i].strip() for row in rows if i < len(row) and row[i].strip()] for i in range(width)
    ]


def _filled_rightwards(row: Sequence[str]) -> list[str]:
    filled = [""]
    for cell in row:
        filled.append(cell.strip() or filled[-1])
    return filled[1:]
