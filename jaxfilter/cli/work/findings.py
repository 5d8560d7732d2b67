"""The parts of a report that several commands share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxfilter.cli.requests.times import period
from jaxfilter.cli.session import Session
from jaxfilter.files import Dataset, Experiment
from jaxfilter.files.errors import listing
from jaxfilter.files.model.contents import Contents
from jaxfilter.report.content import Formatted, Table, number

MOST_FIGURES = 12

Figures = dict[str, Callable[[], Any]]


def data_facts(session: Session, data: Dataset) -> dict[str, str]:
    ys = np.concatenate([experiment.ys for experiment in data.experiments])
    missing = int(np.isnan(ys).sum())
    samples = f"{len(ys):,}" + (f", with {missing:,} value(s) missing" if missing else "")
    facts = {"data": session.data_name, "samples": samples}
    if doses := sum(len(e._doses.ts) for e in data.experiments if e._doses is not None):
        facts["doses"] = f"{doses:,}"
    if count := sum(
        np.count_nonzero(e.censored) for e in data.experiments if e.censored is not None
    ):
        facts["censored"] = f"{count:,} value(s)"
    first, *others = data.experiments
    if others:
        return facts | {"experiments": listing(e.label for e in data.experiments)}
    return facts | {"times": period(first.times)}


def axis_labels(file: Contents) -> dict[str, str]:
    entries = file.inputs | file.observations | file.states
    return {name: f"{name} ({entry.unit})" for name, entry in entries.items() if entry.unit}


def figures_of_states(
    session: Session, experiments: Sequence[Experiment], caption: str, estimate_of: Callable
) -> Figures:
    """`estimate_of(k)` gives an experiment's estimate, and is called only if that is drawn."""

    def draw(k: int) -> Any:
        from jaxfilter.plots.estimate import plot_estimate  # matplotlib is slow to load

        return plot_estimate(estimate_of(k), experiments[k], labels=axis_labels(session.contents))

    return figures_by_experiment(session, experiments, caption, draw)


def figures_by_experiment(
    session: Session, experiments: Sequence[Experiment], caption: str, draw: Callable[[int], Any]
) -> Figures:
    """A figure for each experiment, as far as a page can hold them."""
    if len(experiments) == 1:
        return {caption: lambda: draw(0)}
    if session.output.plot:
        session.note("--plot shows the first experiment. --report has the others too.")
    if session.output.report and len(experiments) > MOST_FIGURES:
        session.note(f"Only the first {MOST_FIGURES} experiments have figures.")
    return {
        f"Experiment {experiment.label}. {caption}": lambda k=k: draw(k)
        for k, experiment in enumerate(experiments[:MOST_FIGURES])
    }


def residual_table(session: Session, checks: Any) -> list[Table]:
    """The tests of the prediction errors, if there are enough. Those that fail become warnings."""
    for message in checks.warnings:
        session.warn(message)
    if np.isnan(checks.nis).all():
        return []
    header = ["observation", "values", "mean", "mean square", "Ljung-Box p", "normality p"]
    sizes = [[number(value, 3) for value in column] for column in (checks.mean, checks.nis)]
    tests = [map(_p_value, column) for column in (checks.ljung_box_p, checks.jarque_bera_p)]
    rows = list(zip(checks.channels, map(int, checks.count), *sizes, *tests, strict=True))
    caption = "Prediction errors over their sd. A right model gives about 0 and 1, and no tiny p."
    return [Table("Residuals", header, rows, caption)]


def _p_value(p: float) -> Formatted:
    return Formatted("<0.001") if p < 0.001 else number(p, 2)
