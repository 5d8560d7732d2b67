"""Opening an SBML file with libSBML, which is an optional dependency."""

import importlib.util
from types import ModuleType
from typing import Any
from xml.parsers import expat

from jaxfilter.files import limits
from jaxfilter.files.errors import FileError, show

# libSBML's numbers for faults in annotations, notes, labels and units, which change no equation.
_HARMLESS = {*range(10307, 10310), *range(10401, 10405), *range(10801, 10805), *range(20401, 20422)}
_HARMLESS |= set(range(99401, 99408))


def require(*packages: str) -> None:
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise FileError(
                f"SBML and PEtab files need the extra `petab`, but {package} is not installed. "
                'Run: pip install "jaxfilter[petab]"'
            )


def libsbml() -> ModuleType:
    require("libsbml")
    return importlib.import_module("libsbml")


def open_document(text: str) -> Any:
    """The `libsbml.SBMLDocument`, if it is sound and needs no package."""
    used = _namespaces_used(text)
    # The text is decoded already, so whatever its declaration says of the encoding is void.
    body = text.partition("?>")[2] if text.startswith("<?xml") else text
    document = libsbml().readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    if document.getLevel() == 1:
        raise FileError("SBML level 1 is not supported. Convert the model to level 2 or 3.")
    spaces = document.getNamespaces()
    for index in range(spaces.getLength() if spaces and document.getLevel() > 2 else 0):
        uri = spaces.getURI(index)
        # Some programs declare a package in every file that they write, and then use none of it.
        is_idle = uri not in used and document.isPackageURIEnabled(uri)
        if not (uri.endswith("/core") or is_idle) and document.getPackageRequired(uri):
            raise FileError(
                f"the required SBML package {show(spaces.getPrefix(index))} is not supported."
            )
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getErrorId() not in _HARMLESS:
            raise FileError(f"line {error.getLine()}: {' '.join(error.getMessage().split())}")
    if document.getModel() is None:
        raise FileError("the file holds no SBML model.")
    return document


def _namespaces_used(text: str) -> set[str]:
    """It refuses what could make libSBML read other files, or exhaust its memory or its stack."""
    parser, depth, used = expat.ParserCreate("UTF-8", " "), 0, set()

    def enter(name: str, attributes: Any) -> None:
        nonlocal depth
        if (tag := name.rpartition(" ")[2]) != "sbml" and depth == 0:
            raise FileError(f"this is XML, but not SBML: it begins with <{tag[:40]}>.")
        # A port only labels a quantity, for other models to refer to.
        if depth and tag not in ("listOfPorts", "port"):
            used.update(each.rpartition(" ")[0] for each in (name, *attributes))
        if (depth := depth + 1) > limits.XML_NESTING:
            raise FileError(f"the XML is nested beyond the limit of {limits.XML_NESTING} levels.")

    def leave(name: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*declaration: Any) -> None:
        raise FileError("a DOCTYPE declaration is not allowed in SBML.")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise FileError(f"this is not well-formed XML: {error}.") from None
    return used
