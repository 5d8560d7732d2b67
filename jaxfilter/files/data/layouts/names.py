"""Matching the names that are asked for with those that a file has."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

TIME_NAMES = ("time", "t", "timestamp", "datetime", "date", "year", "day")
SECONDS = {
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])\s*$")


def key(name: str) -> str:
    """A name without its unit, letter case and punctuation, to look up among known words."""
    return re.sub(r"[./:|\\]+", "", loose(bare(name)))


def stem(name: str) -> str:
    """The `key` without the number that tells a column from its twins, as in "Time.1"."""
    return key(name).rstrip("0123456789")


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
        (loose, loose),
        (lambda cell: loose(bare(cell)), loose),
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


def loose(name: str) -> str:
    return re.sub(r"[\s_#'\u200b\ufeff-]+", "", unicodedata.normalize("NFKC", name)).casefold()
