"""Saving a study's tally, so that it can go on after a kill."""

import json
import os
import time
import zipfile
from pathlib import Path

import jax

from jaxfilter.spec.atomic import replacing
from jaxfilter.studies import identity, tally

_KIND, _FORMAT, _HEADER = "jaxfilter study", 1, "header"


class Checkpoint:
    """This process's file for one study."""

    def __init__(self, path: str | os.PathLike, study: dict[str, str], interval: float) -> None:
        self.path, self.study, self.interval = Path(path), study, interval
        if (count := jax.process_count()) > 1:
            self.path = self.path.with_name(f"{self.path.name}.{jax.process_index()}-of-{count}")
        self._saved = time.monotonic()

    def open(self) -> tally.Tally:
        """What has been done so far. A new file is written at once, to find out early if it can."""
        if not self.path.exists():
            self.save({})
            return {}
        advice = "Choose another path, or delete the file to start again."
        try:
            saved = tally.from_bytes(self.path.read_bytes())
            header = json.loads(saved.pop(_HEADER).item())
            kind, version, study = header["kind"], header["format"], header["study"]
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{self.path} is not a study's checkpoint. {advice}") from error
        if (kind, version) != (_KIND, _FORMAT):
            raise ValueError(
                f"{self.path} is a {kind} file of format {version}, but this version reads "
                f"{_KIND} files of format {_FORMAT}. {advice}"
            )
        if parts := identity.differences(self.study, study):
            raise ValueError(
                f"{self.path} belongs to a different study: it differs in {parts}. {advice}"
            )
        return saved

    def save(self, totals: tally.Tally) -> None:
        header = json.dumps({"kind": _KIND, "format": _FORMAT, "study": self.study})
        with replacing(self.path) as file:
            file.write(tally.to_bytes(totals | {_HEADER: header}))
        self._saved = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved >= self.interval
