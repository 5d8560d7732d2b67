"""The names, arguments and flags of release 1, which every later release must keep.

interface_1.json is frozen: if a test fails, mend the package. Additions pass, as long as they are
optional and move no positional argument.
"""

import dis
import importlib
import inspect
import json
import re
from pathlib import Path

import diffrax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
import typer.main

import jaxfilter as jf
from jaxfilter.cli.commands.app import app

RELEASED = json.loads(Path(__file__).with_name("interface_1.json").read_text("utf-8"))


def look_up(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def arguments_of(function):
    """Each argument's kind and default, by name. A default that is an object reads "..."."""

    def describe(argument):
        kind, default = argument.kind.name.lower(), argument.default
        if default is argument.empty:
            return kind
        plain = default is None or isinstance(default, int | float | str | tuple)
        return f"{kind} = {repr(default) if plain else '...'}"

    arguments = inspect.signature(function).parameters.items()
    return {
        name: describe(argument)
        for name, argument in arguments
        if name not in ("self", "cls") and not name.startswith("_")
    }


def assert_takes(function, released):
    arguments = arguments_of(function)
    assert {name: arguments.get(name) for name in released} == released
    positional = [name for name, kind in released.items() if kind.startswith("positional")]
    assert list(arguments)[: len(positional)] == positional
    for name in arguments.keys() - released.keys():
        assert "=" in arguments[name] or "var_" in arguments[name], f"{name} needs a default"


def attributes_of(cls):
    """Methods, properties, fields, and what the methods assign."""
    names = set()
    for base in cls.__mro__:
        names |= {*vars(base), *inspect.get_annotations(base)}
        for method in filter(inspect.isfunction, vars(base).values()):
            steps = dis.get_instructions(inspect.unwrap(method))
            names |= {step.argval for step in steps if step.opname == "STORE_ATTR"}
    return names


@pytest.mark.parametrize("path", RELEASED["functions"])
def test_function(path):
    assert_takes(look_up(path), RELEASED["functions"][path])


@pytest.mark.parametrize("path", RELEASED["classes"])
def test_class(path):
    cls, released = look_up(path), RELEASED["classes"][path]
    assert set(released["bases"]) <= {base.__name__ for base in cls.__mro__}
    assert not set(released["attributes"]) - attributes_of(cls)
    if "constructor" in released:
        assert_takes(cls.__init__, released["constructor"])
    for name, arguments in released["methods"].items():
        assert_takes(getattr(cls, name), arguments)


def test_a_star_import_brings_every_name():
    paths = [*RELEASED["functions"], *RELEASED["classes"]]
    names = {match[1] for path in paths if (match := re.fullmatch(r"jaxfilter\.(\w+)", path))}
    assert names | {"systems"} <= set(jf.__all__)


def test_status_codes_and_the_defaults_that_are_objects():
    assert {name: jf.Status[name] for name in RELEASED["status"]} == RELEASED["status"]
    assert jf.Difference._fields == ("value", "se", "runs")
    assert type(jf.Integrator().solver) is diffrax.Tsit5
    assert jf.EKF().integrator == jf.Integrator()


def flags_of(command):
    """A command's positional arguments in order, and its options under each of their spellings."""
    arguments, options = [], {}
    for parameter in command.params:
        form = "flag" if getattr(parameter, "is_flag", False) else "value"
        form += ", repeated" * bool(parameter.multiple)
        form += ", required" if parameter.required else f" = {parameter.default!r}"
        if parameter.param_type_name == "argument":
            arguments.append(form)
        else:
            options |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], form)
    return {"arguments": arguments, "options": options}


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_command(name):
    program = typer.main.get_command(app)
    flags = flags_of(program if name == "jaxfilter" else program.commands[name])
    released = RELEASED["commands"][name]
    count = len(released["arguments"])
    assert flags["arguments"][:count] == released["arguments"]
    assert {flag: flags["options"].get(flag) for flag in released["options"]} == released["options"]
    added = [form for flag, form in flags["options"].items() if flag not in released["options"]]
    assert not any("required" in form for form in added + flags["arguments"][count:])


def test_what_the_notebooks_import():
    from jaxfilter.plots.style import line_style, panels
    from jaxfilter.systems.terpolymerization import RATE_CONSTANTS

    assert " ".join(RATE_CONSTANTS) == "K11 K12 K13 K21 K22 K31 KL1 KL2 Kd Kt1 Kt2 Kt3"
    figure, axes = panels(1, 2, sharex=True)
    (line,) = axes[0, 1].plot([0, 1], **line_style(1))
    plt.close(figure)
    assert axes.shape == (1, 2) and line.get_linestyle() == "--"


def test_the_manuals_own_filter():
    """The classes are those of "Adding a filter" in release 1's docs/architecture.md."""
    from jaxfilter.moments.sigma_points import AbstractSigmaPointRule, UnitPoints

    class AxisRule(AbstractSigmaPointRule):
        def unit_points(self, n):
            points = np.sqrt(3) * np.concatenate([np.zeros((1, n)), np.eye(n), -np.eye(n)])
            weights = np.append(1 - n / 3, np.full(2 * n, 1 / 6))
            return UnitPoints(points, weights, weights)

    class AxisFilter(jf.AbstractGaussianFilter):
        def _rule(self, equations):
            return AxisRule()

    model, ts, ys = jf.systems.cubic_sensor(), [0.0, 0.1], np.array([[0.5], [1.2]])
    smoothed = AxisFilter().smooth(model, jf.Samples(ts, ys))
    system = (lambda t, x: -0.5 * x, lambda t, x: np.eye(1), lambda t, x: x**3, np.eye(1))
    rule = reference.unscented(1, kappa=2)
    filtered = reference.gaussian_filter(rule, *system, np.array([0.1]), np.eye(1), ts, ys)
    (first, last), variance, decay = filtered.mean[:, 0], filtered.cov[0, 0, 0], np.exp(-0.05)
    gain = variance * decay / (decay**2 * variance + 1 - decay**2)
    expected = [first + gain * (last - decay * first), last]
    np.testing.assert_allclose(smoothed.mean[:, 0], expected, rtol=1e-8)
