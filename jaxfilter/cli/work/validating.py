"""`validate`, and the same findings for the report of a fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfilter import identification
from jaxfilter.cli.delivery import Result, deliver
from jaxfilter.cli.options import Filtering
from jaxfilter.cli.requests.holding_out import HeldOut
from jaxfilter.cli.session import Session
from jaxfilter.cli.work import findings
from jaxfilter.cli.work.methods import chosen
from jaxfilter.files import Dataset
from jaxfilter.files.data.frames import frame_of
from jaxfilter.identification import Fit, Validation
from jaxfilter.identification.prediction.validation import score_rows
from jaxfilter.report.content import Formatted, Report, Table

_LEGEND = (
    "The free run uses the inputs alone. The naive prediction holds the last reading. A fit of "
    "100% is perfect, and 0% as good as the data's mean."
)


def validate(
    session: Session, held_out: HeldOut, steps: Sequence[int] | None, filtering: Filtering
) -> None:
    name, method = chosen(session, filtering, held_out.data.experiments[0].inputs)
    validation = judged(session, session.model, held_out, steps=steps, filter=method)
    facts = findings.data_facts(session, held_out.data) | {"filter": name}
    facts |= {"scored": held_out.name} if held_out.after else {}
    failed = np.isnan(validation.rmse[validation.free_run.count > 0]).any()
    report = Report(
        f"Validation of {session.name}",
        facts,
        [score_table(validation, "Predictions")],
        leading=free_runs(session, validation, held_out),
        failure="The free run failed, so it has no scores." if failed else "",
    )
    summary = {"filter": type(method).__name__} | validation.to_dict()
    deliver(session, Result(report, _frame(validation, held_out), summary))


def added_to_fit(
    session: Session, result: Result, fitted: Fit, data: Dataset, held_out: HeldOut | None
) -> Result:
    """The fit's result with its scores on the data held out, and led by its free runs."""
    report, summary, figures = result.report, result.summary, {}
    tables, is_drawn = list(report.tables), session.output.report or session.output.plot
    if held_out is not None:
        validation = judged(session, fitted, held_out)
        tables.insert(1, score_table(validation, f"Predictions of {held_out.name}"))
        figures = free_runs(session, validation, held_out, ", which it was not fitted to")
        summary = summary | {"validation": validation.to_dict()}
    if is_drawn:
        own = HeldOut(data, None, session.data_name)
        validation = judged(session, fitted, own, steps=())
        figures |= free_runs(session, validation, own, ", which it was fitted to")
    return replace(result, report=replace(report, tables=tables, leading=figures), summary=summary)


def judged(session: Session, model: Any, held_out: HeldOut, **options: Any) -> Validation:
    records = {e.label or "0": e.samples for e in held_out.data.experiments}
    with session.working("Predicting the data"):
        return identification.validate(model, records, after=held_out.after, **options)


def score_table(validation: Validation, title: str) -> Table:
    header, *rows = score_rows(validation)
    return Table(title, header, [[*row[:2], *map(Formatted, row[2:])] for row in rows], _LEGEND)


def free_runs(
    session: Session, validation: Validation, held_out: HeldOut, remark: str = ""
) -> findings.Figures:
    experiments = held_out.data.experiments

    def draw(k: int) -> Any:
        labels = findings.axis_labels(session.contents)
        return validation.plot(k, clock=experiments[k].clock, labels=labels)

    caption = f"The model run freely, from its inputs alone, against {held_out.name}{remark}."
    return findings.figures_by_experiment(session, experiments, caption, draw)


def _frame(validation: Validation, held_out: HeldOut) -> pd.DataFrame:
    """The scored rows: each observation, and each prediction of it with its sd."""
    kinds = {"free_run": validation.free_run}
    kinds |= {f"{k}_ahead": scores for k, scores in validation.ahead.items()}
    frames = []
    for k, (e, after) in enumerate(zip(held_out.data.experiments, validation.after, strict=True)):
        columns: list[tuple[str, Any]] = [(e.label_column, e.label)] if e.label_column else []
        columns.append((e.clock.column, e.times))
        for j, channel in enumerate(validation.channel_names):
            columns.append((channel, e.ys[:, j]))
            for kind, scores in kinds.items():
                columns.append((f"{channel}_{kind}", scores.mean[k][:, j]))
                columns.append((f"{channel}_{kind}_sd", scores.std[k][:, j]))
        frames.append(frame_of(columns)[e.ts > (-np.inf if after is None else after)])
    return pd.concat(frames, ignore_index=True)
