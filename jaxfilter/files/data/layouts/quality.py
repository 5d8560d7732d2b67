"""Quality columns, which say whether the value in the same row may be used.

A wide table can hold a column that only sounds like a quality. So a doubt there leaves the values
as they are, with a warning, while in a long table it is an error.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfilter.files.data.cells import REJECTED, is_blank, to_number
from jaxfilter.files.data.layouts.header import Header
from jaxfilter.files.data.layouts.names import key, stem
from jaxfilter.files.data.table import Cells, Mask, Table, row_list
from jaxfilter.files.data.words import is_censored, is_status
from jaxfilter.files.errors import listing, show
from jaxfilter.files.options import remedy, setting
from jaxfilter.spec.messages import Message

_CLEAR = "quality qual opcquality qualitycode qualitydetail dataquality dataintegrity".split()
_CLEAR += "qualityflag qcflag iptrendqstatus iptrendqlevel qstatus".split()
_TRUE_IS_GOOD, _TRUE_IS_BAD = ("good", "isgood", "valid", "validity"), ("bad", "questionable")
_VAGUE = "status statuscode flag flags qc qualifier".split()  # these may describe something else
QUALITY_WORDS = (*_CLEAR, *_TRUE_IS_GOOD, *_TRUE_IS_BAD, *_VAGUE)

_GOOD = re.compile(r"good.*|ok|okay|valid|pass(ed)?|normal|gut|=")
_BAD = re.compile(r"(uncertain|questionable|suspect|doubtful|reject|nok|not ?(ok|good)|poor).*")
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}
_SWITCHES = ("on", "off", "open", "closed", "auto", "manual", "running", "stopped", "idle")
_STOPPAGES = (
    "shutdown",
    "offline",
    "fault",
)  # of a historian, or of a plant that is still measured
# In OPC DA, and so in Wonderware and Ignition, the top two bits of the low byte mean good.
_OPC_GOOD, _OPC_NOT_GOOD = range(192, 220), range(96)
_OPC_UA_UNCERTAIN = 2**30


class Link(NamedTuple):
    """A quality column, and how sure it is that it judges a given column of values."""

    position: int
    word: str  # what its name calls it, such as "quality" or "status"
    is_own: bool = True  # it is named for the values, or could belong to no others
    is_certain: bool = False  # the user has named it, or the table is long


def stated_links(header: Header, name: str) -> list[Link]:
    """The quality column that the options give to `name`, if any."""
    if name not in header.options.quality:
        return []
    position = header.position(header.options.quality[name], "quality")
    return [Link(position, key(header.labels[position]), is_certain=True)]


def by_content(header: Header, claimed: Collection[int]) -> list[int]:
    """The columns whose first cells say "Good" or "Bad", whatever they are called."""
    return [i for i in header.free(claimed) if {"good", "bad"} & {*map(key, header.examples[i])}]


def wide_links(header: Header, values: dict[str, int], times: set[int]) -> dict[str, list[Link]]:
    """The quality columns that may judge each column of a wide table."""
    claimed = {*times, *values.values()}
    telling = by_content(header, claimed)

    def named_for(value: int) -> list[Link]:
        named = header.companions(value, (*QUALITY_WORDS, "q"), claimed)
        # Q_wall is a flow of heat, and wall_Q may be.
        own = [Link(i, w) for i, w in named.items() if w != "q" or stem(header.labels[i])[-1] == w]
        name = key(header.names[value])
        return own or [Link(i, "status") for i in telling if name in _owners(header.labels[i])]

    links = {name: stated_links(header, name) or named_for(i) for name, i in values.items()}
    claimed |= {link.position for own in links.values() for link in own}
    words = {i: stem(header.names[i] or header.labels[i]) for i in header.free(claimed)}
    words = {i: word for i, word in words.items() if word in QUALITY_WORDS}
    others = [i for i in header.free({*words, *times}) if header.labels[i]]
    # Where one name recurs, each judges the column that it follows.
    recurs = len({*words.values()}) < len(words) and min(words) > min(others, default=0)
    for name, value in values.items():
        if links[name]:
            continue
        if recurs:
            end = min((i for i in others if i > value), default=len(header.names))
            links[name] = [Link(i, word) for i, word in words.items() if value < i < end]
        else:
            links[name] = [Link(i, word, others == [value]) for i, word in words.items()]
            if value + 1 in {*telling} - {*claimed, *words}:
                links[name].append(Link(value + 1, "status", is_own=False))
    return links


def _owners(label: str) -> list[str]:
    """The label without its last word, and without its first."""
    words = re.split(r"[\W_]+", label)
    return [key("".join(words[:-1])), key("".join(words[1:]))]


def screened(table: Table, body: Table, links: dict[str, list[Link]], header: Header) -> Table:
    """`table` without the values that their quality columns, which `body` holds, reject."""
    # One file keeps to one scheme of numbers, which the qualities of one sensor may not reveal.
    schemes: dict[str, set[str]] = {}
    for link in {link for own in links.values() for link in own}:
        schemes.setdefault(link.word, set()).update(_codes(body.columns[link.position]))
    body, columns = body.at_rows(table.rows), dict(table.columns)
    for name in (name for name in links if name in columns):
        judges = [_Judge(body, link, schemes[link.word], header) for link in links[name]]
        # Some historians give one quality in several forms, of which one is enough.
        for judge in [j for j in judges if j.verdicts and not j.unknown] or judges:
            bad = judge.rejected(name, table.headers[name]) & ~is_blank(columns[name])
            if bad.any():
                blank = REJECTED if columns[name].dtype == object else np.nan
                columns[name] = np.where(bad, blank, columns[name])
    return replace(table, columns=columns)


class _Judge:
    """What the codes of one quality column mean. `scheme` has those of all the columns like it."""

    def __init__(self, body: Table, link: Link, scheme: set[str], header: Header) -> None:
        self.body, self.link, self.scheme, self.wanted = body, link, scheme, header.wanted
        self.cells, self.label = body.columns[link.position], show(body.headers[link.position])
        self.codes = _codes(self.cells)
        self.is_vague = not link.is_certain and link.word in (*_VAGUE, "q")
        self.is_vague &= not any(key(code).startswith(("good", "bad")) for code in scheme)
        # "<5" may be a grade of the product, but a bare "<" or "BLQ" qualifies the value.
        limits = {code for code in self.codes if is_censored(code) and not re.search(r"\d", code)}
        self.codes -= limits if link.is_own else set()
        self.verdicts = self._verdicts()
        self.unknown = sorted(self.codes - self.verdicts.keys())

    def _verdicts(self) -> dict[str, bool]:
        """Whether each code means good. Those whose meaning is not sure are left out."""
        word, words = self.link.word, {code: code.strip().casefold() for code in self.codes}
        if (stated := self.wanted.options.good_quality) is not None:
            good = {str(code).strip().casefold() for code in stated}
            good |= {*map(_number, good)} - {None}
            verdicts = {code: text in good or _number(code) in good for code, text in words.items()}
            if not self.is_vague or word != "status" or any(verdicts.values()):
                return verdicts
        seen = {number for number in map(_number, self.scheme) if number is not None}
        is_whole = all(number.is_integer() for number in seen)
        is_opc_ua = is_whole and any(abs(number) >= _OPC_UA_UNCERTAIN for number in seen)
        is_opc = is_whole and (192 in seen or word == "opcquality")
        if not self.link.is_certain:  # a measurement may also pass through 192
            is_opc &= seen <= {*_OPC_GOOD, *_OPC_NOT_GOOD}
        verdicts = {}
        for code, text in words.items():
            number, truth = _number(code), _TRUTH.get(text)
            if word in (*_TRUE_IS_GOOD, *_TRUE_IS_BAD) and seen <= {0, 1} and number is not None:
                truth = bool(number)
            if truth is not None and word not in (*_VAGUE, "q"):
                verdicts[code] = truth != (word in _TRUE_IS_BAD)
            elif number is not None and is_opc_ua:
                verdicts[code] = 0 <= number < _OPC_UA_UNCERTAIN
            elif number is not None and is_opc:
                verdicts[code] = number in _OPC_GOOD
            elif _GOOD.fullmatch(text):
                verdicts[code] = True
            elif self.is_vague and text in _STOPPAGES:
                continue
            elif _BAD.fullmatch(text) or is_status(text):
                verdicts[code] = False
        return verdicts

    def rejected(self, name: str, spelling: str) -> Mask:
        """The rows to leave out of the column `name`. Whatever is in doubt is reported."""
        body, link, nothing = self.body, self.link, np.zeros(len(self.cells), dtype=bool)
        bad = self._where([code for code, is_good in self.verdicts.items() if not is_good])
        if self.unknown:
            self._report_unknown()
        if not bad.any() or (self.unknown and self.is_vague):
            return nothing
        is_input = name not in self.wanted.channels.values()
        if not link.is_own:
            problem = "marks a row as bad, but it is not clear for which columns. It was not used."
            choice = setting("quality", f"{{ {show(name)} = {self.label} }}")
            body.warn(link.position, bad, problem, self._or_ignore("Name them in {}", choice))
            return nothing
        if is_input and not link.is_certain and self.wanted.options.blank_inputs is None:
            problem = f"marks the input {show(spelling)} as bad, but its value was used."
            choice = setting("blank_inputs", '"hold"', "0")
            body.warn(link.position, bad, problem, self._or_ignore("To replace it, set {}", choice))
            return nothing
        body.log.notes.append(
            f"Left out {show(spelling)} in {row_list(body.rows[bad])}, where {self.label} is "
            f"{listing(pd.unique(self.cells[bad]), 4)}."
        )
        return bad

    def _report_unknown(self) -> None:
        link, where = self.link, self._where(self.unknown)
        is_measured = any(re.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*", c.strip()) for c in self.unknown)
        is_state = all(key(code) in _SWITCHES for code in self.unknown) or not link.is_own
        is_state = link.word == "q" or (link.word == "status" and is_state)
        if not self.verdicts and (is_measured or (self.is_vague and is_state)):
            return
        if len(self.scheme) == 1 and where.all():
            # 0 is bad in OPC DA, and good in OPC UA and Wonderware. As a status it means no fault.
            (code,) = self.unknown
            problem = f"{self.label} is {show(code)} throughout, which was taken as good."
            if link.word in _VAGUE and (_number(code) == 0 or not link.is_own):
                self.body.log.notes.append(problem)
            else:
                doubt = f"{self.body.source}: {problem} In some historians it may mean bad. "
                advice = remedy("To confirm it, set {}.", "good_quality", f"[{show(code)}]")
                self.body.log.warnings.append(doubt + advice)
            return
        codes, choice = listing(sorted(self.scheme)), setting("good_quality", "[...]")
        problem = f"is a quality whose meaning is not known. There are {codes}."
        advice = self._or_ignore("List those that mean good in {}", choice)
        if link.is_certain:
            raise self.body.error(link.position, where, problem, advice)
        self.body.warn(link.position, where, f"{problem} The values were used.", advice)

    def _where(self, codes: list[str]) -> Mask:
        return pd.Series(self.cells, dtype=object).isin(codes).to_numpy()

    def _or_ignore(self, template: str, choice: Message) -> Message:
        ignore = setting("ignore_columns", f"[{self.label}]")
        return Message(template + "; if it is no quality, set {}.", choice, ignore)


def _codes(cells: Cells) -> set[str]:
    distinct = pd.unique(cells)
    return set(distinct[~is_blank(distinct)])


def _number(code: str) -> float | None:
    is_hexadecimal = re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", code.strip())
    return float(int(code, 16)) if is_hexadecimal else to_number(code, ".")
