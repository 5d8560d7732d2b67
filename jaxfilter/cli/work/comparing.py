"""`compare`."""

import jax
import pandas as pd

from jaxfilter import studies
from jaxfilter.cli import values
from jaxfilter.cli.delivery import Result, deliver
from jaxfilter.cli.options import Comparison, Solving
from jaxfilter.cli.requests.times import period
from jaxfilter.cli.session import Session
from jaxfilter.cli.work.methods import build_filter, build_integrator, default_filter
from jaxfilter.files import Experiment, ModelFile
from jaxfilter.report.content import Formatted, Report, Table, number
from jaxfilter.studies import Consistency, Study
from jaxfilter.studies.table import BOUND, with_error


def compare(
    session: Session,
    experiment: Experiment,
    truth: tuple[ModelFile, dict[str, float]] | None,
    request: Comparison,
    solving: Solving,
) -> None:
    model, names = session.model, values.filter_names(request.filters)
    if not names:
        is_linear = default_filter(model, experiment.inputs) == "kalman"
        names = ["kalman"] if is_linear else ["ekf", "ukf"]
    study = studies.monte_carlo(
        model,
        {name: build_filter(name, solving, request.seed) for name in names},
        experiment.ts,
        runs=request.runs,
        key=jax.random.key(request.seed),
        truth=truth[0].model.with_params(**truth[1]) if truth else None,
        inputs=experiment.inputs,
        t0=experiment.t0,
        integrator=build_integrator(solving),
        bound=request.bound,
        checkpoint=request.checkpoint,
        progress=session.progress,
    )
    result = study_result(study, f"Filters compared on {session.name}", request.seed)
    result.report.facts["times"] = f"{len(experiment.ts):,}, from {period(experiment.times)}"
    if truth:
        file, params = truth
        changed = [f"{n} = {v:g}" for n, v in params.items() if v != session.params.get(n)]
        result.report.facts["truth"] = ", ".join([file.name, *changed])
    deliver(session, result)


def study_result(study: Study, title: str, seed: int) -> Result:
    unfinished = [name for name, scores in study.items() if not scores.runs]
    report = Report(
        title,
        {"runs": f"{study.runs:,}", "seed": str(seed)},
        [_accuracy(study), _consistency(study), _by_state(study)],
        {"Each filter's errors, and whether it knows their size, against model time.": study.plot},
        f"No run was finished by {', '.join(unfinished)}." if unfinished else "",
    )
    return Result(report, _frame(study), study.to_dict(over_time=False) | {"seed": seed})


def _accuracy(study: Study) -> Table:
    first = next(iter(study))
    rows: list[list] = [
        [
            name,
            Formatted(with_error(scores.rmse, scores.rmse_se)),
            "" if name == first else Formatted(with_error(*study.difference(name, first)[:2])),
            scores.failed,
            scores.diverged,
            Formatted(f"{scores.run_time:.2f}"),
            Formatted(f"{scores.compile_time:.1f}"),
        ]
        for name, scores in study.items()
    ]
    if study.bound is not None:
        rows.append([BOUND, number(study.bound.rmse, 4), *[""] * 5])
    header = ["filter", "RMSE", f"minus {first}", "failed", "diverged", "run s", "compile s"]
    caption = "± is one Monte Carlo standard error."
    return Table("Accuracy", header, rows, caption).without_empty_columns()


def _consistency(study: Study) -> Table:
    def judged(part: Consistency) -> list[Formatted]:
        low, high = part.band
        mark = " *" if part.mean < low or part.mean > high else ""
        band = f"{number(low, 4)} to {number(high, 4)}"
        return [Formatted(number(part.mean, 4) + mark), Formatted(band)]

    rows = [
        [name, *judged(scores.nees), *judged(scores.nis), number(100 * scores.coverage, 4)]
        for name, scores in study.items()
    ]
    header = ["filter", "NEES", "95% band", "NIS", "95% band", "95% coverage"]
    caption = "* marks a filter that is too confident (above its band) or too cautious (below)."
    is_marked = any("*" in cell for row in rows for cell in row[1:])
    return Table("Consistency", header, rows, caption if is_marked else "")


def _by_state(study: Study) -> Table:
    columns = {name: scores.rmse_by_state for name, scores in study.items()}
    columns |= {} if study.bound is None else {"bound": study.bound.rmse_by_state}
    rows = [
        [state, *(number(column[i], 4) for column in columns.values())]
        for i, state in enumerate(study.state_names)
    ]
    return Table("RMSE by state", ["state", *columns], rows)


def _frame(study: Study) -> pd.DataFrame:
    fields = ("rmse", "rmse_se", "coverage", "runs", "failed", "diverged", "run_time")
    rows = []
    for name, scores in study.items():
        row = {"filter": name, **{field: getattr(scores, field) for field in fields}}
        row |= {"nees": scores.nees.mean, "nis": scores.nis.mean}
        for state, rmse, bias in zip(
            study.state_names, scores.rmse_by_state, scores.bias, strict=True
        ):
            row |= {f"{state}_rmse": rmse, f"{state}_bias": bias}
        rows.append(row)
    return pd.DataFrame(rows)
