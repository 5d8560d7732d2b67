"""What every format offers to the stages that follow."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from jaxfilter.files.data.table import Log, Table

# How far above and below a row of names the reader looks for more of the header, and for data.
ROWS_ABOVE, ROWS_BELOW = 3, 30
# What each column is wanted as. Cells are text, but numbers and times may keep a type they have.
Uses = Mapping[int, Literal["text", "number", "time"]]


class Candidate(NamedTuple):
    """A row that may hold the column names. `nearby(k)` is the row k below it, or [] if none is."""

    row: int
    nearby: Callable[[int], Sequence[str]]
    separator: str = ""
    is_last_resort: bool = False


class Sheet(ABC):
    """One grid of cells: a text file, a workbook's sheet, a frame.

    Attributes:
        source: How messages name it.
        choice: Where a file holds several sheets, the option and the value that pick this one.
        log: What reading it involved. It is reported only if the sheet is used.
        doubt: A sentence to add when the columns are not found.
    """

    def __init__(self, source: str, choice: tuple[str, str] | None = None) -> None:
        self.source, self.choice, self.log, self.doubt = source, choice, Log(), ""

    @abstractmethod
    def candidates(self) -> Iterator[Candidate]:
        """The rows that may hold the names, the likeliest first."""

    @abstractmethod
    def read(self, candidate: Candidate, uses: Uses) -> Table:
        """The cells below `candidate`, with each column named by its position."""
