"""Compiled code kept on disk, so that a command's second run does not wait for the compiler."""

import os
import sys
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 500 * 2**20


def cache_folder() -> Path | None:
    """The cache's folder, or None if it is switched off or cannot be written."""
    chosen = os.environ.get("JAXFILTER_CACHE", "")
    if chosen.lower() == "off":
        return None
    try:
        parent = Path(chosen).expanduser() if chosen else _user_caches() / "jaxfilter"
        folder = parent / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # RuntimeError means that the user has no home folder
        return None
    return folder if os.access(folder, os.R_OK | os.W_OK | os.X_OK) else None


def trim(folder: Path, most_bytes: int = _MOST_BYTES) -> None:
    """Remove the oldest entries until the rest fit."""
    with suppress(OSError):  # another command may be doing the same
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (most_bytes := most_bytes - status.st_size) < 0:
                path.unlink()


def _user_caches() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
