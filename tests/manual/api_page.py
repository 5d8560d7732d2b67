"""Writes docs/api.md from the docstrings."""

import inspect
import re
from pathlib import Path

import jaxfilter as jf

PAGE = Path(__file__).parents[2] / "docs" / "api.md"
INTRODUCTION = """Every name is `jf.<name>`. This page is written from the docstrings.

Besides the attributes listed, a `Gaussian` has `mean` and `cov`; `Inputs` have `us` and `hold`;
`Samples` and a `Signal` have `ts`, `ys`, `inputs` and `t0`; and a `Model` has each of its
constructor's arguments, with constant matrices as functions."""
SECTIONS = {
    "Models and data": [jf.spec, jf.backend],
    "Observation laws, in `jf.noise`": [jf.noise],
    "Filters": [jf.filters],
    "Results and integration": [jf.inference, jf.solvers],
    "Simulation and Monte Carlo": [jf.studies],
    "Fitting": [jf.identification],
    "Impulse control": [jf.impulse],
    "Files": [jf.files],
    "Ready-made systems, in `jf.systems`": [jf.systems],
}


def signature(function):
    parameters = [
        part.replace(annotation=part.empty)
        for part in inspect.signature(function).parameters.values()
        if part.name not in ("self", "cls") and not part.name.startswith("_")
    ]
    return re.sub(r"<[^>]*>", "...", str(inspect.Signature(parameters)))


def prose(text):
    """A docstring, with its Args and Attributes as lists."""
    text = re.sub(r"\n {8}", " ", inspect.cleandoc(text))
    text = re.sub(r"(?m)^ {4}(\*{0,2}\w+(?:, \w+)*): ", r"- `\1`: ", text)
    return re.sub(r"(?m)^(Args|Attributes|Returns|Raises):$", r"\1:\n", text)


def members(cls):
    """Those with a docstring are public."""
    for name, member in vars(cls).items():
        is_property = isinstance(member, property) or hasattr(member, "attrname")
        if name.startswith("_") or not (is_property or inspect.isroutine(getattr(cls, name, None))):
            continue
        text = member.__doc__ if is_property else getattr(cls, name).__doc__
        if text:
            call = name + ("" if is_property else signature(getattr(cls, name)))
            yield f"**`.{call}`** {prose(text)}"


def entry(name, value):
    is_class = isinstance(value, type)
    call = "" if is_class else signature(value)
    # Results are made by the library, so their constructors are no part of the interface.
    if is_class and ("Args:" in value.__doc__ or issubclass(value, jf.AbstractFilter)):
        call = "" if inspect.isabstract(value) else signature(value.__init__)
    yield f"### `{name}`"
    if call:
        yield f"`{name}{call}`"
    yield prose(value.__doc__)
    if is_class:
        yield from members(value)


def text():
    parts = ["# Reference", INTRODUCTION]
    for title, packages in SECTIONS.items():
        parts.append(f"## {title}")
        for package in packages:
            for name in package.__all__:
                parts += entry(name, getattr(package, name))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text())
