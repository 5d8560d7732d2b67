"""Columns that change what a row means, in ways that samples cannot express."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxfilter.files.data.cells import is_blank, to_number
from jaxfilter.files.data.layouts.header import Header
from jaxfilter.files.data.layouts.names import key
from jaxfilter.files.data.table import Mask, Table
from jaxfilter.files.data.words import BELOW_OR_ABOVE, NO_CENSORING, is_censored
from jaxfilter.files.errors import listing, show
from jaxfilter.files.options import remedy

DOSING = ("amt", "evid", "mdv")  # as in NONMEM, Monolix and nlmixr
_CENSORING = ("cens", "censored", "censoring", "blq", "bql", "bloq")
_DEVIATIONS = ("sd", "std", "stdev", "stddev", "sigma", "uncertainty")
_NO_DOSES = (
    "Dosing records are not supported, and without their doses the samples would be misread. "
    "State the dosing as an input or in the prior, and then remove these rows; if the columns "
    "mean something else, set {}."
)


class Unsupported:
    """The dosing and censoring columns of a table whose columns `claimed` the model reads."""

    def __init__(self, header: Header, observed: Collection[int], claimed: Collection[int]) -> None:
        self.header, self.observed = header, observed
        self.dosing = sorted(header.called(DOSING, claimed), key=lambda i: key(header.labels[i]))
        self.doses_are_read = any(key(header.labels[i]) == "amt" for i in claimed)
        self.censoring, self.deviations = header.called(_CENSORING, claimed), []
        for position in observed:
            self.censoring += header.companions(position, _CENSORING, claimed)
            self.deviations += header.companions(position, _DEVIATIONS, claimed)
        self.positions = [*self.dosing, *self.censoring]

    def refuse(self, body: Table) -> None:
        labels = [self.header.labels[i] for i in self.dosing]
        for position, label in zip(self.dosing, labels, strict=True):
            marked = _is_set(body.columns[str(position)])
            # Such a row is harmless if it has no value to mistake for a sample, and no lost dose.
            if key(label) == "mdv" or self.doses_are_read:
                blanks = [is_blank(body.columns[str(i)]) for i in self.observed]
                marked = marked & ~np.all(blanks, axis=0)
            if marked.any():
                problem = f"marks a dosing record, not a sample (the table has {listing(labels)})."
                advice = remedy(_NO_DOSES, "ignore_columns", f"[{listing(labels)}]")
                raise body.error(str(position), marked, problem, advice)
        for position in self.censoring:
            if (marked := _is_set(body.columns[str(position)])).any():
                advice = remedy(
                    " Then set {}.", "ignore_columns", f"[{self.header.listed([position])}]"
                )
                raise body.error(str(position), marked, BELOW_OR_ABOVE, NO_CENSORING + advice)
        for position in self.deviations:
            label = show(self.header.labels[position])
            body.log.notes.append(f"The column {label} was not used: the model gives the noise.")


def _is_set(cells: np.ndarray) -> Mask:
    def is_set(cell: str) -> bool:
        is_yes = cell.strip().casefold() in ("true", "yes", "y", "x", "left", "right")
        return is_yes or is_censored(cell) or any(to_number(cell, mark) for mark in ".,")

    return pd.Series(cells, dtype=object).isin([*filter(is_set, pd.unique(cells))]).to_numpy()
