"""`fit`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfilter import identification
from jaxfilter.cli.delivery import Result, deliver
from jaxfilter.cli.options import Filtering
from jaxfilter.cli.session import Failure, Session
from jaxfilter.cli.work import findings
from jaxfilter.cli.work.methods import chosen, explained
from jaxfilter.files import Dataset
from jaxfilter.files.model.contents import Constraint
from jaxfilter.files.model.model_file import with_time_scale
from jaxfilter.identification import Fit, Profiles
from jaxfilter.report.content import Formatted, Report, Table, number

_MOST_CORRELATED = 12


class Search(NamedTuple):
    free: Mapping[str, Constraint]
    per_experiment: Sequence[str]
    starts: int
    max_steps: int
    profile: bool


def fit(
    session: Session, data: Dataset, search: Search, filtering: Filtering, save: Path | None
) -> None:
    experiments, model = data.experiments, session.model
    free, per_experiment, starts, max_steps, profile = search
    name, method = chosen(filtering, model, experiments[0].inputs)
    session.tell("Fitting", f"{len(free)} parameter(s), with the filter {name}")
    with explained(experiments[0] if len(experiments) == 1 else None):
        found = identification.fit(
            model,
            {e.label or "0": e.samples for e in experiments},
            free,
            filter=method,
            per_experiment=per_experiment,
            starts=starts,
            max_steps=max_steps,
            progress=session.progress,
        )
    if not np.isfinite(found.log_likelihood):
        raise Failure(f"The fit has no result: {found.stop_reason}.")
    for parameter, value in found.params.items():
        if parameter in per_experiment:  # it has no one value to list with the model
            del session.params[parameter]
        else:
            session.params[parameter] = float(value)
    profiles = found.profile(progress=session.progress) if profile and found.converged else None
    with session.working("Checking the residuals"):
        checks = found.residuals()
    frame = _frame(found, profiles)
    tables = [_estimates(session, found, frame), *_correlations(found)]
    report = Report(
        f"Fit of {session.name}",
        findings.data_facts(data) | {"filter": name} | _facts(found),
        tables + findings.residual_table(session, checks),
        _figures(session, data, found, profiles),
        "" if found.converged else f"The fit did not converge: {found.stop_reason}.",
    )
    summary = found.to_dict() | {"residuals": checks.to_dict()}
    if profiles:
        summary["profile_intervals"] = {label: (p.low, p.high) for label, p in profiles.items()}
    model_file = {save: lambda: _save(session, found, data, save)} if save else {}
    deliver(session, Result(report, frame, summary, writers=model_file))


def _save(session: Session, found: Fit, data: Dataset, path: Path) -> None:
    source = data.path.name if data.path else "data"
    outcome = "converged" if found.converged else "DID NOT CONVERGE"
    remark = f"fitted to {source}, {outcome}, log-likelihood {found.log_likelihood:.4f}"
    # The values mean nothing without the unit of time, which --time-scale may have changed.
    file = with_time_scale(session.file, data.experiments[0].clock.scale)
    file.save(path, session.params, protect=session.inputs, remark=remark)


def _facts(found: Fit) -> dict[str, str]:
    facts = {
        "converged": f"{'yes, in' if found.converged else 'NO, after'} {found.steps} steps",
        "log-likelihood": f"{found.log_likelihood:.4f}",
        "AIC": f"{found.aic:.2f}",
        "BIC": f"{found.bic:.2f}",
    }
    if len(found.start_maxima) > 1:
        agreeing = np.sum(found.start_maxima > found.start_maxima.max() - 0.01)
        facts["starts"] = f"{agreeing} of {len(found.start_maxima)} reached this value"
    return facts


def _frame(found: Fit, profiles: Profiles | None) -> pd.DataFrame:
    """A row for each label."""

    def flat(parts: Any) -> np.ndarray:
        return np.concatenate([np.ravel(part) for part in parts])

    low, high = zip(*found.intervals().values(), strict=True)
    columns = {
        "parameter": found.labels,
        "estimate": flat(found.params.values()),
        "std_error": flat(found.std_errors.values()),
        "low_95": flat(low),
        "high_95": flat(high),
    }
    if profiles:
        columns["profile_low_95"] = [profiles[label].low for label in found.labels]
        columns["profile_high_95"] = [profiles[label].high for label in found.labels]
    return pd.DataFrame(columns)


def _estimates(session: Session, found: Fit, frame: pd.DataFrame) -> Table:
    remarks = dict.fromkeys(found.at_bound, "on its bound")
    remarks |= {name: "not determined" for group in found.unidentified for name in group.parameters}
    rows = []
    for label, value, error, *ends in frame.itertuples(index=False, name=None):
        # Enough digits to tell the ends of a narrow interval apart.
        digits = int(np.clip(np.log10(abs(value) / error) + 3, 5, 15)) if error > 0 and value else 5
        unit = session.contents.param_units[label.partition("[")[0]]
        cells = [number(value, digits), number(error, 3), *(number(end, digits) for end in ends)]
        rows.append([label, *cells, unit, remarks.get(label, "")])
    intervals = ["95% from", "to", "profile from", "to"][: frame.shape[1] - 3]
    header = ["parameter", "estimate", "std error", *intervals, "unit", "remark"]
    return Table("Estimates", header, rows).without_empty_columns()


def _correlations(found: Fit) -> list[Table]:
    labels = found.labels
    if not found.converged or not 1 < len(labels) <= _MOST_CORRELATED:
        return []
    matrix = np.asarray(found.correlation)
    if np.isnan(matrix[np.tril_indices(len(labels), -1)]).all():
        return []
    rows = [
        [label, *(_correlation(r) if j < i else "" for j, r in enumerate(matrix[i, :-1]))]
        for i, label in enumerate(labels)
    ]
    return [Table("Correlations", ["", *labels[:-1]], rows[1:])]


def _correlation(value: float) -> Formatted:
    return number(value) if np.isnan(value) else Formatted(f"{value:z.2f}")


def _figures(session: Session, data: Dataset, found: Fit, profiles: Profiles | None) -> Any:
    experiments = data.experiments

    def states(k: int) -> Any:
        from jaxfilter.plots.estimate import plot_estimate  # matplotlib is slow to load

        labels = findings.axis_labels(session.contents)
        return plot_estimate(found.estimates[k], experiments[k], labels=labels)

    def residuals(k: int) -> Any:
        return found.plot(k, channels=range(min(len(data.channel_names), findings.MOST_FIGURES)))

    caption = "The data, their predictions and the states, at the fitted values."
    figures = findings.figures_by_experiment(session, experiments, caption, states)
    caption = "Residuals against model time. If the model is right, they show no pattern."
    figures |= findings.figures_by_experiment(session, experiments, caption, residuals)
    return figures | (
        {"The profile likelihood of each parameter.": profiles.plot} if profiles else {}
    )
