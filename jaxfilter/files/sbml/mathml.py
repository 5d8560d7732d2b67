"""From libSBML's trees of MathML to formulas."""

import math
from collections.abc import Mapping
from typing import Any

from jaxfilter.files import limits
from jaxfilter.files.errors import FileError, show
from jaxfilter.files.sbml.formula import TIME, Formula, apply, substituted
from jaxfilter.files.sbml.library import libsbml


def rate_of(name: str) -> str:
    """The name under which a quantity's rate of change is defined."""
    return f"rateOf({name})"


class MathReader:
    """Reads the mathematics of one model, with its function definitions written out."""

    def __init__(self, model: Any) -> None:
        sbml = self._sbml = libsbml()
        self._definitions = {entry.getId(): entry for entry in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, tuple[list[str], Formula] | None] = {}
        self._constants = {
            sbml.AST_NAME_TIME: TIME,
            sbml.AST_NAME_AVOGADRO: 6.02214179e23,  # the value that SBML level 3 prescribes
            sbml.AST_CONSTANT_E: math.e,
            sbml.AST_CONSTANT_PI: math.pi,
            sbml.AST_CONSTANT_TRUE: 1.0,
            sbml.AST_CONSTANT_FALSE: 0.0,
        }
        self._operators = {
            sbml.AST_PLUS: "plus",
            sbml.AST_MINUS: "minus",
            sbml.AST_TIMES: "times",
            sbml.AST_DIVIDE: "divide",
            sbml.AST_POWER: "power",
        }

    def __call__(self, tree: Any, local: Mapping[str, str] | None = None) -> Formula:
        """`local` gives the global name of each local parameter."""
        if tree is None:
            raise FileError("it has no formula.")
        return self._read(tree, local or {}, 0)

    def _read(self, tree: Any, local: Mapping[str, str], depth: int) -> Formula:
        sbml, kind = self._sbml, tree.getType()
        if depth > limits.FORMULA_NESTING:
            raise FileError(f"a formula is nested beyond {limits.FORMULA_NESTING} levels.")
        if kind in self._constants:
            return self._constants[kind]
        if tree.isNumber():
            return float(tree.getValue())
        if kind == sbml.AST_NAME:
            return local.get(tree.getName(), tree.getName())
        if kind == sbml.AST_FUNCTION_DELAY:
            raise FileError("the function delay is not supported.")
        if operation := self._chain(tree):
            # libSBML nests a long sum or product to the left, one level for each term.
            terms = []
            while self._chain(tree) == operation:
                term = self._read(tree.getChild(1), local, depth + 1)
                terms.append(apply("negate", term) if tree.getType() == sbml.AST_MINUS else term)
                tree = tree.getChild(0)
            return apply(operation, self._read(tree, local, depth + 1), *reversed(terms))
        children = map(tree.getChild, range(tree.getNumChildren()))
        arguments = [self._read(child, local, depth + 1) for child in children]
        if kind == sbml.AST_FUNCTION:
            return self._call(tree.getName(), arguments, depth)
        if kind == sbml.AST_FUNCTION_RATE_OF:
            if len(arguments) != 1 or not isinstance(arguments[0], str):
                raise FileError("rateOf takes one name.")
            return rate_of(arguments[0])
        if len(arguments) == 1 and kind in (sbml.AST_FUNCTION_LOG, sbml.AST_FUNCTION_ROOT):
            arguments.insert(0, 10.0 if kind == sbml.AST_FUNCTION_LOG else 2.0)
        return apply(self._operators.get(kind) or tree.getName() or "unknown", *arguments)

    def _chain(self, tree: Any) -> str | None:
        operation = self._operators.get(tree.getType()) if tree.getNumChildren() == 2 else None
        return {"plus": "plus", "minus": "plus", "times": "times"}.get(operation or "")

    def _call(self, name: str, arguments: list[Formula], depth: int) -> Formula:
        if name not in self._definitions or self._definitions[name].getBody() is None:
            raise FileError(f"the function {show(name)} is not defined.")
        if name not in self._bodies:
            definition, self._bodies[name] = self._definitions[name], None
            given = map(definition.getArgument, range(definition.getNumArguments()))
            # Arguments get names of their own, so that none is taken for a quantity of the model.
            own = {argument.getName(): f"{name}:{k}" for k, argument in enumerate(given)}
            body = self._read(definition.getBody(), own, depth + 1)
            self._bodies[name] = list(own.values()), body
        if (entry := self._bodies[name]) is None:
            raise FileError(f"the function {show(name)} calls itself.")
        names, body = entry
        if len(names) != len(arguments):
            raise FileError(f"{show(name)} takes {len(names)} argument(s), not {len(arguments)}.")
        values = dict(zip(names, arguments, strict=True))
        values |= {rate_of(own): rate_of(a) for own, a in values.items() if isinstance(a, str)}
        return substituted(body, values)
