"""What all figures share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
BAND_ALPHA = 0.2
BAND: dict[str, Any] = {"color": COLOURS[0], "alpha": BAND_ALPHA, "linewidth": 0}
# Half the width of a normal distribution's 95% interval, in standard deviations.
Z95 = 1.96


def line_style(index: int) -> dict[str, Any]:
    """A colour and a dash pattern, so that lines which coincide both stay visible."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    """A figure and its two-dimensional array of axes."""
    options = {"figsize": (min(4.2 * columns + 1, 14), 2.6 * rows + 0.6)} | options
    figure, axes = plt.subplots(rows, columns, squeeze=False, layout="constrained", **options)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, axes
