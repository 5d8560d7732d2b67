"""Columns that say more about a sample: that it is censored, its limits, or its standard deviation.

Each is copied into the table of its values, under the name that `part` gives.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfilter.files.data.cells import is_blank, to_number
from jaxfilter.files.data.layouts.header import Header
from jaxfilter.files.data.layouts.names import key, unit_of
from jaxfilter.files.data.layouts.quality import Link
from jaxfilter.files.data.table import Table, Values
from jaxfilter.files.data.words import BELOW_OR_ABOVE, is_censored, side_of
from jaxfilter.files.errors import show
from jaxfilter.files.model.laws import COUNTS
from jaxfilter.files.options import remedy, setting
from jaxfilter.spec.messages import Message

# As in NONMEM, Monolix and nlmixr, where 1 means below the limit and -1 above it.
_CENS = ("cens",)
_BELOW = ("blq", "bql", "bloq", "blloq")
# This may be said of a subject who left the study, and its numbers have no agreed sign.
_UNSURE = ("censored", "censoring", "censor")
_QUALIFIERS = tuple("qualifier operator sign modifier prefix relation".split())
_LIMITS = {
    "loq": ("lloq", "loq", "reportinglimit", "quantificationlimit"),
    "lod": ("lod", "llod", "mdl", "detectionlimit"),
    "upper": ("uloq",),
}
_PLAIN_SD = ("sd", "std", "stdev", "stddev", "standarddeviation", "sigma")
_OTHER_SD = ("uncertainty", "se", "sem", "stderr", "error", "err", "cv", "rsd")
_YES, _NO = ("true", "yes", "y", "x"), ("false", "no", "n", "none", "=", "exact")
BELOW_LIMIT = -2.0
"""A flag that says "below", where the cell beside it need not hold the limit."""


def part(name: str, role: str) -> str:
    return f"{name}\0{role}"


def stated_marks(header: Header) -> set[int]:
    """The columns that options name, which are then no quality columns."""
    names = [*header.options.censoring.values(), *header.options.sd.values()]
    return set().union(*header.find(name for name in names if isinstance(name, str)).values())


class Marks:
    """The marking columns of a sheet. `observed` has the position of each observation's values."""

    def __init__(
        self,
        header: Header,
        observed: Mapping[str, int],
        claimed: Collection[int],
        qualities: Mapping[str, list[Link]],
        *,
        is_long: bool,
    ) -> None:
        self.header, self.observed, self.claimed = header, observed, claimed
        self.is_long, self.is_alone = is_long, is_long or len(observed) == 1
        self.flags = {name: self._flags(name, qualities[name]) for name in observed}
        self.limits = {
            (name, role): positions[0]
            for name in observed
            for role, words in _LIMITS.items()
            if (positions := self._columns(name, words, self.is_alone))
        }
        self.deviations = {n: i for n in observed if (i := self._deviations(n)) is not None}

    @property
    def texts(self) -> list[int]:
        return [position for own in self.flags.values() for position in own]

    @property
    def numbers(self) -> list[int]:
        return [*self.limits.values(), *self.deviations.values()]

    def _columns(self, name: str, words: Collection[str], or_bare: bool) -> list[int]:
        """Those named for the observation and one of `words`, or else for a word alone."""
        own = self.header.companions(self.observed[name], words, self.claimed)
        return list(own) or (self.header.called(words, self.claimed) if or_bare else [])

    def _flags(self, name: str, qualities: list[Link]) -> list[int]:
        if (stated := self.header.options.censoring.get(name)) is not None:
            return [self.header.position(stated, "censoring")]
        flags = self._columns(name, (*_CENS, *_BELOW, *_UNSURE), True)
        flags += self._columns(name, _QUALIFIERS, True)
        return list(dict.fromkeys(flags + [link.position for link in qualities if link.is_own]))

    def _deviations(self, name: str) -> int | None:
        header, law = self.header, self.header.wanted.laws.get(name)
        if (stated := header.options.sd.get(name)) is not None:
            if law in COUNTS:
                raise header.error(f"sd names a column for {show(name)}, but a count has none.")
            return header.position(stated, "sd")
        plain = self._columns(name, _PLAIN_SD, self.is_alone)
        others = self._columns(name, _OTHER_SD, False) or header.called(_PLAIN_SD, self.claimed)
        for i in plain or others:
            unit, own_unit = (unit_of(header.labels[k]) for k in (i, self.observed[name]))
            doubts = {
                "it is not plainly this column's standard deviation": plain != [i],
                f"its unit is {show(unit)}": unit not in ("", own_unit),
                f"the law {law} does not take one": law not in (None, "Rounded"),
                # A historian's summary of each interval gives the variation in it, not an error.
                "beside a minimum and a maximum, it may be the signal's own variation": all(
                    self._columns(name, words, self.is_alone)
                    for words in (("min", "minimum"), ("max", "maximum"))
                ),
            }
            if (doubt := next((text for text, holds in doubts.items() if holds), None)) is None:
                return i
            note = f"The column {header.listed([i])} was not used for {show(name)}: {doubt}."
            link = f"{{ {show(name)} = {header.listed([i])} }}"
            advice = "" if law in COUNTS else remedy(" To use it, set {}.", "sd", link)
            header.log.notes.append(note + advice)
        return None

    def attached(self, table: Table, body: Table) -> Table:
        """`table` with the marks of its observations, which `body` holds."""
        body, added = body.at_rows(table.rows), {}
        for name in (name for name in self.observed if name in table.columns):
            sources = {role: i for (owner, role), i in self.limits.items() if owner == name}
            sources |= {"sd": self.deviations[name]} if name in self.deviations else {}
            added |= {part(name, role): (body.columns[i], i) for role, i in sources.items()}
            for position in self.flags[name]:
                signs = self._signs(name, body, position)
                if signs.any():
                    earlier, first = added.get(part(name, "flag"), (signs, position))
                    added[part(name, "flag")] = (np.where(earlier, earlier, signs), first)
        columns = {name: cells for name, (cells, _) in added.items()}
        headers = {name: body.headers[i] for name, (_, i) in added.items()}
        return replace(table, columns=table.columns | columns, headers=table.headers | headers)

    def _signs(self, name: str, body: Table, position: int) -> Values:
        """-1 for at most, 1 for at least and 0 for exact, from one column of flags."""
        header, cells = self.header, body.columns[position]
        label, is_stated = key(header.labels[position]), name in header.options.censoring
        is_below = any(word in label for word in _BELOW)
        is_unsure = not is_stated and "censor" in label
        is_qualifier = not (is_stated or is_below or "cens" in label)
        codes, distinct = pd.factorize(cells)
        meanings = [_meaning(cell, is_below, is_unsure or is_qualifier) for cell in distinct]
        signs = np.array(meanings, dtype=float)[codes]
        if (unknown := np.isnan(signs)).any() and not is_qualifier:
            if is_stated:
                problem = "is no mark of censoring: 1 or < for below, -1 or > for above, or 0."
                raise body.error(position, unknown, problem)
            problem = f"was not used, but perhaps {BELOW_OR_ABOVE}"
            body.warn(position, unknown, problem, self._settle(name, position))
            return np.zeros(len(cells))
        signs = np.nan_to_num(signs)
        for i in header.called(("mdv", "evid"), self.claimed):
            # These rows of a dosing record hold no sample, whatever their flags say.
            if i in body.columns:
                signs[np.asarray(pd.to_numeric(body.columns[i], errors="coerce")) > 0] = 0
        owners = [other for other, own in self.flags.items() if position in own]
        if len(owners) > 1 and not (self.is_long or is_stated):
            present = {other: ~is_blank(body.columns[self.observed[other]]) for other in owners}
            if (unclear := (signs != 0) & (sum(present.values()) != 1)).any():
                problem = f"{BELOW_OR_ABOVE} It is not clear of which observation."
                raise body.error(position, unclear, problem, self._settle(name, position))
            signs = signs * present[name]
        return signs

    def _settle(self, name: str, position: int) -> Message:
        label = self.header.listed([position])
        template = (
            "If 1 there means that a sample is below its limit, and -1 above, set {}; if the "
            "column means something else, set {}."
        )
        link = setting("censoring", f"{{ {show(name)} = {label} }}")
        return Message(template, link, setting("ignore_columns", f"[{label}]"))


def _meaning(cell: str, is_below: bool, only_words: bool) -> float:
    """A flag's sign, or NaN if it has none that is sure."""
    word = cell.strip().casefold()
    number = next((n for mark in ".," if (n := to_number(cell, mark)) is not None), None)
    if word in _NO or number == 0 or is_blank(np.array([cell], dtype=object))[0]:
        return 0
    side = {"left": -1, "right": 1}.get(word) or is_censored(word) * side_of(word)
    if side and not any(map(str.isdigit, word)):
        return BELOW_LIMIT if side < 0 and word != "left" and word[0].isalpha() else side
    if only_words:
        return np.nan
    if word in _YES or number == 1:
        return BELOW_LIMIT if is_below else -1
    return 1 if number == -1 and not is_below else np.nan
