"""Matching the names that are asked for with those that a file has."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

TIME_NAMES = ("time", "t", "timestamp", "datetime", "date", "year", "day")
_UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])\s*$")


def key(name: str) -> str:
    """A name without its unit, letter case and punctuation, to look up among known words."""
    return re.sub(r"[./:|\\]+", "", _loose(bare(name)))


def bare(name: str) -> str:
    """A name without the unit in brackets that ends it."""
    return _UNIT.sub("", unicodedata.normalize("NFKC", name[:200]).strip())


def unit_of(name: str) -> str:
    unit = _UNIT.search(name[:200])
    return (unit[1] or unit[2] or "").strip() if unit else ""


def match(
    cells: Sequence[str], names: Iterable[str], claimed: Iterable[int] = ()
) -> dict[str, list[int]]:
    """The positions among `cells` that each name may mean, apart from those already `claimed`.

    Exact names claim their columns first, so that `T` never takes the column of `t`.
    """
    steps: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
        (str.strip, str.strip),
        (bare, str.strip),
        (_loose, _loose),
        (lambda cell: _loose(bare(cell)), _loose),
    ]
    matched: dict[str, list[int]] = {}
    names, taken = list(names), set(claimed)
    for of_cell, of_name in steps:
        taken.update(*matched.values())
        free: dict[str, list[int]] = {}
        for i, cell in enumerate(cells):
            if i not in taken and (spelling := of_cell(cell)):
                free.setdefault(spelling, []).append(i)
        matched |= {n: free[of_name(n)] for n in names if n not in matched and of_name(n) in free}
    return matched


def _loose(name: str) -> str:
    return re.sub(r"[\s_#'\u200b\ufeff-]+", "", unicodedata.normalize("NFKC", name)).casefold()
