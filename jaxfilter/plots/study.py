"""The figure of a Monte Carlo study."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxfilter.plots.results import Study
from jaxfilter.plots.style import BAND_ALPHA, line_style, panels
from jaxfilter.spec.checks import index_of

_BOUND: dict[str, Any] = {"color": "0.35", "linestyle": (0, (1, 1)), "label": "Cramér-Rao bound"}
_MARKERS = "osD^vPX"
_MOST_LABELS = 12
# An axis is logarithmic if its values span more than this ratio.
_WIDE = 10


def plot_study(study: Study, states: Sequence[str | int] = ()) -> Figure:
    """RMSE over time and by state, NEES and NIS; and the RMSE over time of each of `states`."""
    states = [states] if isinstance(states, str | int) else states
    chosen = [index_of(state, study.state_names, "state") for state in states]
    figure, axes = panels(2 + math.ceil(len(chosen) / 2), 2)
    _over_time(axes[0, 0], study, None)
    _by_state(axes[0, 1], study)
    _consistency(axes[1, 0], study, "nees")
    _consistency(axes[1, 1], study, "nis")
    for panel, state in zip(axes[2:].flat, chosen, strict=False):
        _over_time(panel, study, state)
    if len(chosen) % 2:
        axes[-1, -1].remove()
    handles = [*axes[0, 0].lines, *axes[1, 0].collections]
    figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 5))
    figure.suptitle(f"{study.runs:,} simulated run{'s' * (study.runs != 1)}")
    return figure


def _over_time(panel: Any, study: Study, state: int | None) -> None:
    def series(score: Any) -> np.ndarray:
        return score.rmse_over_time if state is None else score.rmse_over_time_by_state[:, state]

    for index, (name, score) in enumerate(study.items()):
        label = f"{name} ({score.failed:,} failed)" if score.failed else name
        panel.plot(study.ts, series(score), label=label, **_style(study, index))
    if study.bound is not None:
        panel.plot(study.ts, series(study.bound), **_BOUND)
    label = "RMSE" if state is None else f"RMSE of {study.state_names[state]}"
    panel.set(xlabel="time", ylabel=label)
    _scale(panel)


def _by_state(panel: Any, study: Study) -> None:
    places = np.arange(len(study.state_names))
    for index, score in enumerate(study.values()):
        panel.errorbar(
            places + 0.6 * ((index + 0.5) / len(study.values()) - 0.5),
            score.rmse_by_state,
            yerr=np.nan_to_num(2 * score.rmse_by_state_se, posinf=0),
            fmt=_MARKERS[index % len(_MARKERS)],
            markersize=4,
            color=line_style(index)["color"],
        )
    if study.bound is not None:
        gaps = np.full(len(places), np.nan)
        across = np.stack([places - 0.4, places + 0.4, gaps], axis=1).ravel()
        panel.plot(across, np.repeat(study.bound.rmse_by_state, 3), **_BOUND)
    every = math.ceil(len(places) / _MOST_LABELS)
    names = study.state_names[::every]
    slant = {"rotation": 40, "ha": "right"} if sum(map(len, names)) > 30 else {}
    panel.set_xticks(places[::every], names, **slant)
    panel.set(xlabel="state", ylabel="RMSE ± 2 standard errors", xlim=(-0.6, len(places) - 0.4))
    _scale(panel)


def _consistency(panel: Any, study: Study, kind: str) -> None:
    banded = [s for s in study.values() if np.isfinite(getattr(s, kind).band_over_time).any()]
    if kind == "nis" and not banded:
        panel.text(0.5, 0.5, "no innovations", ha="center", transform=panel.transAxes)
    # Filters that finished fewer runs have wider bands; the narrowest is drawn.
    band = getattr(max(banded or study.values(), key=lambda score: score.runs), kind).band_over_time
    label = f"{100 * study.level:g}% chi-square band"
    panel.fill_between(study.ts, *band.T, color="0.2", alpha=BAND_ALPHA, linewidth=0, label=label)
    for index, score in enumerate(study.values()):
        panel.plot(study.ts, getattr(score, kind).over_time, linewidth=1, **_style(study, index))
    panel.set(xlabel="time", ylabel=f"mean {kind.upper()}")
    _scale(panel)


def _style(study: Study, index: int) -> dict[str, Any]:
    return line_style(index) | ({"marker": "o"} if len(study.ts) < 10 else {})


def _scale(panel: Any) -> None:
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in panel.lines])
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) and values.max() > _WIDE * values.min():
        panel.set_yscale("log")
