"""Importing the user's own Python. Only the command line can name it; no model file can."""

import importlib
import sys
import traceback
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from types import FrameType, ModuleType

from jaxfilter.cli.wording import for_the_shell
from jaxfilter.files.errors import show


class UserCode(ExitStack):
    """The modules that a command has imported for the user.

    From the first import until this is closed, what they print goes to standard error, so that it
    cannot spoil a table or JSON on standard output.
    """

    def __init__(self) -> None:
        super().__init__()
        self.modules: dict[str, ModuleType] = {}
        self._folders: set[Path] = set()
        self._packages: set[str] = set()

    def module(self, source: str) -> ModuleType:
        """The module for `source`, which is the path of a .py file or a name to import."""
        if source not in self.modules:
            self.modules[source] = self._imported(source)
        return self.modules[source]

    def fault(self, error: BaseException) -> str | None:
        """The error with the user's line that it last passed through, or None if there is none."""
        frames = traceback.walk_tb(error.__traceback__)
        lines = [(frame.f_code, line) for frame, line in frames if self._is_users(frame)]
        if not lines:
            return None
        code, line = lines[-1]
        function = "" if code.co_name == "<module>" else f", in {code.co_name}"
        return f"{Path(code.co_filename).name}, line {line}{function}: {_described(error)}"

    def _imported(self, source: str) -> ModuleType:
        path = Path(source).expanduser().resolve() if source.endswith(".py") else None
        if path and not path.is_file():
            raise ValueError(f"there is no file {source}.")
        folder = path.parent if path else Path.cwd()
        self._folders.add(folder)
        self._packages |= set() if path else {source.partition(".")[0]}
        if str(folder) not in sys.path:
            # It goes last, so that none of its files takes the place of an installed package.
            sys.path.append(str(folder))
        self.enter_context(redirect_stdout(sys.stderr))
        try:
            return _run_as_module(path) if path else importlib.import_module(source)
        except (Exception, SystemExit) as error:
            lacking = error.name if isinstance(error, ModuleNotFoundError) else None
            if path is None and f"{source}.".startswith(f"{lacking}."):
                raise ValueError(
                    f"there is no module {show(lacking)} in this folder or among the installed "
                    "packages. For a file elsewhere give its path, as in filters/mine.py:NAME."
                ) from None
            cause = self.fault(error) or _described(error)
            raise ValueError(f"{source} could not be imported. {cause}") from error

    def _is_users(self, frame: FrameType) -> bool:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        is_beside = Path(frame.f_code.co_filename).parent in self._folders
        return package != "jaxfilter" and (is_beside or package in self._packages)


def _run_as_module(path: Path) -> ModuleType:
    """No bytecode is kept, so an edit always takes effect."""
    module = ModuleType(f"user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up here
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


def _described(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return 'it ends the program. Put a script\'s own work under if __name__ == "__main__".'
    return f"{type(error).__name__}: {for_the_shell(error)}".removesuffix(": ")
