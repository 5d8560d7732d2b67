"""A line on standard error that shows how a long search is going."""

import sys
import time
from collections.abc import Callable

from jaxfilter.identification.search.batch import Batch

_QUIET_SECONDS = 3.0
# A terminal's line is rewritten; a log gets a new line, and so fewer of them.
_TERMINAL_SECONDS, _LOG_SECONDS = 0.2, 10.0


class Progress:
    """Call it after each batch. `show=None` stays silent unless the search proves long."""

    def __init__(self, title: str, show: bool | None, quantity: str | None = None) -> None:
        self._title, self._show, self._quantity = title, show, quantity
        self._began, self._due, self._width = time.monotonic(), None, 0

    def __call__(self, batch: Batch) -> None:
        self.report(lambda: self._describe(batch))

    def report(self, describe: Callable[[], str]) -> None:
        now, terminal = time.monotonic(), sys.stderr.isatty()
        if self._due is None:
            self._due = now if self._show else now + (_QUIET_SECONDS if terminal else _LOG_SECONDS)
        if self._show is False or now < self._due:
            return
        self._due = now + (_TERMINAL_SECONDS if terminal else _LOG_SECONDS)
        text = f"{self._title}: {now - self._began:.0f} s, {describe()}"
        if terminal:
            print("\r" + text.ljust(self._width), end="", file=sys.stderr, flush=True)
            self._width = len(text)
        else:
            print(text, file=sys.stderr, flush=True)

    def _describe(self, batch: Batch) -> str:
        text = f"{batch.evaluations.sum()} evaluations"
        if len(batch.results) > 1:
            done = sum(result is not None for result in batch.results)
            text += f", {done} of {len(batch.results)} done"
        if self._quantity:
            text += f", {self._quantity} {-min(p.value for p in batch.best if p is not None):.4f}"
        return text

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", file=sys.stderr, flush=True)
