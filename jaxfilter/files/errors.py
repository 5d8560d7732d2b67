"""What goes wrong with files, and the phrases that the messages share."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class FileError(ValueError):
    """A model file or data file cannot be read or written. The message says where and why."""


class FileWarning(UserWarning):
    """A file was read, but something in it deserves a look."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of the message of a `FileError`."""
    try:
        yield
    except FileError as error:
        raise FileError(f"{place}: {error}") from None


def show(value: object, width: int = 60) -> str:
    """Quote a user's value, cut short and with control characters escaped."""
    text = repr(str(value) if isinstance(value, str) else value)
    return text if len(text) <= width else text[: width - 3] + "..."


def listing(values: Iterable[object], most: int = 12) -> str:
    items = list(values)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(show(item) for item in items[:most]) + rest


def suggest(word: str, choices: Iterable[str], otherwise: str = "") -> str:
    """A sentence with the nearest choice or, failing that, `otherwise` and all the choices."""
    choices = list(choices)
    folded = {choice.casefold(): choice for choice in choices}
    if near := difflib.get_close_matches(word.casefold()[:100], folded, n=1):
        return f" Did you mean {show(folded[near[0]])}?"
    return f" {otherwise} {listing(choices, 30)}." if otherwise and choices else ""
