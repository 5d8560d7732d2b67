"""Differences of angles, in NumPy."""

import numpy as np


def short_way_round(difference: np.ndarray) -> np.ndarray:
    return (difference + np.pi) % (2 * np.pi) - np.pi
