"""How near some predictions came to the data."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfilter.spec.angles import short_way_round

Series = Float[np.ndarray, "T m"]
ByChannel = Float[np.ndarray, " m"]


class Predicted(NamedTuple):
    """One experiment's samples as the model predicts them, and as the last reading does."""

    mean: Series
    std: Series
    low: Series
    high: Series
    naive: Series
    scored: Bool[np.ndarray, "T m"]


@dataclasses.dataclass(frozen=True, eq=False)
class Scores:
    """The scores of one kind of prediction, each an array by channel.

    Attributes:
        count: How many values were scored.
        rmse: The root mean square of the errors.
        fit: The percentage fit, 100 (1 - ‖y - ŷ‖ / ‖y - ȳ‖). It is 100 for no error, and 0 for
            a prediction as good as the data's own mean ȳ.
        coverage: The share of the values that lie within the band, which should be near `level`.
        naive_rmse: The RMSE of holding the last reading that the prediction could use.
        naive_fit: Its percentage fit.
        mean: The predictions themselves: an array of shape (T, m) for each experiment.
        std: Their standard deviations, noise included, in the same form.
        band: For each experiment, the lower and the upper end of their band.
    """

    count: Int[np.ndarray, " m"]
    rmse: ByChannel
    fit: ByChannel
    coverage: ByChannel
    naive_rmse: ByChannel
    naive_fit: ByChannel
    mean: tuple[Series, ...] = dataclasses.field(repr=False)
    std: tuple[Series, ...] = dataclasses.field(repr=False)
    band: tuple[tuple[Series, Series], ...] = dataclasses.field(repr=False)


def score(data: Sequence[Series], predicted: Sequence[Predicted], angles: Sequence[int]) -> Scores:
    """Pool the experiments."""
    ys, (mean, _, low, high, naive, scored) = (
        np.concatenate(data),
        map(np.concatenate, zip(*predicted, strict=True)),
    )
    is_angle = np.isin(np.arange(ys.shape[1]), angles)

    def average(values: np.ndarray, scored: np.ndarray = scored) -> np.ndarray:
        return np.where(scored, values, 0).sum(axis=0) / scored.sum(axis=0)

    def errors(guess: Series) -> Series:
        return np.where(is_angle, short_way_round(ys - guess), ys - guess)

    def own_mean(ys: Series, scored: np.ndarray) -> Series:
        direction = np.arctan2(average(np.sin(ys), scored), average(np.cos(ys), scored))
        return np.broadcast_to(np.where(is_angle, direction, average(ys, scored)), ys.shape)

    with np.errstate(all="ignore"):
        centre = np.concatenate(
            [own_mean(y, p.scored) for y, p in zip(data, predicted, strict=True)]
        )
        rmse, naive_rmse, variation = (
            np.sqrt(average(errors(g) ** 2)) for g in (mean, naive, centre)
        )
        # Constant data, to rounding, leave nothing to explain.
        variation = np.where(variation > 1e-14 * average(np.abs(ys)), variation, np.nan)
        nearest = np.where(is_angle, mean + errors(mean), ys)
        inside = np.where(np.isnan(high - low), np.nan, (low <= nearest) & (nearest <= high))
        return Scores(
            count=scored.sum(axis=0),
            rmse=rmse,
            fit=100 * (1 - rmse / variation),
            coverage=average(inside),
            naive_rmse=naive_rmse,
            naive_fit=100 * (1 - naive_rmse / variation),
            mean=tuple(p.mean for p in predicted),
            std=tuple(p.std for p in predicted),
            band=tuple((p.low, p.high) for p in predicted),
        )


def last_reading(ys: Series, rows: Int[np.ndarray, " T"]) -> Series:
    """Each channel's last value in or before these rows; NaN if there is none, as for row -1."""
    padded = np.vstack([np.full(ys.shape[1], np.nan), ys])
    latest = np.where(np.isnan(padded), 0, np.arange(len(padded))[:, None])
    return np.take_along_axis(padded, np.maximum.accumulate(latest, axis=0)[rows + 1], axis=0)
