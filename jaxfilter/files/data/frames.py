"""Results as pandas frames, in the user's names and times."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfilter.files.data.dataset import Dataset, Experiment
from jaxfilter.files.errors import FileError, show


def to_frame(
    estimate: Any, data: Dataset | Experiment | None = None, *, predictions: bool = False
) -> pd.DataFrame:
    """An estimate as a frame: the time, then each state's mean and its standard deviation.

    An `IMM`'s estimate also gets a column such as `fouled_probability` for each mode.

    Args:
        estimate: From `filter`, `smooth` or `forecast`; or a list with one for each experiment.
            A batch gets a column `run`.
        data: What `read_data` returned. The time column then has the file's name and times, also
            for new times, and any experiment column comes first. Without it the column is `t`.
        predictions: Add, for each channel `y`, the columns `y_predicted`, `y_predicted_sd`
            (noise included) and `y_innovation`.
    """
    is_list = isinstance(estimate, Sequence) and not hasattr(estimate, "ts")
    estimates = list(estimate) if is_list else [estimate]
    if not estimates or not all(hasattr(item, "ts") and hasattr(item, "cov") for item in estimates):
        raise FileError(f"Expected an estimate, or a list of them, not {type(estimate).__name__}.")
    if isinstance(data, Dataset | Experiment):
        experiments = data.experiments if isinstance(data, Dataset) else (data,)
    elif data is None:
        experiments = [None] * len(estimates)
    else:
        raise FileError(f"`data` must be what read_data returned, not {type(data).__name__}.")
    if len(experiments) != len(estimates):
        raise FileError(
            f"There are {len(estimates)} estimate(s) for {len(experiments)} experiment(s). Pass "
            "one for each, in order, or name the experiment, as in to_frame(estimate, data['A'])."
        )
    frames = [_frame(*pair, predictions) for pair in zip(estimates, experiments, strict=True)]
    if data is None and is_list:
        for number, frame in enumerate(frames):
            frame.insert(0, "experiment", number)
    return pd.concat(frames, ignore_index=True)


def _frame(estimate: Any, experiment: Experiment | None, predictions: bool) -> pd.DataFrame:
    mean = np.asarray(estimate.mean)
    if mean.ndim not in (2, 3):
        raise FileError(f"Expected means of shape (T, n) or (runs, T, n), not {mean.shape}.")
    ts = np.broadcast_to(np.asarray(estimate.ts, dtype=float), mean.shape[:-1]).ravel()
    columns: list[tuple[str, Any]] = []
    if experiment and experiment.label_column:
        columns.append((experiment.label_column, np.full(len(ts), experiment.label, dtype=object)))
    if mean.ndim == 3:
        is_taken = "run" in (*dict(columns), *estimate.state_names)
        columns.append(("run_" if is_taken else "run", np.arange(len(ts)) // mean.shape[1]))
    clock = experiment.clock if experiment else None
    columns.append((clock.column, clock.to_user(ts)) if clock else ("t", ts))
    columns += _columns(estimate.state_names, {"": mean, "_sd": estimate.std})
    if modes := getattr(estimate, "mode_names", ()):
        columns += _columns(modes, {"_probability": estimate.mode_probabilities})
    if predictions:
        parts = {
            "_predicted": estimate.observation_mean,
            "_predicted_sd": estimate.observation_std,
            "_innovation": estimate.innovation,
        }
        columns += _columns(estimate.channel_names, parts)
    return frame_of(columns)


def frame_of(columns: Sequence[tuple[str, Any]]) -> pd.DataFrame:
    """A frame of named columns, of which none may hide another."""
    names = pd.Index([name for name, _ in columns])
    if names.has_duplicates:
        name = names[names.duplicated()][0]
        raise FileError(f"Two columns would be called {show(name)}. Rename one in the model.")
    return pd.DataFrame(dict(columns))


def _columns(names: Sequence[str], parts: dict[str, Any]) -> list[tuple[str, np.ndarray]]:
    arrays = {suffix: np.asarray(part) for suffix, part in parts.items()}
    return [
        (f"{name}{suffix}", array[..., i].ravel())
        for i, name in enumerate(names)
        for suffix, array in arrays.items()
    ]
