"""`template` and `check`, which compute nothing."""

import sys
from pathlib import Path

from jaxfilter.cli import terminal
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
        facts |= findings.data_facts(data)
        if len(data.experiments) == 1:
            ts = data.experiments[0].ts
            facts["model time"] = f"{number(ts[0], 12)} to {number(ts[-1], 12)}"
        tables.append(findings.column_table(data))
    terminal.show(Report(f"{session.name}, as it was understood", facts, tables))
