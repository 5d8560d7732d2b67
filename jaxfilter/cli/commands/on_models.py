"""The commands that need no measurements."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer
from typer import Context

from jaxfilter.cli import options as o
from jaxfilter.cli.commands.app import command, running
from jaxfilter.cli.options import Output, Reading, Solving, option


@command("simulate")
def simulate(
    context: Context,
    model: o.ModelPath,
    data: o.PlanPaths = None,
    *,
    until: o.Until = None,
    every: o.Every = None,
    constants: o.Constants = None,
    runs: o.Runs = 1,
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
    from jaxfilter.cli.requests.designs import design

    with running(context, output, model, *data or ()) as session:
        session.load(model, reading, changes)
        experiments = design(session, data, until, every, constants)
        session.start_jax()
        from jaxfilter.cli.work import simulating

        simulating.simulate(session, experiments, solving, runs, seed)


@command("compare")
def compare(
    context: Context,
    model: o.ModelPath,
    data: o.PlanPaths = None,
    *,
    comparison: o.Comparison,
    until: o.Until = None,
    every: o.Every = None,
    constants: o.Constants = None,
    changes: o.Values = None,
    output: Output,
    solving: Solving,
    reading: Reading,
) -> None:
    """Compare filters on the same simulated runs (Monte Carlo).

    \b
    Examples:
      jaxfilter compare model.toml --until 10 -f ekf -f ukf -f particle
      jaxfilter compare model.toml inputs.csv --set-truth k=1.2 --bound
      jaxfilter compare model.toml --until 10 -f ekf -f mine.py:Mine --latex t.tex
      jaxfilter compare model.toml --until 10 --write-runs runs.mat
      jaxfilter compare model.toml --until 10 --estimates MATLAB=estimates.mat
    """
    from jaxfilter.cli.requests import designs

    with running(context, output, model, *data or (), comparison.truth) as session:
        session.reserve(comparison.checkpoint, "--checkpoint")
        session.reserve(comparison.write_runs, "--write-runs", (".npz", ".mat", ".csv"))
        session.reserve(comparison.latex, "--latex", (".tex",))
        session.load(model, reading, changes)
        experiment = designs.only(designs.design(session, data, until, every, constants))
        truth = designs.true_system(session, comparison.truth, comparison.set_truth)
        session.start_jax()
        from jaxfilter.cli.work import comparing

        comparing.compare(session, experiment, truth, comparison, solving)


@command("schedule")
def schedule(
    context: Context,
    model: o.ModelPath,
    data: o.PlanPaths = None,
    *,
    threshold: Annotated[float, option("Measure when the variance reaches this.", "X")],
    target: Annotated[float, option("Bring the variance down to this.", "X")],
    until: o.Until = None,
    watch: Annotated[o.Texts, option("Sum only these states' variances.", "NAMES")] = None,
    max_intensity: Annotated[float | None, option("The most for one pulse.", "X")] = None,
    spacing: Annotated[o.Text, option("Between the pulses of a train.", "SPAN")] = None,
    width: Annotated[o.Text, option("How long a pulse lasts.", "SPAN")] = None,
    max_firings: Annotated[int, o.count("The most pulses.", 1, 10**6)] = 1000,
    simulate: Annotated[
        bool, option("Close the loop on a simulation.", None, "--simulate")
    ] = False,
    method: Annotated[
        o.Text,
        option("A Gaussian filter; by default polynomial, or ukf.", "NAME", "--filter", "-f"),
    ] = None,
    constants: o.Constants = None,
    changes: o.Values = None,
    seed: o.Seed = 0,
    output: Output,
    solving: Solving,
    reading: Reading,
) -> None:
    """Plan when to measure, and how precisely, to bound the variance.

    \b
    This is impulse control. A pulse of intensity 3 is a reading with a
    third of the model's noise sd, and costs the effort of nine.

    \b
    Examples:
      jaxfilter schedule model.toml --until 50 --threshold 0.4 --target 0.1
      jaxfilter schedule model.toml feed.csv --threshold 4 --target 1 --watch T
    """
    from jaxfilter.cli import values
    from jaxfilter.cli.requests import designs, times

    with running(context, output, model, *data or ()) as session:
        session.load(model, reading, changes)
        experiment = designs.only(designs.design(session, data, until, None, constants))
        clock = experiment.clock
        end = times.moment(clock, until, "--until") if until else experiment.ts[-1]
        control = {
            "threshold": threshold,
            "target": target,
            "watch": values.all_known(watch, session.contents.states, "--watch", "state") or None,
            "max_intensity": max_intensity,
            "max_firings": max_firings,
            "spacing": 0.0 if spacing in (None, "0") else times.span(clock, spacing, "--spacing"),
            "width": times.span(clock, width, "--width") if width else None,
        }
        session.start_jax()
        from jaxfilter.cli.work.scheduling import schedule

        schedule(session, experiment, end, control, method, solving, seed if simulate else None)


@command("demo")
def demo(context: Context, *, runs: o.Runs = 1000, seed: o.Seed = 0, output: Output) -> None:
    """Compare three filters on a ten-state reactor, and differentiate one.

    It has two sensors, one of them nonlinear, and that sets the filters apart.
    The figure goes to jaxfilter-demo.png, unless --plot names another file.

    \b
    Examples:
      jaxfilter demo
      jaxfilter demo --runs 10000 --report demo.html
    """
    output = dataclasses.replace(output, plot=output.plot or Path("jaxfilter-demo.png"))
    with running(context, output) as session:
        session.start_jax()
        from jaxfilter.cli.work.demo import demo

        demo(session, runs, seed)


@command("selftest")
def selftest(
    context: Context,
    json: Annotated[bool, option("Print one JSON object.", None, "--json")] = False,
    quiet: Annotated[bool, option("Show no progress.", None, "--quiet", "-q")] = False,
) -> None:
    """Check this machine's devices against closed forms, and time them.

    It works in both precisions, takes about a minute, and exits with 1 if a check fails.

    \b
    Examples:
      jaxfilter selftest
      jaxfilter selftest --json
    """
    # Compiled code is not kept, since the compiler is part of what is tested.
    with running(context, Output(json=json, quiet=quiet, no_cache=True)) as session:
        session.start_jax()
        from jaxfilter.cli.work.selftest import selftest

        selftest(session)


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
    from jaxfilter.cli.work import model_files

    with running(context, Output()) as session:
        model_files.template(session, name, path, force)


@command("check")
def check(
    context: Context,
    model: o.ModelPath,
    data: Annotated[list[Path] | None, typer.Argument(metavar="DATA", help="Data files.")] = None,
    *,
    reading: Reading,
) -> None:
    """Show how a model file, and any data files, are understood.

    \b
    Examples:
      jaxfilter check model.toml
      jaxfilter check model.toml export.csv --decimal , --day-first
      jaxfilter check model.toml log.csv assays.csv
      jaxfilter check problem.yaml
    """
    from jaxfilter.cli.work import model_files, problems
    from jaxfilter.files.loading import is_problem

    # Here the reader's notes are part of the result, so they are not also given as they arise.
    with running(context, Output(quiet=True), model, *data or ()) as session:
        if is_problem(model):
            return problems.check(session, model, data, reading)
        session.load(model, reading)
        model_files.check(session, session.read(data) if data else None)
