"""Which parameters a fit estimates: the model file's choice, as the options amend it."""

import math
from collections.abc import Collection

from jaxfilter.cli import values
from jaxfilter.cli.options import Search
from jaxfilter.cli.session import Session
from jaxfilter.files import Dataset
from jaxfilter.files.errors import show
from jaxfilter.files.model.contents import Constraint


def free_parameters(session: Session, search: Search) -> dict[str, Constraint]:
    params = session.params
    chosen: dict[str, Constraint] = dict(session.file.fit)
    fixed = values.all_known(search.fix, params, "--fix", "parameter")
    for item in values.listed(search.free):
        name, _, rule = (part.strip() for part in item.partition("="))
        if values.known(name, params, "--free", "parameter") in fixed:
            raise ValueError(f"{show(name)} is named by both --free and --fix.")
        if rule:
            chosen[name] = _constraint(name, rule)
        elif name not in chosen:
            chosen[name] = "positive" if params[name] > 0 else "real"
            if params[name] > 0:
                session.note(f"{name} is kept positive. --free {name}=real would lift that.")
    chosen = {name: rule for name, rule in chosen.items() if name not in fixed}
    if not chosen:
        raise ValueError(
            "There is nothing to fit. Name parameters with --free, or mark them in the model "
            'file, as in k = { value = 1, fit = "positive" }.'
        )
    return chosen


def per_experiment(search: Search, free: Collection[str], data: Dataset) -> list[str]:
    names = values.all_known(search.per_experiment, free, "--per-experiment", "free parameter")
    if names and data.experiments[0].label_column is None:
        raise ValueError("--per-experiment needs experiments. Name their column with --experiment.")
    if names and search.save:
        raise ValueError(
            "A model file holds one value of each parameter, so --save cannot go with "
            "--per-experiment. Write the estimates with --output."
        )
    return names


def _constraint(name: str, rule: str) -> Constraint:
    if rule == "positive" or rule == "real":
        return rule
    try:
        low, high = map(float, rule.split(":"))
    except ValueError:
        low = high = math.nan
    if not low < high:
        raise ValueError(
            f"--free {name} needs positive, real or LOW:HIGH, such as 0:10, not {show(rule)}."
        )
    return low, high
