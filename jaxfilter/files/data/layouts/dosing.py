"""Dosing records, as NONMEM, Monolix and nlmixr lay them out: which rows are doses or samples."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfilter.files.data.cells import is_blank, to_number
from jaxfilter.files.data.layouts.header import Header
from jaxfilter.files.data.table import Cells, Mask, Table, row_list
from jaxfilter.files.errors import listing
from jaxfilter.files.options import remedy

# The names of each role's column. Those of the first five seldom mean anything else.
_ROLES = {
    **{role: (role,) for role in ("amt", "evid", "mdv", "cmt", "addl")},
    **{role: (role,) for role in ("ii", "rate", "ss", "id", "adm")},
    "dur": ("dur", "tinf"),
    "dvid": ("dvid", "ytype"),
}
_TELLING = {*list(_ROLES)[:5]}
DOSING = ("amt", "evid", "mdv")
NUMERIC = ("amt", "rate", "dur", "addl", "ii")


def column(role: str) -> str:
    """What a table calls this role's column. No name that a user gives is like it."""
    return f"\0{role}"


def dosing_columns(header: Header, claimed: Collection[int]) -> dict[str, int]:
    """The position of each role's column, if some column may mark doses or missing samples."""
    if not header.called(DOSING, claimed):
        return {}
    matches = {role: header.called(names, claimed) for role, names in _ROLES.items()}
    for role, positions in matches.items():
        if len(positions) > 1:
            raise header.error(header.could_each_be(positions, role.upper()), "Rename one.")
    return {role: positions[0] for role, positions in matches.items() if positions}


def read_records(
    header: Header, body: Table, roles: dict[str, int], values: dict[str, int]
) -> tuple[Table, dict[str, int]]:
    """The table without observations in rows that are no samples, and the columns to keep.

    Columns that only resemble dosing records change nothing, and get a warning.
    """
    observed = [i for name, i in values.items() if name in header.wanted.channels.values()]
    never = np.zeros(len(body.rows), dtype=bool)
    codes = {role: _codes(body.columns[position]) for role, position in roles.items()}
    is_set = {role: np.nan_to_num(codes[role]) != 0 if role in roles else never for role in _ROLES}
    is_empty = np.all([~never, *(is_blank(body.columns[i]) for i in observed)], axis=0)
    if not _is_sure(header, roles, values, is_set["amt"], is_empty if observed else never):
        _doubt(header, body, roles, is_set, is_empty)
        return body, {}
    _check(header, body, roles, codes, is_set)
    is_dose, is_sample = is_set["amt"], ~(is_set["evid"] | is_set["mdv"])
    if "evid" not in roles and "mdv" not in roles:
        # Nothing says whether a value beside a dose is a sample, or only fills the cell.
        is_filler = [np.nan_to_num(_codes(body.columns[i])) == 0 for i in observed]
        is_sample = ~(is_dose & np.all([~never, *is_filler], axis=0))
    if (both := is_dose & is_sample & ~is_empty).any():
        problem = "is a dose, and the value beside it counts as a sample just before it."
        body.warn(roles["amt"], both, problem, "If that is no sample, set MDV to 1 there.")
    if (unused := ~is_sample & ~is_empty & ~is_dose).any():
        body.log.notes.append(f"Took {row_list(body.rows[unused])} as missing, by MDV or EVID.")
    for role in ("cmt", "dvid"):
        _check_pooling(header, body, roles.get(role), observed, is_sample & ~is_dose)
    blanked = {i: _blanked(body.columns[i], ~is_sample) for i in observed}
    kept = [role for role in (*NUMERIC, "cmt") if role in roles and is_dose.any()]
    kept += ["id"] if "id" in roles and header.wanted.experiment is None else []
    return replace(body, columns=body.columns | blanked), {column(r): roles[r] for r in kept}


def _codes(cells: Cells) -> np.ndarray:
    """Each cell's number, good for its sign and for small codes. Other words count as infinite."""
    if cells.dtype != object:
        return cells.astype(float)

    def code(cell: str) -> float:
        numbers = (to_number(cell, mark) for mark in ".,")
        switch = {"true": 1.0, "false": 0.0}.get(cell.strip().casefold(), np.inf)
        return next((number for number in numbers if number is not None), switch)

    index, distinct = pd.factorize(cells)
    return np.where(is_blank(np.asarray(distinct)), np.nan, [code(cell) for cell in distinct])[
        index
    ]


def _blanked(cells: Cells, where: Mask) -> Cells:
    if not where.any():
        return cells
    return np.where(where, "" if cells.dtype == object else np.nan, cells)


def _is_sure(
    header: Header, roles: dict[str, int], values: dict[str, int], is_dose: Mask, is_empty: Mask
) -> bool:
    """`AMT` alone could be any amount, unless its rows are those that have no samples."""
    is_apart = is_dose.any() and is_empty[is_dose].all() and not is_empty.all()
    holds_only_doses = "amt" in roles and header.wanted.channels and not values
    is_told = header.options.dose_into is not None
    is_usual = len(_TELLING & roles.keys()) > 1 or header.called(("dv",))
    return bool(is_told or is_usual or is_apart or holds_only_doses)


def _doubt(
    header: Header, body: Table, roles: dict[str, int], is_set: dict[str, Mask], is_empty: Mask
) -> None:
    for role in DOSING:
        if (marked := is_set[role] & (~is_empty | (role != "mdv"))).any():
            advice = remedy("If it does, name the dosed state with {}.", "dose_into", '"..."')
            problem = "was not used, but perhaps marks a dosing record, not a sample."
            body.warn(roles[role], marked, problem, advice + " " + _ignoring(header, roles[role]))


def _ignoring(header: Header, position: int) -> str:
    template = "If the column means something else, or is dealt with, set {}."
    return remedy(template, "ignore_columns", f"[{header.listed([position])}]")


def _check(
    header: Header,
    body: Table,
    roles: dict[str, int],
    codes: dict[str, np.ndarray],
    is_set: dict[str, Mask],
) -> None:
    """Refuse what would be lost or misread. Rows of words, such as units, are left out later."""
    blank = np.full(len(body.rows), np.nan)
    amt, evid, mdv, rate, dur = (codes.get(r, blank) for r in ("amt", "evid", "mdv", "rate", "dur"))
    is_dose, is_data = is_set["amt"], ~np.isinf(amt if "amt" in roles else mdv)
    is_stated = "amt" in roles or not (header.called(("amt",)) or header.ignored)
    modelled = "asks the model for the infusion's rate or duration, which is not supported."
    faults = {
        "evid": [
            (np.isin(evid, (3, 4)), "resets the state, which is not supported. Split the subject."),
            (is_set["evid"] & ~np.isin(evid, (1, 2)), "is not 0 (a sample), 1 (a dose) or 2."),
            ((evid == 1) & np.isnan(amt) & is_stated, "marks a dose, but there is no AMT for it."),
            (is_dose & np.isin(evid, (0, 2)), "says that the row is no dose, but it has an AMT."),
        ],
        "mdv": [(is_set["mdv"] & (mdv != 1), "is not 0 (a sample) or 1 (none).")],
        "amt": [(amt < 0, "is a negative dose. To take something away, use an event.")],
        "ss": [(is_set["ss"], "asks for a steady state, which is not supported. Use ADDL and II.")],
        "rate": [(is_dose & (rate < 0), modelled)],
        "dur": [(is_dose & (dur < 0), modelled)],
    }
    for role, checks in faults.items():
        for where, problem in checks if role in roles else ():
            if (where := where & is_data).any():
                raise body.error(roles[role], where, problem, _ignoring(header, roles[role]))
    if "adm" in roles and len(pd.unique(body.columns[roles["adm"]][is_dose & is_data])) > 1:
        problem = "is one of several routes. Call the column CMT, and give each route its state."
        raise body.error(roles["adm"], is_dose & is_data, problem)
    if is_dose.any() and "rate" not in roles and (taken := {*header.called(("rate",))}):
        problem = f"the model reads {header.listed(taken)}, so AMT could count its doses twice."
        raise header.error(problem, _ignoring(header, roles["amt"]))


def _check_pooling(
    header: Header, body: Table, kind: int | None, observed: list[int], is_sample: Mask
) -> None:
    """One column of values may hold several quantities, which another column tells apart."""
    if kind is None or len(observed) != 1:
        return
    (position,) = observed
    sampled = is_sample & ~is_blank(body.columns[position]) & ~is_blank(body.columns[kind])
    kinds = pd.unique(pd.Series(body.columns[kind][sampled]).astype(str).str.strip())
    if len(kinds) > 1:
        raise header.error(
            f"{header.listed([position])} holds samples of different {header.listed([kind])}, "
            f"{listing(kinds)}, which would be read as one quantity.",
            "Give each a column of its own, and an observation in the model.",
        )
