"""One run of a command: its files, its messages and its exit code."""

import dataclasses
import importlib
import os
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import typer
from rich.console import Console

import jaxfilter
from jaxfilter.cli import cache, terminal, values
from jaxfilter.cli.options import Output, Reading
from jaxfilter.cli.user_code import UserCode
from jaxfilter.cli.wording import for_the_shell
from jaxfilter.files import Dataset, ModelFile, load_model, read_data
from jaxfilter.files.model.contents import Contents
from jaxfilter.files.model.model_file import contents_of, template_names
from jaxfilter.files.options import ReadOptions
from jaxfilter.files.writing import check_output

FAILED, MISTAKE, INTERRUPTED = 1, 2, 130
STANDARD_INPUT = STANDARD_OUTPUT = Path("-")
_IMAGES = (".png", ".svg", ".pdf")
_DATA = (".csv", ".tsv", ".xlsx", ".parquet", ".mat", ".gz", ".bz2", ".xz", ".zip")
_NOT_TABLES = (".xlsx", ".xls", ".ods", ".toml", ".html", ".json", *_IMAGES)


class Failure(Exception):
    """The input was sound, but the computation gave no result to rely on."""


class Session:
    """What a command has read and said so far.

    Attributes:
        file: The model file, once `load` has read it.
        params: The values in use: the file's, with any changes.
        reading: How data files are to be read, where that differs from the model file.
        data_name: What reports call the data, once `read` has read them.
    """

    file: ModelFile
    params: dict[str, float]
    reading: Reading

    def __init__(self, output: Output, inputs: Sequence[Path | None], command: str) -> None:
        self.output, self.command = output, command
        self.inputs = [path for path in inputs if path is not None]
        self.data_name = ""
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.user_code = UserCode()
        self._outputs: dict[str, Path] = {}
        self._cache: Path | None = None

    @property
    def name(self) -> str:
        """For titles: the model's own name, or else its file's."""
        path = self.file.path
        return path.name if path and path.stem == self.file.name else self.file.name

    @property
    def contents(self) -> Contents:
        return contents_of(self.file)

    @property
    def model(self) -> Any:
        written = self.contents.params
        return self.file.model.with_params(
            **{name: value for name, value in self.params.items() if value != written[name]}
        )

    @property
    def progress(self) -> bool | None:
        """The library's `progress` argument. None shows progress once the work proves long."""
        return False if self.output.quiet else None

    def load(self, path: Path, reading: Reading, changes: Sequence[str] | None = None) -> None:
        if not path.exists() and path.stem in template_names():
            raise ValueError(
                f"{path}: there is no such file. To start from the ready-made system, run: "
                f"jaxfilter template {path.stem} --output {path.stem}.toml"
            )
        if path.suffix.lower() in _DATA or path == STANDARD_INPUT:
            raise ValueError(f"{path} looks like data. The model file comes first, then the data.")
        self.file, self.reading = load_model(path), reading
        given = values.assignments(changes, self.file.params, "--set", "parameter")
        self.params = self.file.params | given

    def read(self, paths: Sequence[Path], file: ModelFile | None = None, **more: Any) -> Dataset:
        if self.inputs.count(STANDARD_INPUT) > 1:
            raise ValueError("Standard input can be read only once, so only one file may be -.")
        names = ("standard input" if path == STANDARD_INPUT else path.name for path in paths)
        self.data_name = self.data_name or ", ".join(names)
        options = values.reader_options(self.reading) | more
        data = read_data(list(paths), file or self.file, **options)
        for note in data.notes:
            self.note(note)
        return data

    def read_without(self, paths: Sequence[Path], ignored: Collection[str], **more: Any) -> Dataset:
        """Further files, read like the data but for the `ignored` options."""
        defaults = {name: getattr(ReadOptions(), name) for name in ignored}
        options = dataclasses.replace(self.contents.options, **defaults)
        file = ModelFile(dataclasses.replace(self.contents, options=options), None)
        return self.read(paths, file, **dict.fromkeys(ignored), **more)

    def reserve(self, path: Path | None, option: str, suffixes: Collection[str] = ()) -> None:
        """Check before the work begins that `path` can be written, and is no other output."""
        if path is None:
            return
        if suffixes and path.suffix.lower() not in suffixes:
            raise ValueError(f"{option} needs a name that ends in {' or '.join(suffixes)}: {path}")
        check_output(path, self.inputs)
        if (real := os.path.realpath(path)) in self._outputs:
            raise ValueError(f"{path} is named for two outputs. Give each its own file.")
        self._outputs[real] = path

    def protect(self, path: Path) -> None:
        """Add an input that became known only after the outputs were reserved."""
        self.inputs.append(path)
        for output in self._outputs.values():
            check_output(output, [path])

    def start_jax(self) -> None:
        import jax

        jaxfilter.configure()
        # Otherwise JAX adds a note to errors about a traceback, which commands do not show.
        jax.config.update("jax_traceback_filtering", "off")
        if self.output.no_cache or jax.config.values["jax_compilation_cache_dir"]:
            return
        if folder := cache.cache_folder():
            self._cache = folder
            cache.trim(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)

    def working(self, activity: str) -> AbstractContextManager[Any]:
        """A spinner, for work that cannot say how far it has come."""
        console = Console(stderr=True)
        if self.output.quiet or not console.is_terminal:
            return nullcontext()
        return console.status(terminal.plain(activity))

    def note(self, message: str) -> None:
        if (message := for_the_shell(message)) not in self.notes:
            self.notes.append(message)
            self.tell("Note", message)

    def tell(self, kind: str, message: str) -> None:
        if not self.output.quiet:
            terminal.say(kind, message, "dim")

    def warn(self, message: str | Warning) -> None:
        if (message := for_the_shell(message)) not in self.warnings:
            self.warnings.append(message)
            terminal.say("Warning", message, "bold yellow")

    def show_warning(self, warning: Any, *origin: Any, **more: Any) -> None:
        """In place of `warnings.showwarning`."""
        notices = _jax_notices()
        if not (notices and notices.is_cache_fault(warning)):
            self.warn(warning)
        elif self._cache and notices.is_damaged_cache(warning):
            # JAX compiles afresh but keeps the damaged entry, so every later run would too.
            cache.trim(self._cache, 0)

    def check_outputs(self) -> None:
        table = self.output.table
        if table == STANDARD_OUTPUT and self.output.json:
            raise ValueError("--json and --output - both need standard output. Name a file.")
        if table is not None and table.suffix.lower() in _NOT_TABLES:
            raise ValueError(
                f"--output writes a table, so name it .csv or .tsv, not {table}. For other forms "
                "there are --json, --report, --plot and, after a fit, --save."
            )
        self.reserve(None if table == STANDARD_OUTPUT else table, "--output")
        self.reserve(self.output.report, "--report", (".html", ".htm"))
        self.reserve(self.output.plot, "--plot", _IMAGES)


@contextmanager
def running(output: Output, inputs: Sequence[Path | None], command: str) -> Iterator[Session]:
    """A session whose warnings are kept, and whose errors end in one message and an exit code."""
    session = Session(output, inputs, command)
    with warnings.catch_warnings(), session.user_code:
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = session.show_warning
        try:
            session.check_outputs()
            yield session
        except KeyboardInterrupt:
            terminal.say("Stopped", "interrupted.", "bold red")
            raise typer.Exit(INTERRUPTED) from None
        except Exception as error:
            users_fault = session.user_code.fault(error)
            if session.user_code.modules and isinstance(error, TypeError | NotImplementedError):
                # The library's refusal of what the user's filter returned, or cannot do.
                users_fault = users_fault or for_the_shell(error)
            message = users_fault or _explanation(error)
            if message is None or _wants_traceback():
                raise
            terminal.say("Error", message, "bold red")
            is_mistake = users_fault or isinstance(error, ValueError)
            raise typer.Exit(MISTAKE if is_mistake else FAILED) from None


def _wants_traceback() -> bool:
    setting = os.environ.get("JAXFILTER_TRACEBACK", "").strip().lower()
    return setting not in ("", "0", "false", "no", "off")


def _explanation(error: Exception) -> str | None:
    """What to tell the user. It is None for a bug, which keeps its traceback, and a closed pipe."""
    notices = _jax_notices()
    if isinstance(error, MemoryError) or (notices and notices.is_out_of_memory(error)):
        return "There is not enough memory. Use fewer rows, runs or particles."
    if isinstance(error, Failure | ValueError | OSError) and not isinstance(error, BrokenPipeError):
        return for_the_shell(error)
    return None


def _jax_notices() -> Any:
    """The back end's tests for JAX's own notices, or None if JAX has not been loaded."""
    return importlib.import_module("jaxfilter.backend.notices") if "jax" in sys.modules else None
