"""`template` and `check`, which compute nothing."""

import sys
from pathlib import Path

import numpy as np

from jaxfilter.cli import terminal
from jaxfilter.cli.requests.times import period
from jaxfilter.cli.session import STANDARD_OUTPUT, Session
from jaxfilter.cli.work import findings
from jaxfilter.files import Dataset, model_template
from jaxfilter.files.model.model_file import contents_of, template_names
from jaxfilter.files.writing import write_text
from jaxfilter.report.content import Report, Table, number
from jaxfilter.report.model import model_tables


def template(session: Session, name: str | None, path: Path | None, force: bool) -> None:
    if name is None and path is not None:
        raise ValueError(f"Name the system to write: {', '.join(template_names())}.")
    if name is None:
        files = {name: contents_of(model_template(name)) for name in template_names()}
        rows = [[name, len(file.states), file.description] for name, file in files.items()]
        hint = "jaxfilter template NAME --output FILE writes one."
        table = Table("Templates", ["name", "states", "description"], rows, hint)
        terminal.show(Report("Ready-made systems", tables=[table]))
        return
    text = model_template(name.replace("-", "_").removesuffix(".toml")).text
    if path is None or path == STANDARD_OUTPUT:
        sys.stdout.buffer.write(text.encode())
        return
    if path.is_file() and not force:  # by now it may be the user's own work
        raise ValueError(f"{path} exists already. Choose another name, or add --force.")
    write_text(path, text)
    session.tell("Wrote", str(path))


def check(session: Session, data: Dataset | None) -> None:
    file = session.contents
    facts = {"to fit": ", ".join(file.fit) or "nothing"}
    tables = model_tables(file, session.params)
    if data is not None:
        facts |= findings.data_facts(session, data)
        if len(data.experiments) == 1:
            ts = data.experiments[0].ts
            facts["model time"] = f"{number(ts[0], 12)} to {number(ts[-1], 12)}"
        tables.append(_column_table(data))
    if session.notes:
        tables.append(Table("How the data were read", ["note"], [[n] for n in session.notes]))
    terminal.show(Report(f"{session.name}, as it was understood", facts, tables))


def _column_table(data: Dataset) -> Table:
    """The range and the times of each column, in which a wrong unit, code or clock stands out."""
    first, *others = data.experiments
    rows = []
    for names, ts, values in (
        (data.channel_names, first.ts, [e.ys for e in data.experiments]),
        (data.input_names, first.input_ts, [e.us for e in data.experiments]),
    ):
        for name, column in zip(names, np.concatenate(values).T, strict=True):
            known = np.flatnonzero(~np.isnan(column))
            quantiles = np.quantile(column[known], [0, 0.5, 1]) if len(known) else [np.nan] * 3
            has_period = len(known) and not others
            times = period(first.clock.to_user(ts[known[[0, -1]]])) if has_period else ""
            rows.append([name, len(known), *quantiles, times])
    header = ["column", "values", "least", "median", "greatest", "times"]
    return Table("Data", header, rows).without_empty_columns()
