"""What follows `--filter`: one of our filters or the user's own, with its options and label."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxfilter.cli import values
from jaxfilter.cli.options import FILTERS
from jaxfilter.files.errors import show

_OPTION = re.compile(r"[\w-]+\s*=")
_DOTTED = r"[^\W\d]\w*(?:\.[^\W\d]\w*)*"
# A file or a module, then the name of something in it, and then any options.
_OWN = re.compile(rf"(.+?\.py|{_DOTTED})(?::({_DOTTED}))?(?:[:,](.*))?")
_SHORT_NAMES = {title.lower(): name for name, title in FILTERS.items()}


class Choice(NamedTuple):
    """A filter as it was typed.

    Attributes:
        label: Its name in the results.
        source: The user's file or module, or None for a filter of ours.
        name: A key of `FILTERS`, or else its name in `source`, which may be empty.
        options: Its arguments, still as text.
    """

    label: str
    source: str | None
    name: str
    options: dict[str, str]

    @property
    def place(self) -> str:
        """How a message refers to it."""
        return "--filter " + ":".join(filter(None, (self.source, self.name)))


def choice(typed: str) -> Choice:
    """From "ukf:alpha=0.5,beta=2", "mine.py:Mine:gain=2,label=New" or "package.module:name"."""
    name, _, options = typed.partition(":")
    source, name = None, name.strip().lower().replace("_", "-")
    name = _SHORT_NAMES.get(name, name)
    own = None if name in FILTERS else _OWN.fullmatch(typed.strip())
    if own and (own[2] or "." in own[1]):
        source, name, options = own.groups("")
    elif name not in FILTERS and ("." in name or "/" in name):
        raise ValueError(f"--filter needs FILE.py:NAME or MODULE:NAME, not {show(typed)}.")
    else:
        values.known(name, FILTERS, "--filter", "filter")
    place = Choice(typed, source, name, {}).place
    given = values.pairs(values.listed([options]), place)
    settings = {key.replace("-", "_"): text for key, text in given.items() if key != "label"}
    return Choice(given.get("label", typed), source, name, settings)


def choices(items: Iterable[str] | None) -> list[Choice]:
    """The filters in "ekf,ukf:alpha=0.5,beta=2". A NAME=VALUE belongs to the filter before it."""
    typed: list[str] = []
    for word in values.listed(items):
        if typed and _OPTION.match(word):
            typed[-1] += f",{word}"
        else:
            typed.append(word)
    return [choice(text) for text in dict.fromkeys(typed)]


def estimate_files(items: Iterable[str] | None) -> list[tuple[str, Path]]:
    """The label and the path in each "LABEL=FILE". A bare path is its own label."""
    files = []
    for item in items or ():
        label, _, name = item.partition("=")
        label, name = (label, name) if name and not Path(item).is_file() else (item, item)
        if not Path(name).is_file():
            raise ValueError(f"--estimates: there is no file {name}.")
        files.append((label.strip() or name, Path(name)))
    return files
