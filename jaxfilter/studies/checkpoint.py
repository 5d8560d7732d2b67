"""Saving a study's tally, so that it can go on after a kill.

docs/monte-carlo.md describes the file. Every later release must read it: a change to the entries
of an identity or a tally needs a new format, and a conversion here from the old one.
"""

import json
import os
import time
import zipfile
from pathlib import Path

import jax

from jaxfilter.spec.atomic import replacing
from jaxfilter.studies import identity, tally
from jaxfilter.studies.design import Design

_KIND, _FORMAT = "jaxfilter study", 1
_HEADER, _IDENTITY = "header", "study/"
_ADVICE = "Choose another path, or delete the file to start again."


class Checkpoint:
    """This process's file for one study."""

    def __init__(self, path: str | os.PathLike, interval: float) -> None:
        self.path, self.interval = Path(path), interval
        if (count := jax.process_count()) > 1:
            self.path = self.path.with_name(f"{self.path.name}.{jax.process_index()}-of-{count}")
        self._identity: identity.Identity = {}
        self._saved = time.monotonic()

    def open(self, design: Design) -> tally.Tally:
        """What has been done so far. A new file is written at once, to find out early if it can."""
        if not self.path.exists():
            self._identity = identity.identity_of(design)
            self.save({})
            return {}
        saved = self._read()
        names = [name for name in saved if name.startswith(_IDENTITY)]
        self._identity = {name.removeprefix(_IDENTITY): saved.pop(name) for name in names}
        if parts := identity.differences(design, self._identity):
            raise ValueError(
                f"{self.path} belongs to a different study: it differs in {parts}. {_ADVICE}"
            )
        return saved

    def save(self, totals: tally.Tally) -> None:
        header = {_HEADER: json.dumps({"kind": _KIND, "format": _FORMAT})}
        study = {_IDENTITY + name: array for name, array in self._identity.items()}
        with replacing(self.path) as file:
            file.write(tally.to_bytes(header | study | totals))
        self._saved = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved >= self.interval

    def _read(self) -> tally.Tally:
        try:
            saved = tally.from_bytes(self.path.read_bytes())
            header = json.loads(saved.pop(_HEADER).item())
            version = header["format"] if header["kind"] == _KIND else None
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            saved, version = {}, None
        if version not in (None, _FORMAT):
            raise ValueError(
                f"{self.path} has format {version}, and this jaxfilter reads format {_FORMAT}. "
                "Upgrade it."
            )
        if version is None or _IDENTITY + "facts" not in saved:
            raise ValueError(f"{self.path} is not a study's checkpoint, or is damaged. {_ADVICE}")
        return saved
