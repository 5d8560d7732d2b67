"""A problem's YAML file, and the tables that it names. Only local files are opened."""

import csv
import dataclasses
import importlib.util
import io
import math
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from jaxfilter.files import limits
from jaxfilter.files.errors import FileError, FileWarning, listing, located, show, suggest
from jaxfilter.files.petab.syntax import IDENTIFIER, parse
from jaxfilter.files.sbml.formula import Formula
from jaxfilter.files.sbml.library import require
from jaxfilter.files.text import decode, decode_code_page, read_bytes, read_text
from jaxfilter.files.writing import PathLike

_BLANK = ("", "nan", "na", "n/a", "null", "none")
_KINDS = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")


@dataclasses.dataclass(frozen=True)
class Row:
    """A row's cells by column, as text."""

    place: str
    cells: dict[str, str]

    def blamed(self, column: str) -> AbstractContextManager[None]:
        return located(f"{self.place}, {column}")

    def error(self, column: str, problem: str) -> FileError:
        return FileError(f"{self.place}, {column}: {problem}")

    def text(self, column: str) -> str:
        """Empty where the cell is absent or says that it holds nothing."""
        text = self.cells.get(column, "").strip()
        # A name may be spelt "NA" or "none", as a number cannot.
        return "" if text.lower() in (_BLANK[:2] if _is_named(column) else _BLANK) else text

    def name(self, column: str) -> str:
        if not IDENTIFIER.fullmatch(text := self.text(column)):
            raise self.error(column, f"expected letters, digits and underscores, got {show(text)}.")
        return text

    def number(self, column: str, default: float | None = None) -> float:
        if not self.text(column) and default is not None:
            return default
        if len(numbers := self.numbers(column)) != 1:
            raise self.error(column, f"expected a number, got {show(self.cells.get(column, ''))}.")
        return numbers[0]

    def numbers(self, column: str) -> tuple[float, ...]:
        try:
            numbers = tuple(map(float, self.items(column)))
        except ValueError:
            numbers = (math.nan,)
        if any(map(math.isnan, numbers)) or "_" in self.text(column):
            raise self.error(column, f"expected a number, got {show(self.text(column))}.")
        return numbers

    def items(self, column: str) -> list[str]:
        return [item.strip() for item in self.text(column).split(";") if self.text(column)]

    def formula(self, column: str) -> Formula:
        with self.blamed(column):
            return parse(self.text(column))

    def choice(self, column: str, choices: Collection[str], default: str | None = None) -> str:
        if (text := self.text(column) or default) is None or text not in choices:
            hint = suggest(text or "", choices, "The choices are")
            raise self.error(column, f"{show(text or '')} is not supported.{hint}")
        return text


def _is_named(column: str) -> bool:
    numeric = ("Bound", "nominalValue", "measurement", "PriorType", "riorParameters", "ribution")
    return not column.endswith(numeric)


@dataclasses.dataclass(frozen=True)
class Files:
    """The files of a problem. `tables` has the rows of each kind, such as "parameter"."""

    path: Path
    version: int
    model_id: str
    model: Path
    tables: dict[str, list[Row]]
    paths: tuple[Path, ...]

    def rows(self, kind: str, *required: str) -> Iterator[Row]:
        for row in self.tables[kind]:
            if missing := [column for column in required if column not in row.cells]:
                file = row.place.rpartition(",")[0]
                raise FileError(f"{file}: the {kind} table needs the column(s) {listing(missing)}.")
            yield row


def open_files(path: PathLike) -> Files:
    require("petab", "libsbml", "yaml", "jsonschema")
    text, folder = read_text(path, limits.MODEL_FILE_BYTES), Path(path).parent
    with located(str(path)):
        version, document = _checked(text)
        if version == 1:
            if len(problems := document["problems"]) != 1:
                raise FileError(f"{len(problems)} problems in one file are not supported.")
            given = document["parameter_file"]
            lists = problems[0] | {"parameter_files": [given] if isinstance(given, str) else given}
            models = {str(name): {"location": name} for name in lists["sbml_files"]}
        else:
            lists, models = document, document["model_files"]
        if len(models) != 1:
            raise FileError(f"a problem with {len(models)} models is not supported.")
        ((model_id, entry),) = models.items()
        if entry.get("language", "sbml").lower() != "sbml":
            raise FileError(f"the model language {show(entry['language'])} is not supported.")
        for name, extension in (document.get("extensions") or {}).items():
            if not isinstance(extension, dict) or extension.get("required", True):
                raise FileError(f"the required extension {show(name)} is not supported.")
            message = f"{path}: the optional extension {show(name)} is not used."
            warnings.warn(message, FileWarning, stacklevel=4)
        model = _local(folder, entry["location"])
        paths = {k: [_local(folder, n) for n in lists.get(f"{k}_files") or ()] for k in _KINDS}
    tables = {kind: [row for file in paths[kind] for row in _rows(file)] for kind in _KINDS}
    every = (Path(path), model, *(file for files in paths.values() for file in files))
    return Files(Path(path), version, model_id, model, tables, tuple(p.absolute() for p in every))


def _checked(text: str) -> tuple[int, dict[str, Any]]:
    """The major version, and the document if it follows that version's schema."""
    import jsonschema.validators
    import yaml

    try:
        # A few nested aliases can stand for more than fits in memory.
        if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
            raise FileError("YAML aliases are not supported.")
        document = yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError) as error:
        raise FileError(f"this is not plain YAML: {' '.join(str(error).split())}") from None
    if not isinstance(document, dict) or "format_version" not in document:
        raise FileError("this is not a PEtab problem, as it has no format_version.")
    if (major := str(document["format_version"]).partition(".")[0]) not in ("1", "2"):
        raise FileError(f"PEtab {show(document['format_version'])} is not supported: only 1 and 2.")
    # The package is found but not imported, which would take seconds.
    package: Any = importlib.util.find_spec("petab")
    file = Path(package.origin).parent / "schemas" / f"petab_schema.v{major}.0.0.yaml"
    schema = yaml.safe_load(file.read_text(encoding="utf-8"))
    validator = jsonschema.validators.validator_for(schema)(schema)
    for error in validator.iter_errors(document | {"format_version": int(major)}):
        where = "".join(f"{key}: " for key in error.absolute_path)
        raise FileError(f"{where}{error.message[:200]} (PEtab {major}).")
    return int(major), document


def _local(folder: Path, name: Any) -> Path:
    if not isinstance(name, str) or "\0" in name:
        raise FileError(f"expected the name of a file, got {show(name)}.")
    if re.match(r"\s*[A-Za-z][\w+.-]+://|//|\\\\", name):
        raise FileError(f"{show(name)} is a URL, and none is fetched. Name a local copy instead.")
    if (path := folder / name).exists() and not path.is_file():
        raise FileError(f"{show(name)} is a folder or a device, not a file.")
    return path


def _rows(path: Path) -> Iterator[Row]:
    raw = read_bytes(path, limits.SBML_FILE_BYTES)
    if (text := decode(raw, str(path))) is None:
        text, _ = decode_code_page(raw, ())  # Only names for people can hold other than ASCII.
    reader = csv.reader(io.StringIO(text, newline=""), delimiter="\t", strict=True)
    try:
        lines = [(reader.line_num, cells) for cells in reader if any(map(str.strip, cells))]
    except csv.Error as error:
        raise FileError(f"{path}, line {reader.line_num}: {error}.") from None
    header = [name.strip() for name in lines[0][1]] if lines else []
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise FileError(f"{path}: there are two columns {show(repeated[0])}.")
    for number, cells in lines[1:]:
        if any(map(str.strip, cells[len(header) :])):
            raise FileError(f"{path}, line {number}: there are more cells than columns.")
        padded = zip(header, [*cells, *[""] * len(header)], strict=False)
        yield Row(f"{path}, line {number}", {name: cell for name, cell in padded if name})


def table_text(rows: Sequence[dict[str, str]]) -> str:
    """Rows as tab-separated text, with every column that any of them has."""
    out, columns = io.StringIO(), list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(out, columns, delimiter="\t", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return out.getvalue()
