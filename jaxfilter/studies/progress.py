"""The progress bar of a study."""

import datetime
import time

from jaxfilter.spec.progress import Progress

_CELLS = 20


class StudyProgress(Progress):
    """Call it after each block, with the number of runs that are done."""

    def __init__(self, runs: int, show: bool | None) -> None:
        super().__init__("Comparing", show)
        self._runs, self._first = runs, None

    def __call__(self, done: int) -> None:
        # The rate is measured from the end of the first block, whose time includes compilation.
        now = time.monotonic()
        since, before = self._first = self._first or (now, done)
        bar = ("#" * (_CELLS * done // self._runs)).ljust(_CELLS, "-")
        text = f"[{bar}] {done:,}/{self._runs:,} runs"
        if done == self._runs:
            self.announce(text)
        elif done == before:
            self.report(lambda: text)
        else:
            left = round((now - since) * (self._runs - done) / (done - before))
            self.report(lambda: f"{text}, {datetime.timedelta(seconds=left)} left")
