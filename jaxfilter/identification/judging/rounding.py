"""Telling from a channel's values that its sensor rounds them coarsely."""

from collections.abc import Sequence

import numpy as np

from jaxfilter.spec.messages import Diagnosis, Message, Option

# Values are printed to fewer digits than the step has, and a few may be averages of two.
_TOLERANCE, _ON_THE_GRID = 0.08, 0.85
_FEWEST_CHANGES = 6
# Rounding alone leaves errors of 0.29 steps. Once they reach half a step, it is just more noise.
_LEAST_ERROR, _GREATEST_ERROR = 0.05, 0.5
COARSE = 0.36
"""Below this error, in steps, the rounding is most of it."""


def coarse_step(records: Sequence[np.ndarray], error: float, resolution: float) -> float:
    """The step of the grid on which the values lie, if it is large beside the RMS `error`; or NaN.

    Values that differ by less than `resolution` are equal.
    """
    changes = np.abs(np.concatenate([np.diff(values) for values in records]))
    gaps = np.diff(np.unique(np.concatenate(records)))
    changes, gaps = (each[each > max(resolution, 1e-3 * error)] for each in (changes, gaps))
    # A steady ramp also lies on a grid, but it never changes by any other amount.
    never_rests = len(changes) == sum(len(values) - 1 for values in records)
    if len(changes) < _FEWEST_CHANGES or (
        never_rests and np.ptp(changes) < _TOLERANCE * changes.min()
    ):
        return np.nan
    # A slow signal shows its step from one sample to the next, and a fast one between its levels.
    for distances in (gaps, changes):
        if len(distances) >= _FEWEST_CHANGES and not np.isnan(step := _common_step(distances)):
            return step if _LEAST_ERROR < error / step < _GREATEST_ERROR else np.nan
    return np.nan


def _common_step(distances: np.ndarray) -> float:
    """The largest number of which nearly all are whole multiples, or NaN."""
    for step in np.unique(np.quantile(distances, [0.02, 0.1, 0.5], method="lower"))[::-1]:
        # Small multiples correct the guess, so that larger ones can be counted.
        for most in (2, 8, np.inf):
            counts = np.round(distances / step)
            fits = (counts > 0) & (counts <= most) & (np.abs(distances / step - counts) < 0.25)
            step = distances[fits].sum() / counts[fits].sum()
        if np.mean(fits & (np.abs(distances / step - counts) < _TOLERANCE)) >= _ON_THE_GRID:
            return step
    return np.nan


def finding(channel: str, step: float) -> Diagnosis:
    step = float(f"{step:.3g}")
    cause = (
        f"The values of {channel} come in steps of {step:g}, which is coarse beside their "
        "prediction errors. Such rounding is not normal noise, so it misleads the noise levels and "
        "the error bars."
    )
    law = Option(
        "noise", "Rounded", step, f"noise={{{channel!r}: jaxfilter.noise.Rounded({step:g})}}"
    )
    counts = " If they are counts, use the law Poisson." if step == 1 else ""
    return Diagnosis(cause, Message("Give that channel its law in the model: {}.{}", law, counts))
