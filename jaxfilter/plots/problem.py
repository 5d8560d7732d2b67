"""The figure of a table of measurements beside their simulated values."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxfilter.plots.style import COLOURS, panels

_MOST_PANELS, _COLUMNS = 24, 3


def plot_measurements(
    labels: Sequence[tuple[str, str]], times: Any, measured: Any, simulated: Any
) -> Figure:
    """`labels` has each row's observable and experiment. Each observable gets a panel."""
    times, measured, simulated = map(np.asarray, (times, measured, simulated))
    observables, experiments = np.array(labels).T
    names = list(dict.fromkeys(observables))
    shown, order = names[:_MOST_PANELS], list(dict.fromkeys(experiments))
    figure, axes = panels(math.ceil(len(shown) / _COLUMNS), min(len(shown), _COLUMNS))
    for panel, name in zip(axes.flat, shown, strict=False):
        own = observables == name
        finite = times[own & np.isfinite(times)]
        # A steady state is drawn a little to the right of the last time.
        end = finite.max() + (0.15 * np.ptp(finite) or 1) if len(finite) else 0
        for experiment in dict.fromkeys(experiments[own]):
            rows = np.flatnonzero(own & (experiments == experiment))
            rows = rows[np.argsort(times[rows])]
            colour, at = (
                COLOURS[order.index(experiment) % len(COLOURS)],
                np.minimum(times[rows], end),
            )
            panel.plot(at, measured[rows], "o", color=colour, markersize=3.5, label=experiment)
            panel.plot(at, simulated[rows], "-_", color=colour, linewidth=1.2)
        if len(finite) < own.sum():
            ticks = [
                t for t in panel.get_xticks() if len(finite) and finite.min() <= t <= finite.max()
            ]
            panel.set_xticks([*ticks, end], [*(f"{tick:g}" for tick in ticks), "steady"])
        panel.set(xlabel="time", title=name)
        if 1 < len(set(experiments[own])) <= len(COLOURS):
            panel.legend(fontsize="x-small", frameon=False)
    for panel in axes.flat[len(shown) :]:
        panel.set_visible(False)
    more = f" The first {len(shown)} of {len(names)} observables." * (len(names) > len(shown))
    figure.supxlabel(
        f"Dots are measurements, and lines join simulated values.{more}", size="medium"
    )
    return figure
