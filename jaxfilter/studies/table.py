"""A study as text."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxfilter.spec.failures import listed
from jaxfilter.spec.presentation import table
from jaxfilter.studies.bound.cramer_rao import CramerRaoBound
from jaxfilter.studies.performance import Consistency, Difference, Performance

BOUND = "Cramér-Rao bound"
_MOST_STATES, _WIDTH = 12, 100

Filters = Mapping[str, Performance]


def title(runs: int, times: int, states: int) -> str:
    sizes = [(runs, "run"), (times, "time"), (states, "state")]
    words = [f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in sizes]
    return f"{words[0]} of {words[1]} and {words[2]}; ± is one Monte Carlo standard error"


def accuracy(filters: Filters, gaps: Mapping[str, Difference], bound: CramerRaoBound | None) -> str:
    """`gaps` holds each filter's difference from the first."""
    first = next(iter(filters))
    rows = [["filter", "RMSE", f"minus {first}", "failed", "diverged", "run s", "compile s"]]
    for name, result in filters.items():
        gap = "" if name == first else with_error(*gaps[name][:2], sign="+")
        counts = [f"{result.failed:,}", f"{result.diverged:,}"]
        seconds = [f"{result.run_time:.3f}", f"{result.compile_time:.1f}"]
        rows.append([name, with_error(result.rmse, result.rmse_se), gap, *counts, *seconds])
    if bound is not None:
        rows.append([BOUND, f"{bound.rmse:.4g}", *[""] * 5])
    return table([row[:2] + row[3:] for row in rows] if len(filters) == 1 else rows)


def consistency(filters: Filters, probability: float) -> str:
    level = f"{100 * probability:g}%"
    rows = [["filter", "NEES", f"{level} band", "NIS", f"{level} band", f"{level} coverage"]]
    for name, result in filters.items():
        coverage = with_error(100 * result.coverage, 100 * result.coverage_se)
        rows.append([name, *_with_band(result.nees), *_with_band(result.nis), coverage])
    return table(rows)


def _with_band(part: Consistency) -> list[str]:
    low, high = part.band
    if math.isnan(part.mean + low):
        return ["-", "-"]
    places = max(1 - math.floor(math.log10(high - low)), 0)
    mark = "  " if part.in_band else " *"
    return [with_error(part.mean, part.se) + mark, f"{low:.{places}f} to {high:.{places}f}"]


def by_state(filters: Filters, names: Sequence[str], bound: CramerRaoBound | None) -> list[str]:
    """RMSE and bias side by side if they fit, or else one above the other."""
    shown = names[:_MOST_STATES]
    rmse = {name: result.rmse_by_state for name, result in filters.items()}
    extra = [] if bound is None else [("bound", bound.rmse_by_state)]
    bias = [(name, result.bias) for name, result in filters.items()]

    def block(heading: str, columns: Sequence[tuple[str, np.ndarray]], form: str) -> list[str]:
        rows = [[heading, *(name for name, _ in columns)]]
        rows += [[s, *(_number(v[i], form) for _, v in columns)] for i, s in enumerate(shown)]
        return table(rows).split("\n")

    left, right = block("RMSE", [*rmse.items(), *extra], "#.4g"), block("bias", bias, "+.1e")
    if len(left[0]) + len(right[0]) + 6 <= _WIDTH:
        return ["\n".join(f"{a}      {b}" for a, b in zip(left, right, strict=True))]
    return ["\n".join(left), "\n".join(right)]


def remarks(filters: Filters, states: int) -> list[str]:
    notes = []
    if (hidden := states - _MOST_STATES) > 0:
        notes.append(f"The other {hidden} states are in rmse_by_state and bias.")
    parts = [part for result in filters.values() for part in (result.nees, result.nis)]
    if any(not part.in_band and not math.isnan(part.mean + part.band[0]) for part in parts):
        notes.append("* Outside the band: above it a filter is too confident, below too cautious.")
    silent = [name for name, each in filters.items() if each.runs and math.isnan(each.nis.mean)]
    if silent:
        notes.append(f"There is no NIS without innovations: {', '.join(silent)}.")
    return notes


def left_out(filters: Filters, runs: int, unsimulated: Mapping[str, int]) -> list[str]:
    """A sentence for each set of runs that the statistics do not cover."""
    notes = []
    if unsimulated:
        notes.append(
            f"{sum(unsimulated.values()):,} of {runs:,} runs could not be simulated "
            f"({listed(unsimulated)}); no filter is scored on them."
        )
    notes += [
        f"{name} failed on {result.failed:,} of {result.failed + result.runs:,} runs "
        f"({listed(result.failures)}), which its statistics leave out."
        + (f" {result.first_error}" if result.first_error else "")
        for name, result in filters.items()
        if result.failed
    ]
    return notes


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def with_error(value: float, error: float, sign: str = "") -> str:
    """The error to two significant digits, and the value to the same decimal place."""
    if not (math.isfinite(value + error) and error > 0):
        return _number(value, f"{sign}.4g")
    last = math.floor(math.log10(error)) - 1
    if last < -7 or abs(value) >= 1e6:
        digits = math.floor(math.log10(max(abs(value), error))) - last
        return f"{value:{sign}.{min(digits, 4)}e} ± {error:.1e}"
    return f"{value:{sign}.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
