"""Columns that change what a row means, in ways that samples cannot express."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxfilter.files.data.cells import is_blank, to_number
from jaxfilter.files.data.layouts.header import Header
from jaxfilter.files.data.layouts.names import key
from jaxfilter.files.data.table import Table
from jaxfilter.files.data.words import BELOW_OR_ABOVE, NO_CENSORING, is_censored
from jaxfilter.files.options import remedy

_CENSORING = ("cens", "censored", "censoring", "blq", "bql", "bloq")
_DEVIATIONS = ("sd", "std", "stdev", "stddev", "sigma", "uncertainty")


def marking_columns(header: Header, observed: Collection[int], claimed: set[int]) -> list[int]:
    """The columns that may mark censored samples. Standard deviations get a note."""
    marking = header.called(_CENSORING, claimed)
    for position in observed:
        marking += header.companions(position, _CENSORING, claimed)
        for i in header.companions(position, _DEVIATIONS, claimed):
            note = f"The column {header.listed([i])} was not used: the model gives the noise."
            header.log.notes.append(note)
    return marking


def check_marks(header: Header, body: Table, marking: list[int], observed: Collection[int]) -> None:
    """Refuse a limit that would surely be taken for a sample, and warn of other marks."""
    for position in marking:
        cells, name = pd.Series(body.columns[position], dtype=object), key(header.labels[position])
        marked = cells.isin([*filter(_is_set, cells.unique())]).to_numpy()
        sampled = marked & ~np.all([is_blank(body.columns[i]) for i in observed], axis=0)
        problem, advice = BELOW_OR_ABOVE, NO_CENSORING
        # A bare "censored" may be said of a subject who left the study.
        is_sure = not name.startswith("censor") and not cells.str.contains("[2-9]").any()
        template = " If the column means something else, or is dealt with, set {}."
        advice += remedy(template, "ignore_columns", f"[{header.listed([position])}]")
        if is_sure and sampled.any() and not marked.all():
            raise body.error(position, sampled, problem, advice)
        if marked.any():
            body.warn(position, marked, f"was not used, but perhaps {problem}", advice)


def _is_set(cell: str) -> bool:
    is_yes = cell.strip().casefold() in ("true", "yes", "y", "x", "left", "right")
    return is_yes or is_censored(cell) or any(to_number(cell, mark) for mark in ".,")
