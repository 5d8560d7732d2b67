"""The program itself, on which the commands register."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxfilter import __version__
from jaxfilter.cli.commands.groups import with_groups
from jaxfilter.cli.options import Output, option

if TYPE_CHECKING:
    from jaxfilter.cli.session import Session

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def command(name: str) -> Callable[[Callable[..., None]], Any]:
    return lambda function: app.command(name)(with_groups(function))


def running(
    context: typer.Context, output: Output, *inputs: Path | None
) -> AbstractContextManager["Session"]:
    from jaxfilter.cli import session

    return session.running(output, inputs, command=context.obj)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxfilter {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, option("Show the version.", None, "--version", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Estimate the state and the parameters of a system from its equations and your data.

    \b
    Examples:
      jaxfilter demo
      jaxfilter template van_der_pol --output model.toml
      jaxfilter simulate model.toml --until 20 --output data.csv
      jaxfilter fit model.toml data.csv --free mu --report fit.html
      jaxfilter smooth model.toml data.csv --output states.csv

    Exit codes: 0 success, 1 failure or no convergence, 2 a fault in the input.
    """
