"""The commands that need no measurements."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Context

from jaxfilter.cli import options as o
from jaxfilter.cli.app import command, running
from jaxfilter.cli.options import Output, Reading, Solving, option

_MOST_RUNS = 10**9


@command("simulate")
def simulate(
    context: Context,
    model: o.ModelPath,
    data: o.PlanPath = None,
    *,
    until: o.Until = None,
    every: o.Every = None,
    constants: o.Constants = None,
    runs: Annotated[int, o.count("How many runs.", 1, _MOST_RUNS)] = 1,
    changes: o.Values = None,
    seed: o.Seed = 0,
    output: Output,
    solving: Solving,
    reading: Reading,
) -> None:
    """Simulate states and measurements, as a data file for the other commands.

    \b
    Examples:
      jaxfilter simulate model.toml --until 10 --every 0.1 --output data.csv
      jaxfilter simulate model.toml inputs.csv --runs 20 --plot runs.png
    """
    from jaxfilter.cli.designs import design

    with running(context, output, model, data) as session:
        session.load(model, changes)
        experiments = design(session, data, reading, until=until, every=every, constants=constants)
        session.start_jax()
        from jaxfilter.cli import simulating

        simulating.simulate(session, experiments, solving, runs, seed)


@command("template")
def template(
    context: Context,
    name: Annotated[o.Text, typer.Argument(metavar="[NAME]", help="Leave out for a list.")] = None,
    path: Annotated[Path | None, option("Write it here.", "FILE", "--output", "-o")] = None,
    force: Annotated[bool, option("Replace a file that exists.", None, "--force")] = False,
) -> None:
    """Write out a ready-made system's model file, as a place to start.

    \b
    Examples:
      jaxfilter template
      jaxfilter template batch_reactor --output model.toml
    """
    from jaxfilter.cli import model_files

    with running(context, Output()) as session:
        model_files.template(session, name, path, force)


@command("check")
def check(
    context: Context,
    model: o.ModelPath,
    data: Annotated[Path | None, typer.Argument(metavar="[DATA]", help="A data file.")] = None,
    *,
    reading: Reading,
) -> None:
    """Show how a model file, and a data file, are understood.

    \b
    Examples:
      jaxfilter check model.toml
      jaxfilter check model.toml export.csv --decimal , --day-first
    """
    from jaxfilter.cli import model_files

    with running(context, Output(), model, data) as session:
        session.load(model)
        model_files.check(session, session.read(data, reading) if data else None)
