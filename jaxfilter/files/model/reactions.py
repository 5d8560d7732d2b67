"""Chemical equations such as "2 A + B <-> C", and their mass-action rates."""

import re
from collections.abc import Collection
from typing import NamedTuple

from jaxfilter.files import limits
from jaxfilter.files.errors import FileError, show, suggest
from jaxfilter.files.model.expression import NAME, Expression, parse

_ARROW = re.compile(r"(<-+>|<=+>|⇌|↔|⇄)|-+>|=>|→")
_TERM = re.compile(rf"([0-9]+(?:\.[0-9]+)?)?\s*(?:\*\s*)?({NAME})")


class Equation(NamedTuple):
    """Each side maps a species to its coefficient."""

    reactants: dict[str, float]
    products: dict[str, float]
    reversible: bool

    def changes(self) -> dict[str, float]:
        """How much of each species one unit of reaction makes."""
        net = {
            name: self.products.get(name, 0.0) - self.reactants.get(name, 0.0)
            for name in self.reactants | self.products
        }
        return {name: change for name, change in net.items() if change}


def parse_equation(text: str, species: Collection[str]) -> Equation:
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise FileError(f"the limit is {limits.EXPRESSION_CHARACTERS:,} characters.")
    arrows = list(_ARROW.finditer(text))
    if len(arrows) != 1:
        raise FileError(f"expected one arrow, as in 'A + B -> C' or 'A <-> 2 B', in {show(text)}.")
    arrow = arrows[0]
    left, right = _side(text[: arrow.start()], species), _side(text[arrow.end() :], species)
    if not left and not right:
        raise FileError("the equation has no species.")
    return Equation(left, right, reversible=arrow[1] is not None)


def mass_action(constant: Expression, side: dict[str, float]) -> Expression:
    """The rate constant times each concentration to the power of its coefficient."""
    for name, order in side.items():
        constant = constant.combine("*", parse(name if order == 1 else f"{name}^{order:.15g}"))
    return constant


def _side(text: str, species: Collection[str]) -> dict[str, float]:
    side: dict[str, float] = {}
    if text.strip() in ("", "0", "∅"):
        return side
    for term in map(str.strip, text.split("+")):
        if not (match := _TERM.fullmatch(term)):
            raise FileError(f"expected a term such as 'A' or '2 A', but found {show(term)}.")
        name, coefficient = match[2], float(match[1] or 1)
        if name not in species:
            hint = suggest(name, species, "The states are")
            raise FileError(f"{show(name)} is not a state or an input.{hint}")
        side[name] = side.get(name, 0.0) + coefficient
        if coefficient == 0 or side[name] > limits.EXPONENT:
            raise FileError(f"a coefficient must be above 0 and at most {limits.EXPONENT}.")
    return side
