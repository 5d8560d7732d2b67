"""The figure of an estimate: states with their bands, and the data with their predictions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.dates as mdates
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxfilter.plots.bands import limits, observation_band
from jaxfilter.plots.results import Estimate
from jaxfilter.plots.style import BAND_ALPHA, COLOURS, Z95, line_style, panels
from jaxfilter.spec.checks import index_of
from jaxfilter.spec.signal import Signal

Series = Float[np.ndarray, " T"]

MOST_PANELS = 24
# A longer line is drawn through the extremes of each short stretch, which looks the same.
_MOST_POINTS = 4000
# A band this many times wider than the median comes from a vague prior, and does not set the scale.
_VAGUE = 10.0


class _Panel(NamedTuple):
    name: str
    kind: str
    mean: Series
    band: Any
    observed: tuple[Series, Series, Any] | None
    """The times and the values of the data, and their signs of censoring."""


class TimeAxis:
    """Model time, or the times of a data file if its `clock` is given."""

    def __init__(self, clock: Any = None) -> None:
        self._clock = clock

    def __call__(self, ts: Any) -> np.ndarray:
        if self._clock is None:
            return np.asarray(ts, float)
        times = self._clock.to_user(ts)
        return np.asarray(times if getattr(times, "tz", None) is None else times.tz_convert(None))

    def label(self, panel: Any) -> None:
        clock = self._clock
        name = "time" if clock is None else clock.column + " (s)" * (clock.kind == "duration")
        panel.set_xlabel(name, parse_math=False)
        if clock is not None and clock.kind == "date":
            zone = getattr(clock.times, "tz", None)
            locator = mdates.AutoDateLocator(tz=zone, minticks=3, maxticks=7)
            panel.xaxis.set_major_locator(locator)
            panel.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, tz=zone))


def plot_estimate(
    estimate: Estimate,
    data: Any = None,
    *,
    states: Sequence[int | str] | None = None,
    run: int = 0,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """The figure that `Estimate.plot` describes.

    A channel that has a state's name is drawn in that state's panel. If `data` is what `read_data`
    returned, or one of its experiments, the axis shows the file's own times.
    """
    axis, record = TimeAxis(getattr(data, "clock", None)), data
    if hasattr(data, "clock"):
        record = data.samples
    if record is not None and not (hasattr(record, "ts") and hasattr(record, "ys")):
        raise TypeError(f"data must be the record that was filtered, got {type(data).__name__}.")
    runs = len(estimate.mean) if estimate.mean.ndim == 3 else 1
    if not 0 <= run < runs:
        raise ValueError(f"run must be from 0 to {runs - 1}, got {run}.")
    contents = _contents(estimate, record, states, run)
    names, modes = [content.name for content in contents], getattr(estimate, "mode_names", ())
    if modes:
        names.insert(0, "mode probability")
    figure, axes = time_panels([(labels or {}).get(name, name) for name in names], axis)
    ts = axis(estimate.ts)
    if modes:
        _draw_modes(axes.pop(0), estimate, ts, run)
    for panel, content in zip(axes, contents, strict=False):
        _draw(panel, content, ts, axis)
    finish(figure, len(names), f"run {run} of {runs}" if runs > 1 else "")
    return figure


def time_panels(names: Sequence[str], axis: TimeAxis) -> tuple[Figure, list[Any]]:
    """A panel against time for each name, as far as they fit on a page."""
    count = min(len(names), MOST_PANELS)
    columns = 1 if count <= 3 else 2 if count <= 10 else 3
    rows = math.ceil(count / columns)
    size = (9 + columns, (2.4 if rows <= 3 else 1.7) * rows + 0.9)
    figure, grid = panels(rows, columns, figsize=size, sharex=True)
    axes = list(grid.flat)
    for panel, name in zip(axes, names[:count], strict=False):
        panel.set_ylabel(name, parse_math=False)
    for panel in axes[count - columns : count]:
        panel.tick_params(labelbottom=True)
        axis.label(panel)
    for panel in axes[count:]:
        panel.remove()
    return figure, axes[:count]


def finish(figure: Figure, wanted: int, remark: str = "") -> None:
    """Add one legend for all panels. Its title says if fewer than `wanted` were drawn."""
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    cut = f"the first {MOST_PANELS} of {wanted} panels" if wanted > MOST_PANELS else ""
    title = ", ".join(filter(None, (remark, cut))) or None
    place: dict[str, Any] = {"loc": "outside upper center", "ncols": 5, "frameon": False}
    figure.legend(list(entries.values()), list(entries), title=title, **place)


def dots(panel: Any, ts: np.ndarray, values: Series, label: str) -> None:
    """Draw every value as a dot. Thinned to their extremes, they would look like outliers."""
    is_long = len(ts) > _MOST_POINTS
    size = 1 if is_long else 6 if len(ts) < 60 else 3
    panel.plot(ts, values, ".", color="black", markersize=size, label=label, rasterized=is_long)


def extremes(*series: Series) -> np.ndarray:
    """The rows to draw: all of a short series, and the highs and lows of a long one."""
    count = len(series[0])
    if count <= _MOST_POINTS:
        return np.arange(count)
    width = math.ceil(2 * count / _MOST_POINTS)
    rows = [np.array([0, count - 1])]
    for values in series:
        stretches = np.r_[values, np.full(-count % width, np.nan)].reshape(-1, width)
        for sign in (1, -1):
            highest = np.where(np.isnan(stretches), -np.inf, sign * stretches).argmax(axis=1)
            rows.append(highest + width * np.arange(len(stretches)))
    return np.unique(np.concatenate(rows))


def _contents(estimate: Estimate, record: Any, states: Any, run: int) -> list[_Panel]:
    def columns(array: Any) -> np.ndarray:
        return np.asarray(array[run] if array.ndim == 3 else array, float).T

    names, channels = estimate.state_names, estimate.channel_names
    observed = {}
    if record is not None:
        if (count := record.ys.shape[-1]) != len(channels):
            raise ValueError(f"The estimate has {len(channels)} channels, but the data {count}.")
        signs = getattr(record, "censored", None)
        signs = [0] * count if signs is None else columns(signs)
        for name, *values in zip(channels, columns(record.ys), signs, strict=True):
            observed[name] = (record.ts, *values)
        if isinstance(record, Signal) and record.samples is not None:
            for name, values in zip(channels, columns(record.samples.ys), strict=True):
                if not np.isnan(values).all():
                    observed[name] = (record.samples.ts, values, 0)
    states = [states] if isinstance(states, str | int) else states
    mean, std = columns(estimate.mean), columns(estimate.std)
    chosen = [index_of(key, names, "state") for key in states or names]
    band = np.stack([mean - Z95 * std, mean + Z95 * std], axis=1)
    shown = [_Panel(names[i], "estimate", mean[i], band[i], observed.get(names[i])) for i in chosen]
    if {*observed} <= {*names}:
        return shown
    mean, band = columns(estimate.observation_mean), observation_band(estimate, run)
    # At requested times there are no innovations, and a sample just then has already been seen.
    kind = "expected reading" if np.isnan(estimate.innovation).all() else "prediction"
    return shown + [
        _Panel(name, kind, mean[k], band[..., k], observed[name])
        for k, name in enumerate(observed)
        if name not in names
    ]


def _draw(panel: Any, content: _Panel, ts: np.ndarray, axis: TimeAxis) -> None:
    low, high = content.band
    label, colour = content.kind, COLOURS[0 if content.kind == "estimate" else 1]
    rows, band = extremes(low, high), f"{label}'s 95% band"
    if len(ts) == 1:
        half = np.maximum([content.mean - low, high - content.mean], 0)
        panel.errorbar(ts, content.mean, half, fmt="o", color=colour, label=f"{label} and 95% band")
    # A user's own filter may predict no observations.
    elif content.kind == "estimate" or not np.isnan(content.mean).all():
        panel.plot(ts[rows], content.mean[rows], color=colour, linewidth=1.2, label=label, zorder=3)
        panel.fill_between(
            ts[rows], low[rows], high[rows], color=colour, alpha=BAND_ALPHA, lw=0, label=band
        )
    shown = np.zeros(0)
    if content.observed is not None:
        times, shown, signs = content.observed
        dots(panel, axis(times), np.where(signs, np.nan, shown), "data")
        limits(panel, axis(times), shown, signs)
    _leave_out_vague_start(panel, low, high, shown)


def _draw_modes(panel: Any, estimate: Any, ts: np.ndarray, run: int) -> None:
    probabilities = np.asarray(estimate.mode_probabilities, float)
    probabilities = probabilities[run] if probabilities.ndim == 3 else probabilities
    for mode, (name, own) in enumerate(zip(estimate.mode_names, probabilities.T, strict=True)):
        rows, marker = extremes(own), "o" if len(ts) == 1 else None
        # The first two colours stand for the estimate and the prediction.
        panel.plot(ts[rows], own[rows], marker=marker, label=name, **line_style(mode + 2))
    panel.set_ylim(-0.05, 1.05)


def _leave_out_vague_start(panel: Any, low: Series, high: Series, data: Series) -> None:
    known = np.isfinite(high - low)
    if not known.any():
        return
    low, high = low[known], high[known]
    first = int(np.argmax(high - low <= _VAGUE * np.median(high - low)))
    values = np.r_[low[first:], high[first:], data[np.isfinite(data)]]
    if 0 < 3 * np.ptp(values) < high.max() - low.min():
        margin = 0.08 * np.ptp(values)
        panel.set_ylim(values.min() - margin, values.max() + margin)
