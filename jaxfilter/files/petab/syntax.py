"""PEtab's formulas, parsed against a list of operations and never run as code."""

import functools
import math
import re

from jaxfilter.files import limits
from jaxfilter.files.errors import FileError, show, suggest
from jaxfilter.files.sbml.formula import COMPARISONS, Formula, apply, as_number

IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{IDENTIFIER.pattern}|\*\*|[<>=!]=|&&|\|\||\S")
_LITERALS: dict[str, Formula] = {"inf": math.inf, "true": 1.0, "false": 0.0}
# PEtab gives && and || one precedence.
_BINARY = {"&&": (1, "and"), "||": (1, "or"), "+": (3, "plus"), "-": (3, "plus")}
_BINARY |= {"*": (4, "times"), "/": (4, "divide"), "^": (6, "power"), "**": (6, "power")}
_BINARY |= {symbol: (2, name) for name, symbol in COMPARISONS.items()}
_SIGN_PRECEDENCE = 5
_ANGULAR = [
    f"{inverse}{name}{hyperbolic}"
    for inverse in ("", "arc")
    for hyperbolic in ("", "h")
    for name in ("sin", "cos", "tan", "sec", "csc", "cot")
]
_FUNCTIONS = [*"exp ln log log2 log10 sqrt pow abs sign min max piecewise".split(), *_ANGULAR]


@functools.lru_cache(4096)
def parse(text: str) -> Formula:
    """Names, `time` among them, are left as they are written."""
    parser = _Parser(text)
    formula = parser.expression(0, 0)
    parser.expect("")
    return as_number(formula)


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str) -> None:
        self.text, self.pending = text, ["", *reversed(_TOKEN.findall(text))]

    def expression(self, weakest: int, depth: int) -> Formula:
        if depth > limits.FORMULA_NESTING:
            raise FileError(f"the formula is nested beyond {limits.FORMULA_NESTING} levels.")
        # The terms of a sum or product are gathered, so that a long one stays shallow.
        chain, terms = "plus", [self.operand(depth + 1)]
        while _BINARY.get(self.pending[-1], (0,))[0] > weakest:
            rank, operation = _BINARY[symbol := self.pending.pop()]
            right = self.expression(_SIGN_PRECEDENCE if operation == "power" else rank, depth + 1)
            if operation != chain or chain not in ("plus", "times"):
                terms = [apply(chain, *terms)]
            chain = operation
            terms.append(apply("negate", right) if symbol == "-" else right)
        return apply(chain, *terms)

    def operand(self, depth: int) -> Formula:
        token = self.pending.pop()
        if re.fullmatch(_NUMBER, token):
            return float(token)
        if token in ("+", "-", "!"):
            operation = {"+": "plus", "-": "negate", "!": "not"}[token]
            return apply(operation, self.expression(_SIGN_PRECEDENCE, depth))
        if token == "(":
            inner = self.expression(0, depth)
            self.expect(")")
            return inner
        if not IDENTIFIER.fullmatch(token):
            raise self.unexpected(token, "a number, a name or '('")
        if self.pending[-1] == "(":
            return self.call(token, depth)
        return _LITERALS[word] if (word := token.lower()) in _LITERALS else token

    def call(self, name: str, depth: int) -> Formula:
        if name not in _FUNCTIONS:
            raise FileError(f"{show(name)} is not a function of PEtab.{suggest(name, _FUNCTIONS)}")
        arguments: list[Formula] = []
        while not arguments or self.pending[-1] == ",":
            self.pending.pop()
            arguments.append(self.expression(0, depth))
        self.expect(")")
        if name == "piecewise" and len(arguments) % 2 == 0:
            raise FileError("piecewise takes pairs of a value and a condition, then a last value.")
        if name == "log":
            return apply("ln", *arguments) if len(arguments) != 2 else apply(name, *arguments[::-1])
        return apply("power" if name == "pow" else name, *arguments)

    def expect(self, closing: str) -> None:
        if (token := self.pending.pop()) != closing:
            raise self.unexpected(
                token, f"an operator or {show(closing) if closing else 'the end'}"
            )

    def unexpected(self, token: str, wanted: str) -> FileError:
        actual = show(token) if token else "the end"
        return FileError(f"expected {wanted}, but got {actual} in {show(self.text)}.")
