"""Figures as the bytes of an image file."""

import io
import warnings
from collections.abc import Callable, Iterable

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from matplotlib.text import Text


def image(draw: Callable[[], Figure], kind: str, names: Iterable[str] = ()) -> bytes:
    """Draw a figure and close it. Text that holds one of the user's `names` stays as it is."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the figure shows that itself
        figure = draw()
        try:
            # Between two dollar signs matplotlib would read a formula.
            risky = [name for name in names if "$" in name]
            for label in figure.findobj(Text) if risky else ():
                if any(name in label.get_text() for name in risky):
                    label.set_parse_math(False)
            figure.savefig(buffer := io.BytesIO(), format=kind, dpi=130)
        finally:
            plt.close(figure)
    return buffer.getvalue()
