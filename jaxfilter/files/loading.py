"""`load_model`, which tells the kinds of model file apart."""

from pathlib import Path

from jaxfilter.files import limits
from jaxfilter.files.errors import FileError
from jaxfilter.files.model.model_file import ModelFile, parse_model_file
from jaxfilter.files.sbml.reader import parse_network
from jaxfilter.files.sbml.sbml_file import SbmlFile
from jaxfilter.files.text import read_text
from jaxfilter.files.writing import PathLike


def is_problem(path: PathLike) -> bool:
    """Whether the name is that of a PEtab problem."""
    return Path(path).suffix.lower() in (".yaml", ".yml")


def load_model(path: PathLike) -> ModelFile:
    """Read and check a model file, in TOML or SBML. The result's `.model` is an ordinary `Model`.

    Nothing in the file is run as code. A fault raises `FileError`, a `ValueError`, with its place.
    SBML needs the extra `petab`, and gives an `SbmlFile`.
    """
    if is_problem(path):
        raise FileError(
            f"{path} looks like a PEtab problem, not a model. It is read by load_petab, and by the "
            "commands check and fit."
        )
    is_sbml = Path(path).suffix.lower() in (".xml", ".sbml")
    text = read_text(path, limits.SBML_FILE_BYTES if is_sbml else limits.MODEL_FILE_BYTES)
    if is_sbml or text.lstrip().startswith("<"):
        return SbmlFile(parse_network(text, str(path)), text, Path(path).absolute())
    return parse_model_file(text, path)
