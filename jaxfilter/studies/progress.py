"""A study's progress, on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

import rich.console
import rich.markup
import rich.progress

_SECONDS_BETWEEN_LINES, _CELLS = 10.0, 20


@contextlib.contextmanager
def progress_bar(runs: int, done: int, wanted: bool | None) -> Iterator[Callable[..., None]]:
    """Gives `show(activity=, done=)`. A terminal gets a live bar; a log, a line now and then."""
    console = rich.console.Console(stderr=True, force_jupyter=False)
    if wanted is False or not console.is_terminal:
        yield _lines(runs, wanted)
        return
    columns = (*rich.progress.Progress.get_default_columns(), rich.progress.MofNCompleteColumn())
    with rich.progress.Progress(
        *columns, console=console, transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("running", total=runs, completed=done)

        def show(activity: str | None = None, done: int | None = None) -> None:
            bar.update(task, description=activity and rich.markup.escape(activity), completed=done)

        yield show


def _lines(runs: int, wanted: bool | None) -> Callable[..., None]:
    # Unless it was asked for, the clock starts after the first block, which holds the compiling.
    last = -float("inf") if wanted else None

    def show(activity: str | None = None, done: int | None = None) -> None:
        nonlocal last
        if wanted is False or done is None:
            return
        now = time.monotonic()
        last = now if last is None else last
        if now - last >= _SECONDS_BETWEEN_LINES or (wanted and done == runs):
            bar = ("#" * (_CELLS * done // runs)).ljust(_CELLS, "-")
            print(f"[{bar}] {done:,}/{runs:,} runs", file=sys.stderr, flush=True)
            last = now

    return show
