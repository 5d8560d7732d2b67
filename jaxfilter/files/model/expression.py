"""Arithmetic expressions, parsed against a list of operations and never run as code.

An expression becomes a postfix program, so a long sum needs no recursion to evaluate. Python's
own parser is of no use here: it takes `lambda` for a keyword and gives `^` the wrong precedence.
"""

import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxfilter.files import limits
from jaxfilter.files.errors import FileError, show, suggest

# The user's name -> the name in NumPy and jax.numpy, and the number of arguments.
FUNCTIONS: dict[str, tuple[str, int]] = {
    **{name: (name, 1) for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt")},
    **{name: (name, 1) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "abs", "sign")},
    **{name: ("arc" + name[1:], 1) for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
    **{name: (name, 1) for name in ("floor", "ceil")},
    "ln": ("log", 1),
    "mod": ("mod", 2),
    "atan2": ("arctan2", 2),
    "hypot": ("hypot", 2),
    "min": ("minimum", 2),
    "max": ("maximum", 2),
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
}
_SPELLINGS = {"**": "^", "−": "-", "×": "*", "·": "*"}
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 4}
_SIGN_PRECEDENCE = 3

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME})|(?P<symbol>\*\*|\S)"
)


class ExpressionError(FileError):
    """A fault at one character of an expression."""

    def __init__(self, problem: str, text: str, position: int) -> None:
        start = max(0, position - 50)
        excerpt = "".join(c if c.isprintable() else " " for c in text[start : position + 30])
        super().__init__(f"{problem}\n    {excerpt}\n    {' ' * (position - start)}^")


class _Apply(NamedTuple):
    operation: str
    arity: int


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


# A number, a name to look up, or an operation on the values before it.
_Step = float | str | _Apply


@dataclass(frozen=True)
class Expression:
    """A parsed expression. `names` gives the first position in `text` of each name it uses."""

    text: str
    program: tuple[_Step, ...] = field(repr=False)
    names: dict[str, int] = field(repr=False)

    @property
    def constant(self) -> float | None:
        """The value, if no name is involved."""
        first = self.program[0]
        return first if len(self.program) == 1 and isinstance(first, float | int) else None

    def evaluate(self, lookup: Callable[[str], Any], numpy: Any = np) -> Any:
        """Compute the value with `numpy`, which is NumPy or jax.numpy."""
        stack: list[Any] = []
        for step in self.program:
            if isinstance(step, _Apply):
                stack[-step.arity :] = [_function(step, numpy)(*stack[-step.arity :])]
            else:
                stack.append(lookup(step) if isinstance(step, str) else step)
        return stack[0]

    def combine(self, symbol: str, other: "Expression") -> "Expression":
        """The expression `(self) symbol (other)`."""
        program = (*self.program, *other.program, _Apply(symbol, 2))
        text = f"{self._text(symbol not in '+-')} {symbol} {other._text(symbol != '+')}"
        return Expression(text, program, dict.fromkeys([*self.names, *other.names], 0))

    def _text(self, bracket_sum: bool) -> str:
        last = self.program[-1]
        is_sum = isinstance(last, _Apply) and last.operation in ("+", "-")
        return f"({self.text})" if is_sum and bracket_sum else self.text


def parse(text: str) -> Expression:
    """Parse `text`, with Python's precedence and `^` as a power."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise FileError(
            f"the expression has {len(text):,} characters, and the limit is "
            f"{limits.EXPRESSION_CHARACTERS:,}. Name parts of it under [expressions]."
        )
    parser = _Parser(text)
    parser.expression(0, 0)
    parser.expect("")
    return Expression(text, tuple(parser.program), parser.names)


def _function(step: _Apply, numpy: Any) -> Callable[..., Any]:
    return _OPERATORS.get(step.operation) or getattr(numpy, step.operation)


class _Parser:
    """Precedence climbing, which works out constant parts as it goes."""

    def __init__(self, text: str) -> None:
        self.text = text
        tokens = [
            _Token(match.lastgroup or "", _SPELLINGS.get(match[0], match[0]), match.start())
            for match in _TOKEN.finditer(text)
        ]
        self.pending = [_Token("end", "", len(text)), *reversed(tokens)]
        self.program: list[_Step] = []
        self.names: dict[str, int] = {}

    @property
    def ahead(self) -> _Token:
        return self.pending[-1]

    def error(self, problem: str, token: _Token) -> ExpressionError:
        return ExpressionError(problem, self.text, token.position)

    def expression(self, weakest: int, depth: int) -> None:
        if depth > limits.NESTING:
            problem = f"the expression is nested deeper than the limit of {limits.NESTING} levels."
            raise self.error(f"{problem} Name parts of it under [expressions].", self.ahead)
        self.operand(depth)
        while (precedence := _PRECEDENCE.get(self.ahead.text, 0)) > weakest:
            token = self.pending.pop()
            if token.text == "^":  # groups to the right
                self.expression(_SIGN_PRECEDENCE, depth + 1)
            else:
                self.expression(precedence, depth)
            self.apply(_Apply(token.text, 2), token)

    def operand(self, depth: int) -> None:
        token = self.pending.pop()
        if token.kind == "number":
            if math.isinf(value := float(token.text)):
                raise self.error("this number is too large.", token)
            self.program.append(value)
        elif token.kind == "name" and self.ahead.text == "(":
            self.call(token, depth + 1)
        elif token.kind == "name":
            self.names.setdefault(token.text, token.position)
            self.program.append(token.text)
        elif token.text == "(":
            self.expression(0, depth + 1)
            self.expect(")")
        elif token.text in ("+", "-"):
            self.expression(_SIGN_PRECEDENCE, depth + 1)
            if token.text == "-":
                self.apply(_Apply("negate", 1), token)
        else:
            actual = show(token.text) if token.text else "the end"
            raise self.error(f"expected a number, a name or '(', but found {actual}.", token)

    def call(self, token: _Token, depth: int) -> None:
        if token.text not in FUNCTIONS:
            hint = suggest(token.text, FUNCTIONS, "The functions are")
            problem = f"{show(token.text)} is not a function.{hint} To multiply, write '*'."
            raise self.error(problem, token)
        operation, arity = FUNCTIONS[token.text]
        count = 0
        while count == 0 or self.ahead.text == ",":
            self.pending.pop()
            self.expression(0, depth)
            count += 1
        self.expect(")")
        if token.text in ("min", "max") and count >= 2:
            for _ in range(count - 1):
                self.apply(_Apply(operation, 2), token)
        elif count == arity:
            self.apply(_Apply(operation, arity), token)
        else:
            wanted = "1 argument" if arity == 1 else "2 arguments"
            raise self.error(f"{token.text} takes {wanted}, but has {count}.", token)

    def expect(self, closing: str) -> None:
        token = self.pending.pop()
        if token.text == closing:
            return
        if token.kind == "end":
            problem = "a ')' is missing."
        elif token.text == ")":
            problem = "this ')' has no '('."
        elif token.kind != "symbol" or token.text == "(":
            problem = f"an operator is missing before {show(token.text)}. To multiply, write '*'."
        elif token.text == ",":
            problem = "a comma only separates a function's arguments. Write decimals with a point."
        else:
            problem = f"{show(token.text)} is not allowed. The operators are + - * / and ^."
        raise self.error(problem, token)

    def apply(self, step: _Apply, token: _Token) -> None:
        operands = self.program[-step.arity :]
        last = operands[-1]
        if step.operation == "/" and last == 0:
            raise self.error("this divides by zero.", token)
        if all(isinstance(operand, float) for operand in operands):
            with np.errstate(all="ignore"):
                value = float(_function(step, np)(*np.array(operands)))
            if not math.isfinite(value):
                raise self.error(f"{show(token.text)} has no finite real value here.", token)
            self.program[-step.arity :] = [value]
            return
        if step.operation == "^" and isinstance(last, float):
            if abs(last) > limits.EXPONENT:
                problem = f"the exponent {last:g} is beyond the limit of ±{limits.EXPONENT}."
                raise self.error(problem, token)
            if last.is_integer():  # so that filters see a polynomial, and x may be negative
                self.program[-1] = int(last)
        self.program.append(step)
