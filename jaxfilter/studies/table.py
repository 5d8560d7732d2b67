"""A study as text."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfilter.studies.failures import listed
from jaxfilter.studies.performance import Consistency

if TYPE_CHECKING:
    from jaxfilter.studies.study import Study

BOUND = "Cramér-Rao bound"
_MOST_STATES, _WIDTH = 12, 100


def describe(study: "Study") -> str:
    sizes = [(study.runs, "run"), (len(study.ts), "time"), (len(study.state_names), "state")]
    runs, times, states = (f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in sizes)
    title = f"{runs} of {times} and {states}; ± is one Monte Carlo standard error"
    parts = [title, _accuracy(study), _consistency(study), *_by_state(study), _notes(study)]
    return "\n\n".join(part for part in parts if part)


def _accuracy(study: "Study") -> str:
    first = next(iter(study))
    rows = [["filter", "RMSE", f"minus {first}", "failed", "diverged", "run s", "compile s"]]
    for name, found in study.items():
        gap = "" if name == first else _with_error(*study.difference(name, first)[:2], sign="+")
        counts = [f"{found.failed:,}", f"{found.diverged:,}"]
        seconds = [f"{found.run_time:.3f}", f"{found.compile_time:.1f}"]
        rows.append([name, _with_error(found.rmse, found.rmse_se), gap, *counts, *seconds])
    if study.bound is not None:
        rows.append([BOUND, f"{study.bound.rmse:.4g}", *[""] * 5])
    return _aligned([row[:2] + row[3:] for row in rows] if len(study) == 1 else rows)


def _consistency(study: "Study") -> str:
    level = f"{100 * study.level:g}%"
    rows = [["filter", "NEES", f"{level} band", "NIS", f"{level} band", f"{level} coverage"]]
    for name, found in study.items():
        coverage = _with_error(100 * found.coverage, 100 * found.coverage_se)
        rows.append([name, *_judged(found.nees), *_judged(found.nis), coverage])
    return _aligned(rows)


def _judged(found: Consistency) -> list[str]:
    low, high = found.band
    if math.isnan(found.mean + low):
        return ["-", "-"]
    places = max(1 - math.floor(math.log10(high - low)), 0)
    mark = "  " if found.in_band else " *"
    return [_with_error(found.mean, found.se) + mark, f"{low:.{places}f} to {high:.{places}f}"]


def _by_state(study: "Study") -> list[str]:
    """RMSE and bias side by side if they fit, or else one above the other."""
    shown = study.state_names[:_MOST_STATES]
    rmse = {name: found.rmse_by_state for name, found in study.items()}
    extra = [] if study.bound is None else [("bound", study.bound.rmse_by_state)]
    bias = [(name, found.bias) for name, found in study.items()]

    def block(title: str, columns: Sequence[tuple[str, np.ndarray]], form: str) -> list[str]:
        rows = [[title, *(name for name, _ in columns)]]
        rows += [[s, *(_number(v[i], form) for _, v in columns)] for i, s in enumerate(shown)]
        return _aligned(rows).split("\n")

    left, right = block("RMSE", [*rmse.items(), *extra], "#.4g"), block("bias", bias, "+.1e")
    if len(left[0]) + len(right[0]) + 6 <= _WIDTH:
        return ["\n".join(f"{a}      {b}" for a, b in zip(left, right, strict=True))]
    return ["\n".join(left), "\n".join(right)]


def _notes(study: "Study") -> str:
    notes = []
    if (hidden := len(study.state_names) - _MOST_STATES) > 0:
        notes.append(f"The other {hidden} states are in rmse_by_state and bias.")
    judged = [part for found in study.values() for part in (found.nees, found.nis)]
    if any(not part.in_band and not math.isnan(part.mean + part.band[0]) for part in judged):
        notes.append("* Outside the band: above it a filter is too confident, below too cautious.")
    return "\n".join(notes + left_out(study))


def left_out(study: "Study") -> list[str]:
    """A sentence for each set of runs that the statistics do not cover."""
    notes = []
    if counts := study.simulation_failures:
        notes.append(
            f"{sum(counts.values()):,} of {study.runs:,} runs could not be simulated "
            f"({listed(counts)}); no filter is scored on them."
        )
    notes += [
        f"{name} failed on {found.failed:,} of {found.failed + found.runs:,} runs "
        f"({listed(found.failures)}), which its statistics leave out."
        for name, found in study.items()
        if found.failed
    ]
    return notes


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _with_error(value: float, error: float, sign: str = "") -> str:
    """The value to the last of its error's two digits."""
    if not (math.isfinite(value + error) and error > 0):
        return _number(value, f"{sign}.4g")
    last = math.floor(math.log10(error)) - 1
    if last < -7 or abs(value) >= 1e6:
        digits = math.floor(math.log10(max(abs(value), error))) - last
        return f"{value:{sign}.{min(digits, 4)}e} ± {error:.1e}"
    return f"{value:{sign}.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    )
