"""Results as plain text and as plain data."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfilter.identification.parameters.layout import flatten

# The version of every `to_dict`. Within it keys may be added, but none removed or changed.
FORMAT = 1
WIDTH = 96


class Printable:
    """Shows its summary at the prompt and in notebooks."""

    def summary(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary()


def table(rows: Sequence[Sequence[str]]) -> str:
    """Columns set to the right, after a first one set to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def warning_lines(warnings: Iterable[Any]) -> list[str]:
    return [textwrap.fill(f"Warning: {warning}", WIDTH) for warning in warnings]


def number(value: float, digits: int = 6) -> str:
    return "-" if np.isnan(value) else f"{value:.{digits}g}"


def plain(value: Any) -> Any:
    """Dictionaries, lists, strings and finite numbers, as JSON has them. The rest is None."""
    if not (isinstance(value, Mapping | list | tuple | None) or jax.tree_util.all_leaves([value])):
        value = flatten(value)
    if isinstance(value, np.generic) or eqx.is_array(value):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, str):
        return str(value)  # a `Message` loses its terms
    return None if isinstance(value, float) and not math.isfinite(value) else value
