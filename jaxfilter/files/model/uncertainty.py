"""The table `[uncertainty]`, in which a saved fit keeps the covariance of its estimates."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import tomlkit
from jaxtyping import Float

from jaxfilter.files import limits
from jaxfilter.files.errors import show, suggest
from jaxfilter.files.model.document import Node

UNCERTAINTY = "uncertainty"
# Typed covariances are rounded, and their correlations may be indefinite by this much.
_ROUNDING = 1e-3


class ParameterErrors(NamedTuple):
    """Estimates by name, and their covariance in the same order."""

    estimates: dict[str, float]
    covariance: Float[np.ndarray, "fitted fitted"]
    limits: Float[np.ndarray, "fitted 2"]
    """Those within which each was fitted."""
    undetermined: tuple[str, ...]
    """The parameters of whose error the covariance holds only a part, or nothing."""

    def still_true_of(self, params: Mapping[str, float]) -> "ParameterErrors":
        """Those of the estimates that these values have not replaced."""
        kept = np.array([params[name] == value for name, value in self.estimates.items()], bool)
        estimates = {
            n: v for (n, v), keep in zip(self.estimates.items(), kept, strict=True) if keep
        }
        undetermined = tuple(name for name in self.undetermined if name in estimates)
        return ParameterErrors(
            estimates, self.covariance[np.ix_(kept, kept)], self.limits[kept], undetermined
        )


def read_errors(node: Node, params: Collection[str]) -> ParameterErrors | None:
    if not node.given:
        return None
    entries = node.entries(limits.DEFINITIONS)
    rows, ranges, estimates, undetermined = [], [], {}, []
    for name, entry in entries.items():
        if name not in params:
            raise entry.error(f"{show(name)} is no parameter.{suggest(name, params, 'There are')}")
        entry.allow("estimate", "covariance", "limits", "determined")
        row = entry["covariance"]
        if not (
            isinstance(row.value, list)
            and len(row.value) == len(entries)
            and all(map(_is_finite, row.value))
        ):
            raise row.expected(
                f"a list of {len(entries)} numbers, one for each entry of [{UNCERTAINTY}]"
            )
        rows.append(row.value)
        low, high = entry["limits"].interval() if entry["limits"].given else (-math.inf, math.inf)
        estimates[name] = entry["estimate"].number()
        if not low <= estimates[name] <= high:
            raise entry["estimate"].expected(f"a value from {low:g} to {high:g}, as `limits` says")
        ranges.append((low, high))
        if entry["determined"].given and not entry["determined"].flag():
            undetermined.append(name)
    covariance = np.array(rows, float).reshape(len(rows), len(rows))
    if not _is_covariance(covariance):
        raise node.error("These covariances are not symmetric and positive semi-definite.")
    return ParameterErrors(
        estimates, (covariance + covariance.T) / 2, np.reshape(ranges, (-1, 2)), tuple(undetermined)
    )


def write_errors(document: Any, errors: ParameterErrors) -> None:
    table: Any = tomlkit.table().comment("from the fit, for the bands of forecasts")
    for k, (name, estimate) in enumerate(errors.estimates.items()):
        entry = tomlkit.inline_table()
        entry.update(estimate=estimate, covariance=errors.covariance[k].tolist())
        if np.isfinite(errors.limits[k]).any():
            entry["limits"] = errors.limits[k].tolist()
        if name in errors.undetermined:
            entry["determined"] = False
        table[name] = entry
    document["format"], document[UNCERTAINTY] = max(document["format"], 2), table


def _is_finite(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308


def _is_covariance(matrix: np.ndarray) -> bool:
    if (np.diagonal(matrix) < 0).any():
        return False
    sizes = np.sqrt(np.diagonal(matrix))
    units = np.outer(sizes, sizes)
    if (np.abs(matrix) > (1 + _ROUNDING) * units).any():
        return False
    correlation = matrix / np.where(units > 0, units, 1)
    is_symmetric = np.allclose(correlation, correlation.T, rtol=0, atol=_ROUNDING)
    return is_symmetric and bool((np.linalg.eigvalsh(correlation) > -_ROUNDING).all())
