"""`compare`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import pandas as pd

from jaxfilter import studies
from jaxfilter.cli.delivery import Result, deliver
from jaxfilter.cli.options import Solving
from jaxfilter.cli.requests.times import period
from jaxfilter.cli.session import Session
from jaxfilter.cli.work.methods import build_filter, build_integrator, default_filter
from jaxfilter.files import Experiment, ModelFile
from jaxfilter.report.content import Formatted, Report, Table, number
from jaxfilter.studies import Consistency, Study

_BOUND = "Cramér-Rao bound"


class Trial(NamedTuple):
    filters: Sequence[str]
    truth: tuple[ModelFile, dict[str, float]] | None
    runs: int
    seed: int
    bound: bool
    checkpoint: Path | None


def compare(session: Session, experiment: Experiment, trial: Trial, solving: Solving) -> None:
    model, names = session.model, trial.filters
    if not names:
        is_linear = default_filter(model, experiment.inputs) == "kalman"
        names = ["kalman"] if is_linear else ["ekf", "ukf"]
    study = studies.monte_carlo(
        model,
        {name: build_filter(name, solving, trial.seed) for name in names},
        experiment.ts,
        runs=trial.runs,
        key=jax.random.key(trial.seed),
        truth=trial.truth[0].model.with_params(**trial.truth[1]) if trial.truth else None,
        inputs=experiment.inputs,
        t0=experiment.t0,
        integrator=build_integrator(solving),
        bound=trial.bound,
        checkpoint=trial.checkpoint,
        progress=session.progress,
    )
    result = study_result(study, f"Filters compared on {session.name}", trial.seed)
    result.report.facts["times"] = f"{len(experiment.ts):,}, from {period(experiment.times)}"
    if trial.truth:
        file, params = trial.truth
        changed = [f"{n} = {v:g}" for n, v in params.items() if v != session.params.get(n)]
        result.report.facts["truth"] = ", ".join([file.name, *changed])
    deliver(session, result)


def study_result(study: Study, title: str, seed: int) -> Result:
    hopeless = [name for name, found in study.items() if not found.runs]
    report = Report(
        title,
        {"runs": f"{study.runs:,}", "seed": str(seed)},
        [_accuracy(study), _consistency(study), _by_state(study)],
        {"Each filter's errors, and whether it knows their size, against model time.": study.plot},
        f"No run was finished by {', '.join(hopeless)}." if hopeless else "",
    )
    return Result(report, _frame(study), study.to_dict(over_time=False) | {"seed": seed})


def _accuracy(study: Study) -> Table:
    first = next(iter(study))
    rows: list[list] = [
        [
            name,
            _with_error(found.rmse, found.rmse_se),
            "" if name == first else _with_error(*study.difference(name, first)[:2]),
            found.failed,
            found.diverged,
            Formatted(f"{found.run_time:.2f}"),
            Formatted(f"{found.compile_time:.1f}"),
        ]
        for name, found in study.items()
    ]
    if study.bound is not None:
        rows.append([_BOUND, number(study.bound.rmse, 4), *[""] * 5])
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
        [name, *judged(found.nees), *judged(found.nis), number(100 * found.coverage, 4)]
        for name, found in study.items()
    ]
    header = ["filter", "NEES", "95% band", "NIS", "95% band", "95% coverage"]
    caption = "* marks a filter that is too confident (above its band) or too cautious (below)."
    is_marked = any("*" in cell for row in rows for cell in row[1:])
    return Table("Consistency", header, rows, caption if is_marked else "")


def _by_state(study: Study) -> Table:
    columns = {name: found.rmse_by_state for name, found in study.items()}
    columns |= {} if study.bound is None else {"bound": study.bound.rmse_by_state}
    rows = [
        [state, *(number(column[i], 4) for column in columns.values())]
        for i, state in enumerate(study.state_names)
    ]
    return Table("RMSE by state", ["state", *columns], rows)


def _frame(study: Study) -> pd.DataFrame:
    fields = ("rmse", "rmse_se", "coverage", "runs", "failed", "diverged", "run_time")
    rows = []
    for name, found in study.items():
        row = {"filter": name, **{field: getattr(found, field) for field in fields}}
        row |= {"nees": found.nees.mean, "nis": found.nis.mean}
        for state, rmse, bias in zip(
            study.state_names, found.rmse_by_state, found.bias, strict=True
        ):
            row |= {f"{state}_rmse": rmse, f"{state}_bias": bias}
        rows.append(row)
    return pd.DataFrame(rows)


def _with_error(value: float, error: float) -> Formatted:
    """The value to the last of its error's two digits."""
    if not (math.isfinite(value + error) and error > 0):
        return number(value, 4)
    last = math.floor(math.log10(error)) - 1
    if -7 <= last <= 0:
        return Formatted(f"{value:.{-last}f} ± {error:.{-last}f}")
    digits = math.floor(math.log10(max(abs(value), error))) - last
    return Formatted(f"{value:.{min(digits, 4)}e} ± {error:.1e}")
