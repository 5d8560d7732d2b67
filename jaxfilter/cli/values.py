"""The meaning of what was typed after an option."""

import dataclasses
import math
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

from jaxfilter.cli.options import Reading, Texts
from jaxfilter.files.errors import show, suggest


def finite(text: str, option: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise ValueError(f"{option} needs a finite number, like 0.5 or 1e-3, not {show(text)}.")


def known(name: str, names: Collection[str], option: str, kind: str) -> str:
    if name not in names:
        hint = suggest(name, names, "The choices are")
        raise ValueError(f"{option}: there is no {kind} {show(name)}.{hint}")
    return name


def all_known(items: Texts, names: Collection[str], option: str, kind: str) -> list[str]:
    return [known(name, names, option, kind) for name in listed(items)]


def pairs(items: Iterable[str] | None, option: str) -> dict[str, str]:
    """The items of the form NAME=VALUE, by name."""
    given = {}
    for item in items or ():
        name, _, value = (part.strip() for part in item.partition("="))
        if not (name and value):
            raise ValueError(f"{option} needs NAME=VALUE, not {show(item)}.")
        if name in given:
            raise ValueError(f"{option} gives {show(name)} twice.")
        given[name] = value
    return given


def assignments(
    items: Iterable[str] | None, names: Collection[str], option: str, kind: str
) -> dict[str, float]:
    """The items of the form NAME=NUMBER, where each name must be among `names`."""
    return {
        known(name, names, option, kind): finite(value, f"{option} {name}")
        for name, value in pairs(items, option).items()
    }


def listed(items: Iterable[str] | None) -> list[str]:
    """The words of an option that may be repeated, or hold several between commas."""
    return [word for item in items or () for word in map(str.strip, item.split(",")) if word]


def literal(text: str) -> Any:
    """A whole number, a number, true, false or none; or else the text itself."""
    for kind in (int, float):
        with suppress(ValueError):
            if math.isfinite(float(text)):
                return kind(text)
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)


def reader_options(reading: Reading) -> dict[str, Any]:
    """The arguments for `read_data`. Those that are None leave the model file's in force."""
    options = dataclasses.asdict(reading)
    columns, rows, rules = reading.time_column, listed(reading.skip_rows), reading.blank_inputs
    if not all(re.fullmatch(r"-?[0-9]{1,17}", row) for row in rows):
        raise ValueError(f"--skip-rows needs row numbers, like 2,5,-1, not {show(','.join(rows))}.")
    fill = None
    if rules and (len(rules) > 1 or "=" in rules[0]):
        fill = {name: literal(rule) for name, rule in pairs(rules, "--blank-inputs").items()}
    elif rules:
        fill = literal(rules[0])
    states = reading.dose_into or []
    is_one_state = len(states) == 1 and "=" not in states[0]
    return options | {
        "time_column": columns[0] if columns and len(columns) == 1 else columns or None,
        "separator": "\t" if reading.separator in ("tab", r"\t") else reading.separator,
        "skip_rows": [int(row) for row in rows] or None,
        "missing": [_code(word) for word in reading.missing or ()] or None,
        "good_quality": [_code(word) for word in reading.good_quality or ()] or None,
        "sensor_times": pairs(reading.sensor_times, "--sensor-times") or None,
        "quality": pairs(reading.quality, "--quality") or None,
        "dose_into": states[0] if is_one_state else pairs(states, "--dose-into") or None,
        "sd": pairs(reading.sd, "--sd") or None,
        "censoring": pairs(reading.censoring, "--censoring") or None,
        "lower_limits": _limits(reading.lower_limits, "--lower-limits"),
        "upper_limits": _limits(reading.upper_limits, "--upper-limits"),
        "ignore_columns": reading.ignore_columns or None,
        "blank_inputs": fill,
    }


def _limits(given: Any, option: str) -> dict[str, Any] | None:
    return {name: literal(limit) for name, limit in pairs(given, option).items()} or None


def _code(word: str) -> str | float:
    """A code such as -9999 is kept as a number, so that it also matches "-9999.0"."""
    return value if type(value := literal(word)) in (int, float) else word
