"""Figures of impulse control."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxfilter.plots.style import BAND, COLOURS, line_style, panels

_MOST_STATES = 3


def plot_schedule(schedule: Any) -> Figure:
    """One run's variance, its pulses, and the estimates of its most heavily watched states."""
    estimate = schedule.estimate
    shown = np.sort(np.argsort(-np.diagonal(schedule.weights), kind="stable")[:_MOST_STATES])
    rows = 2 + len(shown)
    figure, axes = panels(rows, 1, sharex=True, figsize=(8, 1.7 * rows + 0.6))
    variance, pulses, *states = axes[:, 0]
    variance.plot(*schedule.history(), color=COLOURS[0], linewidth=1.2)
    _limits(variance, schedule.control)
    pulses.vlines(schedule.times, 0, schedule.intensities, color=COLOURS[1], linewidth=1)
    pulses.plot(schedule.times, schedule.intensities, ".", color=COLOURS[1])
    pulses.set(ylabel="intensity", ylim=(0, None))
    for panel, state in zip(states, shown, strict=True):
        mean, std = np.asarray(estimate.mean)[:, state], np.asarray(estimate.std)[:, state]
        panel.fill_between(estimate.ts, mean - 2 * std, mean + 2 * std, **BAND)
        panel.plot(estimate.ts, mean, color=COLOURS[0], label="estimate ± 2 sd")
        if schedule.states is not None:
            truth = np.asarray(schedule.states)[:, state]
            panel.plot(estimate.ts, truth, color="black", linewidth=0.8, label="truth")
        panel.set_ylabel(estimate.state_names[state])
    _legend(states[0])
    states[-1].set_xlabel("time")
    return figure


def plot_comparison(impulse: Any, periodic: Any) -> Figure:
    figure, axes = panels(1, 1, figsize=(8, 3.2))
    for index, (label, run) in enumerate((("impulse control", impulse), ("periodic", periodic))):
        axes[0, 0].plot(*run.history(), label=label, linewidth=1.2, **line_style(index))
    _limits(axes[0, 0], impulse.control)
    axes[0, 0].set_xlabel("time")
    return figure


def _limits(panel: Any, control: Any) -> None:
    for label, dashes in (("threshold", "--"), ("target", ":")):
        level = float(getattr(control, label))
        panel.axhline(level, color="black", linestyle=dashes, linewidth=0.8, label=label)
    panel.set_ylabel("watched variance")
    # On a linear axis, the variance of a wide prior would hide everything after it.
    if panel.get_ylim()[1] > 10 * float(control.threshold):
        panel.set_yscale("log")
    else:
        panel.set_ylim(bottom=0)
    _legend(panel)


def _legend(panel: Any) -> None:
    panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderaxespad=0)
