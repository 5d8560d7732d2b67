"""Estimates and their error bars as a table."""

import math

import numpy as np

from jaxfilter.identification.judging.uncertainty import Uncertainty
from jaxfilter.spec.presentation import number, table

_MOST_ROWS = 24
_STRONG_CORRELATION = 0.95
# Beyond this relative error an interval depends on the scale on which it is taken as symmetric.
_ROUGH = 0.2


def parameter_table(uncertainty: Uncertainty, heading: str, level: float) -> str:
    """Values, errors and intervals; then the strongest correlations."""
    layout, values, errors = uncertainty.layout, uncertainty.values, uncertainty.std_errors
    low, high = uncertainty.interval(level)
    rough = layout.coordinates.one_signed & (errors > _ROUGH * np.abs(values))
    notes = {layout.labels[i]: "rough interval" for i in np.flatnonzero(rough)}
    notes |= {label: "on its bound" for label, _ in uncertainty.at_bound}
    notes |= {n: "not determined" for group in uncertainty.unidentified for n in group.parameters}
    rows = [["", heading, "std error", f"{100 * level:g}% from", "to", ""]]
    owners = np.array(layout.owners)
    for name in layout.free:
        members = np.flatnonzero(owners == name)
        if len(members) > _MOST_ROWS:
            rows.append([name, f"{len(members)} values", "", "", "", ""])
            continue
        for i in members:
            # Enough digits to tell the ends of a narrow interval apart.
            ratio = abs(values[i]) / errors[i] if errors[i] > 0 else 1
            digits = min(max(math.ceil(math.log10(max(ratio, 1))) + 2, 5), 15)
            cells = [number(part[i], digits) for part in (values, low, high)]
            cells.insert(1, number(errors[i], 3))
            rows.append([layout.labels[i], *cells, notes.get(layout.labels[i], "")])
    if uncertainty.cov is None:
        return table(rows)
    correlation = np.triu(np.nan_to_num(uncertainty.correlation), 1)
    pairs = np.argwhere(np.abs(correlation) > _STRONG_CORRELATION).tolist()
    strong = [
        f"{layout.labels[i]} and {layout.labels[j]} ({_short_of_one(correlation[i, j])})"
        for i, j in sorted(pairs, key=lambda pair: -abs(correlation[*pair]))[:5]
    ]
    return table(rows) + (f"\n\nStrongly correlated: {', '.join(strong)}." if strong else "")


def _short_of_one(correlation: float) -> str:
    """With the digits that tell it from 1, which would mean that the two cannot be separated."""
    gap = max(1 - abs(correlation), 1e-9)
    return f"{correlation:.{max(math.ceil(-math.log10(gap)), 3)}f}"
