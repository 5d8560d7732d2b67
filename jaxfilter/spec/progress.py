"""A line on standard error that shows how long work is going."""

import shutil
import sys
import time
from collections.abc import Callable
from typing import Self

_QUIET_SECONDS = 3.0
# A terminal's line is rewritten; a log gets a new line, and so fewer of them.
_TERMINAL_SECONDS, _LOG_SECONDS = 0.2, 10.0


class Progress:
    """`show` is the user's `progress=`: None stays silent unless the work proves long."""

    def __init__(self, title: str, show: bool | None) -> None:
        self._title, self._show = title, show
        self._began, self._due, self._width = time.monotonic(), None, 0

    def report(self, describe: Callable[[], str]) -> None:
        """Show the text if it is time to. The wait starts with the first call, after compiling."""
        now, terminal = time.monotonic(), sys.stderr.isatty()
        if self._due is None:
            self._due = now if self._show else now + (_QUIET_SECONDS if terminal else _LOG_SECONDS)
        if self._show is not False and now >= self._due:
            self._due = now + (_TERMINAL_SECONDS if terminal else _LOG_SECONDS)
            self._write(describe())

    def announce(self, text: str) -> None:
        """Show the text at once, on a terminal or if progress was asked for."""
        if self._show or (self._show is None and sys.stderr.isatty()):
            self._due = time.monotonic()
            self._write(text)

    def _write(self, text: str) -> None:
        text = f"{self._title}: {time.monotonic() - self._began:.0f} s, {text}"
        if sys.stderr.isatty():
            # A line that wraps cannot be rewritten.
            text = text[: shutil.get_terminal_size().columns - 1]
            print("\r" + text.ljust(self._width), end="", file=sys.stderr, flush=True)
            self._width = len(text)
        else:
            print(text, file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", file=sys.stderr, flush=True)
