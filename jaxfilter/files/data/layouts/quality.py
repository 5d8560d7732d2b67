"""Quality columns, which say whether the value in the same row may be used."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxfilter.files.data.cells import REJECTED, is_blank, to_number
from jaxfilter.files.data.layouts.header import Header
from jaxfilter.files.data.layouts.names import key, unit_of
from jaxfilter.files.data.table import Mask, Table, row_list
from jaxfilter.files.data.words import BELOW_OR_ABOVE, NO_CENSORING, is_censored, is_status
from jaxfilter.files.errors import listing, show
from jaxfilter.files.options import ReadOptions, setting
from jaxfilter.spec.messages import Message

_CLEAR = "quality qual opcquality qualitycode qualitydetail dataquality dataintegrity".split()
_CLEAR += "qualityflag qcflag iptrendqstatus iptrendqlevel qstatus".split()
_TRUE_IS_GOOD, _TRUE_IS_BAD = ("good", "isgood", "valid", "validity"), ("bad", "questionable")
_VAGUE = "status statuscode flag flags qc qualifier".split()  # these may describe something else
QUALITY_WORDS = (*_CLEAR, *_TRUE_IS_GOOD, *_TRUE_IS_BAD, *_VAGUE)

_GOOD = re.compile(r"good.*|ok|okay|valid|pass(ed)?|normal|gut|=")
_BAD = re.compile(r"(uncertain|questionable|suspect|doubtful|reject|nok|not ?(ok|good)|poor).*")
# In OPC DA, and so in Wonderware and Ignition, the top two bits of the low byte mean good.
_OPC_GOOD = range(192, 220)
_OPC_UA_UNCERTAIN = 2**30


@dataclass(frozen=True)
class Link:
    """A quality column, and how sure it is that it judges a given column of values.

    Attributes:
        position: Where the quality column is.
        word: What its name calls it, such as "quality" or "status".
        is_own: It is named for the values, or is the only one that it could belong to.
        is_certain: It is a quality, so codes that are not understood are an error.
    """

    position: int
    word: str
    is_own: bool
    is_certain: bool


def quality_links(
    header: Header,
    name: str,
    value: int,
    times: Collection[int],
    claimed: Collection[int],
    options: ReadOptions,
) -> list[Link]:
    """The quality columns that may judge the column `value` of a wide table."""
    if name in options.quality:
        position = header.position(options.quality[name], "quality")
        return [Link(position, key(header.names[position]), True, True)]
    if named := header.companions(value, (*QUALITY_WORDS, "q"), claimed):
        # Q_wall is a flow of heat, and wall_Q may be.
        named = {i: w for i, w in named.items() if w != "q" or key(header.labels[i]).endswith("q")}
        return [Link(i, word, True, word in _CLEAR) for i, word in named.items()]
    if named := [i for i in by_content(header, claimed) if _bears_name(header, i, value)]:
        return [Link(i, "status", True, False) for i in named]
    given = {
        header.position(c, "quality") for c in options.quality.values() if header.find([str(c)])
    }
    # "Quality (wall)" belongs to the column that it names.
    names = {*map(key, header.names)} - {""}
    given |= {
        i
        for i, name in enumerate(header.names)
        if key(unit_of(name)) in names and len(unit_of(name)) > 3
    }
    unowned = [i for i in header.free({*claimed, *given}) if _stem(header, i) in QUALITY_WORDS]
    others = [i for i in header.free({*unowned, *times}) if header.labels[i]]
    if len({_stem(header, i) for i in unowned}) < len(unowned) and unowned[0] > min(
        others, default=0
    ):
        # The same name recurs, so each judges the column that it follows.
        end = min((i for i in others if i > value), default=len(header.names))
        own = [i for i in unowned if value < i < end]
        return [Link(i, _stem(header, i), True, _stem(header, i) in _CLEAR) for i in own]
    links = [Link(i, _stem(header, i), others == [value], False) for i in unowned]
    if value + 1 in by_content(header, {*claimed, *given, *unowned}):
        links.append(Link(value + 1, "status", False, False))
    return links


def by_content(header: Header, claimed: Collection[int]) -> list[int]:
    """The columns whose first cells say "Good" or "Bad", whatever they are called."""
    return [i for i in header.free(claimed) if {"good", "bad"} & {*map(key, header.examples[i])}]


def _bears_name(header: Header, position: int, value: int) -> bool:
    words = re.split(r"[\W_]+", header.labels[position])
    return len(words) > 1 and key(header.names[value]) in map(
        key, map("".join, (words[:-1], words[1:]))
    )


def screened(
    table: Table, body: Table, links: dict[str, list[Link]], options: ReadOptions
) -> Table:
    """`table` without the values that their quality columns, which `body` holds, reject."""
    every = {link for own in links.values() for link in own}
    codes = {link: _codes(body.columns[str(link.position)]) for link in every}
    body, columns = body.at_rows(table.rows), dict(table.columns)
    for name in (name for name in links if name in table.columns):
        # One file keeps to one scheme of numbers, which a single column may not reveal.
        verdicts = {
            link: _verdicts(
                set().union(*(codes[k] for k in every if k.word == link.word)), link, options
            )
            for link in links[name]
        }
        understood = [link for link, known in verdicts.items() if codes[link] <= known.keys()]
        bad = np.zeros(len(table.rows), dtype=bool)
        for link in links[name]:
            _refuse_censored(body, link)
        # Some historians give one quality in several forms, of which one is enough.
        for link in [link for link in understood if verdicts[link]] or links[name]:
            bad |= _rejected(body, table.headers[name], link, verdicts[link], options)
        if (bad := bad & ~is_blank(columns[name])).any():
            columns[name] = np.where(
                bad, REJECTED if columns[name].dtype == object else np.nan, columns[name]
            )
    return replace(table, columns=columns)


def _stem(header: Header, i: int) -> str:
    return key(header.names[i] or header.labels[i]).rstrip("0123456789")


def _codes(cells: np.ndarray) -> set[str]:
    distinct = pd.unique(cells)
    return set(distinct[~is_blank(distinct)])


def _verdicts(codes: Iterable[str], link: Link, options: ReadOptions) -> dict[str, bool]:
    """Whether each code means good. Those whose meaning is not sure are left out."""
    numbers = {code: _number(code) for code in codes}
    if options.good_quality is not None:
        good = {str(code).strip().casefold() for code in options.good_quality}
        good |= {_number(code) for code in good} - {None}
        verdicts = {
            code: code.strip().casefold() in good or n in good for code, n in numbers.items()
        }
        if link.is_certain or link.word != "status" or any(verdicts.values()):
            return verdicts
    seen = {number for number in numbers.values() if number is not None}
    is_whole = all(number.is_integer() for number in seen)
    is_opc = is_whole and (192 in seen or link.word == "opcquality")
    if not link.is_certain:  # a flow or a count may also pass through 192
        is_opc &= all(n in _OPC_GOOD or (0 <= n < 96 and n % 4 == 0) for n in seen)
    is_opc_ua = is_whole and any(abs(number) >= _OPC_UA_UNCERTAIN for number in seen)
    verdicts = {}
    for code, number in numbers.items():
        word = code.strip().casefold()
        truth = {"true": True, "yes": True, "false": False, "no": False}.get(word)
        if link.word in (*_TRUE_IS_GOOD, *_TRUE_IS_BAD) and seen <= {0, 1} and number is not None:
            truth = bool(number)
        if truth is not None and link.word not in _VAGUE and link.word != "q":
            verdicts[code] = truth != (link.word in _TRUE_IS_BAD)
        elif number is not None and (is_opc or is_opc_ua):
            verdicts[code] = 0 <= number < _OPC_UA_UNCERTAIN if is_opc_ua else number in _OPC_GOOD
        elif _GOOD.fullmatch(word) or _BAD.fullmatch(word) or is_status(word):
            verdicts[code] = bool(_GOOD.fullmatch(word))
    return verdicts


def _number(code: str) -> float | None:
    is_hexadecimal = re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", code.strip())
    return float(int(code, 16)) if is_hexadecimal else to_number(code, ".")


def _refuse_censored(body: Table, link: Link) -> None:
    cells = body.columns[str(link.position)]
    if marks := [code for code in _codes(cells) if is_censored(code)]:
        raise body.error(str(link.position), np.isin(cells, marks), BELOW_OR_ABOVE, NO_CENSORING)


def _rejected(
    body: Table, values: str, link: Link, verdicts: dict[str, bool], options: ReadOptions
) -> Mask:
    column = str(link.position)
    cells, label = pd.Series(body.columns[column], dtype=object), show(body.headers[column])
    codes = _codes(body.columns[column])
    bad = cells.isin([code for code, is_good in verdicts.items() if not is_good]).to_numpy()
    unknown, nothing = sorted(codes - verdicts.keys()), np.zeros(len(cells), dtype=bool)
    ignore = setting("ignore_columns", f"[{label}]")
    if unknown:
        is_measured = any(
            re.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*", code.strip()) for code in unknown
        )
        is_state = (
            link.word in ("status", "q") and not link.is_certain and not codes & verdicts.keys()
        )
        if is_measured or (is_state and (link.word == "q" or _is_state(unknown, link))):
            return nothing
        if cells.nunique() == 1:
            body.log.notes.append(
                f"{label} is {show(unknown[0])} throughout, which was taken as good."
            )
            return nothing
        problem = (
            f"is a quality whose meaning is not known. The column has {listing(sorted(codes))}."
        )
        template = "List those that mean good in {}; if it is no quality, set {}."
        advice = Message(template, setting("good_quality", "[...]"), ignore)
        where = cells.isin(unknown).to_numpy()
        if link.is_certain or (link.is_own and bad.any()):
            raise body.error(column, where, problem, advice)
        body.warn(column, where, f"{problem} It was not used.", advice)
        return nothing
    if not bad.any():
        return nothing
    if not link.is_own:
        problem = "marks a row as bad, but it is not clear for which columns."
        template = "Name them in {}; if it is no quality, set {}."
        advice = Message(template, setting("quality", f"{{ {show(values)} = {label} }}"), ignore)
        if link.word not in _VAGUE and not options.quality:
            raise body.error(column, bad, problem, advice)
        body.warn(column, bad, f"{problem} It was not used.", advice)
        return nothing
    body.log.notes.append(
        f"Left out {show(values)} in {row_list(body.rows[bad])}, where {label} is "
        f"{listing(pd.unique(body.columns[column][bad]), 4)}."
    )
    return bad


def _is_state(codes: list[str], link: Link) -> bool:
    """Whether a column called "status" tells the state of the plant, such as on or off."""
    switches = ("on", "off", "open", "closed", "auto", "manual", "running", "stopped", "idle")
    return not link.is_own or all(code.strip().casefold() in switches for code in codes)
