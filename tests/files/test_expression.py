import ast
import math
import operator

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jaxfilter.files import FileError, limits
from jaxfilter.files.model.expression import FUNCTIONS, parse

VALUES = {"S": 1.5, "I": -0.75, "E": 2.0, "N": 3.25, "gamma": 0.125, "μP": 0.5}
PYTHON = vars(math) | {"ln": math.log, "abs": abs, "min": min, "max": max}
PYTHON["mod"] = operator.mod
PYTHON["sign"] = lambda x: float((x > 0) - (x < 0))
OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def python_value(node):
    """Python's own parse and arithmetic, refusing any part that is large or undefined."""
    match node:
        case ast.Constant(number):
            value = float(number)
        case ast.Name(name):
            value = VALUES[name]
        case ast.UnaryOp(op, operand):
            value = OPERATORS[type(op)](python_value(operand))
        case ast.BinOp(left, op, right):
            left, right = python_value(left), python_value(right)
            if isinstance(op, ast.Pow) and abs(right) > limits.EXPONENT:
                raise OverflowError
            value = OPERATORS[type(op)](left, right)
        case ast.Call(ast.Name(name), arguments):
            value = PYTHON[name](*map(python_value, arguments))
    if abs(value) > 1e6:
        raise OverflowError
    return value


def grow(inner):
    unary = [name for name, (_, arity) in FUNCTIONS.items() if arity == 1]
    binary = [name for name, (_, arity) in FUNCTIONS.items() if arity == 2]
    symbols = st.sampled_from(["+", " - ", "*", " / ", "^", "**", "^-", "*-"])
    chain = st.builds("{}{}{}".format, inner, symbols, inner)
    return st.one_of(
        chain,
        st.builds("{}{}{}".format, chain, symbols, inner),
        st.builds(str.format, st.sampled_from(["({})", "-{}", "+{}"]), inner),
        st.builds("{}({})".format, st.sampled_from(unary), inner),
        st.builds("{}({}, {})".format, st.sampled_from(binary), inner, inner),
    )


leaves = st.sampled_from([*VALUES, "2", "3", "0.5", ".25", "1.", "1e-1", "2.5E+0"])
valid = st.recursive(leaves, grow, max_leaves=8)


def value_of(text, values=VALUES):
    with np.errstate(all="ignore"):
        return parse(text).evaluate(lambda name: np.float64(values[name]))


@settings(derandomize=True, max_examples=500, deadline=None, database=None)
@given(valid)
def test_agrees_with_python(text):
    try:
        expected = python_value(ast.parse(text.replace("^", "**"), mode="eval").body)
    except (ArithmeticError, ValueError):
        assume(False)
    assert value_of(text) == pytest.approx(expected, rel=1e-9, abs=1e-12)


pieces = [*"()+-*/^,. '\"[]=<%@;\n\0", "x", "exp", "min", "9", "1e999", "0", "lambda", "²"]


@settings(derandomize=True, max_examples=500, deadline=None, database=None)
@given(st.lists(st.sampled_from(pieces), max_size=12).map("".join) | st.text(max_size=20))
def test_anything_else_is_arithmetic_or_an_error_that_points(text):
    try:
        expression = parse(text)
    except FileError as error:
        assert str(error).endswith("^")
    else:
        assert isinstance(value_of(text, dict.fromkeys(expression.names, 0.5)), float)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-E^2", -4),
        ("E^3^2", 512),
        ("E^-1*4", 2),
        ("8/E/E", 2),
        ("1-E-E", -3),
        ("1 + E^2*3", 13),
        ("I^2.0", 0.5625),
        ("max(1, E, N, 3)", 3.25),
        ("3 − E×E", -1),
    ],
)
def test_precedence(text, expected):
    assert value_of(text) == expected


def test_keywords_and_function_names_belong_to_the_user():
    assert value_of("lambda*in + exp*exp(0)", {"lambda": 2, "in": 3, "exp": 4}) == 10


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found the end"),
        ("2 x", "operator is missing"),
        ("k(x + 1)", "To multiply"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("(x", "is missing"),
        ("x)", "has no"),
        ("0,5*x", "decimals with a point"),
        ("x.real", "not allowed"),
        ("x[0]", "not allowed"),
        ("open('f')", "not a function"),
        ("atan2(x)", "takes 2 arguments"),
        ("x/(1 - 1)", "divides by zero"),
        ("9^9^9^9", "no finite real value"),
        ("(-8)^(1/3)", "no finite real value"),
        ("x^65", "limit of ±64"),
        ("(" * 65 + "x" + ")" * 65, "limit of 64"),
        ("-" * 5000 + "x", "limit of 64"),
        ("x^" * 4000 + "x", "limit of 64"),
        ("x+" * 5000 + "x", "limit is 10,000"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_name_the_cause(text, message):
    with pytest.raises(FileError, match=message):
        parse(text)


def test_expressions_at_the_limits_work():
    assert value_of("E+" * 4999 + "E") == 10_000
    assert value_of("0+1*abs(" * 64 + "E" + ")" * 64) == 2
