"""An observation's law, as a model file states it."""

from collections.abc import Callable
from dataclasses import dataclass

from jaxfilter.files.errors import listing, show, suggest
from jaxfilter.files.model.document import Node
from jaxfilter.files.model.expression import Expression

# The classes of `jaxfilter.noise`, with their arguments' keys. To import them would load JAX.
_ARGUMENTS = {
    "Normal": None,
    "LogNormal": None,
    "StudentT": "df",
    "Laplace": None,
    "Rounded": "step",
    "Poisson": None,
    "NegativeBinomial": "size",
}
COUNTS = ("Poisson", "NegativeBinomial")
KEYS = ("law", *filter(None, _ARGUMENTS.values()))


@dataclass(frozen=True)
class Law:
    name: str = "Normal"
    argument: Expression | None = None

    def __str__(self) -> str:
        own = f" with {_ARGUMENTS[self.name]} {self.argument.text}" if self.argument else ""
        return self.name + own


def read_law(node: Node, expression: Callable[[Node, str], Expression]) -> Law:
    """The name may be in any letter case, and have "_", "-" or spaces between its words."""
    spelt = node["law"].text("Normal")
    letters = "".join(filter(str.isalpha, spelt)).casefold()
    name = next((name for name in _ARGUMENTS if name.casefold() == letters), None)
    if name is None:
        problem = f"expected one of {listing(_ARGUMENTS)}, but found {show(spelt)}."
        raise node["law"].error(problem + suggest(spelt, _ARGUMENTS))
    for other, key in _ARGUMENTS.items():
        if key and other != name and node[key].given:
            raise node[key].error(f'this key goes with law = "{other}".')
    for key in ("sd", "variance", "correlation") if name in COUNTS else ():
        if node[key].given:
            raise node[key].error(f"a count's variance follows from its law, {name}. Remove this.")
    if name != "Normal" and node["correlation"].given:
        raise node["correlation"].error(f"only normal noises can be correlated, and not {name}.")
    if (key := _ARGUMENTS[name]) is None:
        return Law(name)
    if not node[key].given:
        raise node[key].expected(f"a number or a formula, which the law {name} needs")
    argument = expression(node[key], f"a law's {key}")
    if argument.constant is not None and not argument.constant > 0:
        raise node[key].expected("a positive number")
    return Law(name, argument)
