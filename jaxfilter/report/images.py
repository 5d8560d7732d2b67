"""Figures as the bytes of an image file."""

import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from matplotlib.text import Text

# In inches. Shrunk to a phone's screen, a figure this wide still has text that can be read.
_NARROW, _LOWEST_PANEL, _HIGHEST_PANEL = 4.4, 1.2, 2.3


def image(draw: Callable[[], Figure], kind: str, names: Iterable[str] = ()) -> bytes:
    """Draw a figure and close it. Text that holds one of the user's `names` stays as it is."""
    with _drawn(draw) as figure:
        return _saved(figure, kind, names)


def wide_and_narrow(draw: Callable[[], Figure], names: Iterable[str]) -> tuple[bytes, bytes]:
    """A figure as two PNG files: as it is drawn, and in one column for a phone."""
    with _drawn(draw) as figure:
        wide = _saved(figure, "png", names)
        _stack(figure)
        return wide, _saved(figure, "png", names, dpi=170)


@contextmanager
def _drawn(draw: Callable[[], Figure]) -> Iterator[Figure]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the figure shows that itself
        figure = draw()
        try:
            yield figure
        finally:
            plt.close(figure)


def _saved(figure: Figure, kind: str, names: Iterable[str], dpi: int = 130) -> bytes:
    # Between two dollar signs matplotlib would read a formula.
    risky = [name for name in names if "$" in name]
    for label in figure.findobj(Text) if risky else ():
        if any(name in label.get_text() for name in risky):
            label.set_parse_math(False)
    figure.savefig(buffer := io.BytesIO(), format=kind, dpi=dpi)
    return buffer.getvalue()


def _stack(figure: Figure) -> None:
    """Put the panels beneath each other, and fold the legends."""
    axes = [panel for panel in figure.axes if panel.get_visible()]
    drawn = (panel.get_position().height * figure.get_figheight() for panel in axes)
    heights = [min(max(height, _LOWEST_PANEL), _HIGHEST_PANEL) for height in drawn]
    grid = figure.add_gridspec(len(axes), 1, height_ratios=heights)
    for panel in set(figure.axes) - set(axes):
        panel.remove()
    for row, panel in enumerate(axes):
        panel.set_subplotspec(grid[row])
    legends: list[tuple[Any, Any]] = [(figure, legend) for legend in figure.legends]
    legends += [(panel, panel.get_legend()) for panel in axes if panel.get_legend()]
    for owner, legend in legends:
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1)}
        place = {"loc": "outside upper center"} if owner is figure else place
        labels, title = [text.get_text() for text in legend.get_texts()], legend.get_title()
        legend.remove()
        style = {"ncols": 2, "frameon": False, "fontsize": "small", "title": title.get_text()}
        owner.legend(legend.legend_handles, labels, **place, **style)
    figure.set_size_inches(_NARROW, sum(heights) + 0.25 * len(axes) + 1)
