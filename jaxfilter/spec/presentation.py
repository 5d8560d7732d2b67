"""Results as plain text and as plain data. It needs no JAX."""

import datetime
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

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
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def plain(value: Any, convert: Callable[[Any], Any] = lambda part: part) -> Any:
    """The value in JSON's types, with dates in ISO 8601 and None for what is not finite.

    Each part passes through `convert` first, which may open a class that JSON lacks.
    """
    value = convert(value)
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(name): plain(item, convert) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, convert) for item in value]
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    if isinstance(value, str):
        return str(value)  # a `Message` loses its terms
    return None if isinstance(value, float) and not math.isfinite(value) else value
