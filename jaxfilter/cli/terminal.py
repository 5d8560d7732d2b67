"""Reports and messages on the terminal. Users' text is never read as markup or control codes."""

import re
from collections.abc import Iterator

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from jaxfilter.report.content import Report, Table, text

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_GAP = 3
# Wide enough that no table in a log or a pipe is wrapped.
_NO_EDGE = 100_000


def plain(words: str, style: str = "") -> Text:
    return Text(_CONTROL.sub(lambda code: repr(code[0])[1:-1], words), style)


def say(kind: str, message: str, style: str = "") -> None:
    """A line on standard error."""
    line = Text.assemble((f"{kind}: ", style), plain(message))
    Console(stderr=True).print(line, soft_wrap=True)


def show(report: Report, *, stderr: bool = False) -> None:
    console = Console(stderr=stderr)
    if not console.is_terminal:
        console = Console(stderr=stderr, width=_NO_EDGE)
    console.print(plain(report.title, "bold"))
    indent = max(map(len, report.facts), default=0)
    for name, fact in report.facts.items():
        console.print(Text.assemble((f"  {name:{indent}}  ", "dim"), plain(fact)))
    for table in report.tables:
        console.print()
        console.print(plain(table.title, "bold"))
        for grid in _grids(table, console.width):
            console.print(grid)
        if table.caption:
            console.print(plain(table.caption, "dim"))


def _grids(table: Table, width: int) -> Iterator[Grid]:
    """The table in as many parts as the width needs, each with the first column."""
    lines = [[plain(text(cell)) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(cell_len(cell.plain) for cell in cells) for cells in zip(*lines, strict=True)]
    parts, is_numeric = [[0]], table.is_numeric
    for k in range(1, len(widths)):
        needed = sum(widths[j] + _GAP for j in (*parts[-1], k)) - _GAP
        if needed > width and len(parts[-1]) > 1:
            parts.append([0])
        parts[-1].append(k)
    for number, part in enumerate(parts):
        grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, header_style="cyan")
        for k in part:
            grid.add_column(
                lines[0][k], justify="right" if is_numeric[k] else "left", overflow="fold"
            )
        for line in lines[1:]:
            grid.add_row(*(line[k] for k in part))
        if number:
            yield Grid(box=None)
        yield grid
