"""The command line.

Its help needs only typer. Files are checked next, and JAX is loaded last, so that neither help nor
a refusal waits for it.
"""

import io
import shlex
import sys
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, by default the process's own, and exit with its code."""
    from jaxfilter.cli.commands.app import app

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a terminal that lacks "°" is no reason to stop
            stream.reconfigure(errors="backslashreplace")
    typed = shlex.join(["jaxfilter", *(sys.argv[1:] if arguments is None else arguments)])
    app(arguments, prog_name="jaxfilter", obj=typed)
