"""`fit --save`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from jaxfilter.cli.session import Session
from jaxfilter.files import Dataset, ModelFile, SbmlFile
from jaxfilter.files.model.contents import Constraint, parse_contents
from jaxfilter.files.model.model_file import with_errors, with_time_scale
from jaxfilter.files.model.uncertainty import ParameterErrors
from jaxfilter.identification import Fit
from jaxfilter.identification.result import estimated_by


def save_fit(
    session: Session, fitted: Fit, free: Mapping[str, Constraint], data: Dataset, path: Path
) -> None:
    """Write the model file with the session's values. `free` holds the limits of the search."""
    outcome = "converged" if fitted.converged else "DID NOT CONVERGE"
    remark = f"fitted to {session.data_name}, {outcome}, log-likelihood {fitted.log_likelihood:.4f}"
    if isinstance(session.file, SbmlFile):
        held = {n: v for n, v in session.params.items() if n not in session.file.noise_params}
        session.note("SBML has no place for the noises' sizes, the error bars or a time scale.")
        session.file.save(path, held, protect=session.inputs, remark=remark)
        return
    # The values mean nothing without the unit of time, which --time-scale may have changed.
    file = with_time_scale(_admitting(session, free), data.experiments[0].clock.scale)
    file = with_errors(file, _errors(fitted))
    file.save(path, session.params, protect=session.inputs, remark=remark)


def _errors(fitted: Fit) -> ParameterErrors | None:
    if (estimated := estimated_by(fitted)) is None or not np.isfinite(estimated.covariance).all():
        return None
    values, covariance, low, high, undetermined = estimated
    estimates = dict(zip(fitted.labels, values.tolist(), strict=True))
    return ParameterErrors(estimates, covariance, np.c_[low, high], undetermined)


def _admitting(session: Session, free: Mapping[str, Constraint]) -> ModelFile:
    """The model file, with each `fit` that would refuse its parameter's new value replaced.

    A positive estimate may end on zero, and `--free` and `--set` may go beyond the file's limits.
    """
    document: Any = tomlkit.parse(session.file.text)
    for name, rule in session.file.fit.items():
        value = session.params[name]
        if _widened(rule, value) != rule:
            entry = document["parameters"][name]
            wider = _widened(free.get(name, rule), value)
            entry["value"], entry["fit"] = value, wider if isinstance(wider, str) else list(wider)
            session.note(
                f"The model file's `fit` does not admit {name} = {value:g}, so the saved file has "
                f"fit = {entry['fit'].as_string()}."
            )
    path = session.file.path
    return ModelFile(parse_contents(tomlkit.dumps(document), str(path)), path)


def _widened(rule: Constraint, value: float) -> Constraint:
    """The rule if it admits `value`, and else the narrowest wider one that does."""
    if rule == "real" or (rule == "positive" and value > 0):
        return rule
    low, high = (0.0, math.inf) if rule == "positive" else rule
    return min(low, value), max(high, value)
