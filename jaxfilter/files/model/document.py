"""A TOML document whose values know their place in the file, for the sake of messages."""

import math
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from jaxfilter.files.errors import FileError, listing, show, suggest
from jaxfilter.files.model.expression import Expression, parse

# Other words that people use for a key. They are too unlike it for a spelling suggestion.
_SYNONYMS = {
    **dict.fromkeys(("std", "sigma", "stdev", "noise"), "sd"),
    **dict.fromkeys(("initial", "init", "x0"), "mean"),
    **dict.fromkeys(("outputs", "measurements", "sensors"), "observations"),
    **dict.fromkeys(("params", "constants"), "parameters"),
    **dict.fromkeys(("rate", "rate_constant"), "k"),
    **dict.fromkeys(("reverse", "reverse_rate"), "k_reverse"),
    "t0": "start",
    "timezone": "zone",
    "delimiter": "separator",
}
_KEY = r"""(?:"[^"]*"|'[^']*'|[\w-]+)"""
_LINE = re.compile(rf"\s*(\[*)\s*({_KEY}(?:\s*\.\s*{_KEY})*)\s*[=\]]")


@dataclass(frozen=True)
class Node:
    """One value of a document, or None where the file has no such key."""

    value: Any
    keys: tuple[str, ...]
    file: str
    source: str

    def __getitem__(self, key: str) -> "Node":
        return Node(self._mapping().get(key), (*self.keys, key), self.file, self.source)

    @property
    def given(self) -> bool:
        return self.value is not None

    def place(self) -> str:
        line = _find_line(self.source, self.keys)
        parts = [self.file, line and f"line {line}", ".".join(self.keys)]
        return ", ".join(part for part in parts if part)

    def error(self, problem: object) -> FileError:
        return FileError(f"{self.place()}: {problem}")

    def expected(self, what: str) -> FileError:
        if not self.given:
            return self.error(f"this key is missing. Expected {what}.")
        return self.error(f"expected {what}, but found {show(self.value)}.")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this place in front of any error raised inside."""
        try:
            yield
        except FileError as error:
            raise self.error(error) from None

    def entries(self, limit: int) -> dict[str, "Node"]:
        """A table whose keys are the user's own names."""
        if len(table := self._mapping()) > limit:
            raise self.error(f"{len(table):,} entries, and the limit is {limit:,}.")
        return {key: self[key] for key in table}

    def allow(self, *keys: str) -> None:
        for key in self._mapping():
            if key not in keys:
                meant = _SYNONYMS.get(key, key)
                hint = suggest(meant if meant in keys else key, keys, "The keys here are")
                raise self[key].error(f"unknown key {show(key)}.{hint}")

    def text(self, default: str | None = None) -> str:
        value = self.value if self.given else default
        if not isinstance(value, str):
            raise self.expected("text in quotes")
        return value

    def flag(self) -> bool:
        if self.given and not isinstance(self.value, bool):
            raise self.expected("true or false")
        return bool(self.value)

    def choice(self, choices: Collection[str]) -> str:
        if (word := self.text().strip().lower()) not in choices:
            problem = f"expected one of {listing(choices)}, but found {show(self.value)}."
            raise self.error(problem + suggest(word, choices))
        return word

    def number(self, what: str = "a finite number, without quotes") -> float:
        if not is_number(self.value) or math.isinf(self.value):
            raise self.expected(what)
        return float(self.value)

    def interval(self) -> tuple[float, float]:
        pair = self.value
        if not (isinstance(pair, list) and len(pair) == 2 and all(map(is_number, pair))):
            raise self.expected("[low, high], two numbers (inf is one)")
        if pair[0] >= pair[1]:
            raise self.expected("[low, high] with low below high")
        return float(pair[0]), float(pair[1])

    def expression(self) -> Expression:
        text = self.value
        if not isinstance(text, str):
            text = repr(self.number("a number, or an expression in quotes")).removesuffix(".0")
        with self.blamed():
            return parse(text)

    def _mapping(self) -> dict[str, Any]:
        if self.given and not isinstance(self.value, dict):
            raise self.expected("a table of `key = value` entries")
        return self.value or {}


def is_number(value: object) -> bool:
    if isinstance(value, float):
        return not math.isnan(value)
    return isinstance(value, int) and not isinstance(value, bool) and value.bit_length() < 1024


def parse_document(source: str, file: str) -> Node:
    try:
        return Node(tomllib.loads(source), (), file, source)
    except RecursionError:
        raise FileError(f"{file}: brackets are nested too deeply.") from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = source.split("\n")[int(number[1]) - 1].strip() if number else ""
        raise FileError(
            f"{file}: this is not valid TOML: {error}.\n    {show(line, 100)}\nExpressions and "
            'names such as "μ" need straight quotes, numbers look like 0.5, a { } table stays on '
            "one line, and a key appears once."
        ) from None


def _find_line(source: str, keys: tuple[str, ...]) -> int | None:
    """The line that spells out most of `keys`. No TOML library keeps positions."""
    table: tuple[str, ...] = ()
    best, best_line = 0, None
    for number, line in enumerate(source.split("\n"), 1):
        if not (match := _LINE.match(line)):
            continue
        path = tuple(key.strip("\"'") for key in re.findall(_KEY, match[2]))
        if match[1]:
            table = path
        else:
            path = table + path
        shared = min(len(path), len(keys))
        if shared > best and path[:shared] == keys[:shared]:
            best, best_line = shared, number
    return best_line
