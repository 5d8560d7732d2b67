"""The library's messages name options and times as data, which the command line spells its way."""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import pytest
import typer

import jaxfilter as jf
from jaxfilter.cli.commands.app import app
from jaxfilter.cli.options import FILTERS, Reading
from jaxfilter.cli.wording import SPELLINGS, for_the_shell, spelling
from jaxfilter.files.options import ReadOptions, setting
from jaxfilter.impulse.failures import ImpulseError
from jaxfilter.spec.messages import Instant, Message, Option
from jaxfilter.studies.failures import SimulationError

PYTHON = re.compile(r"`|\w[_=]\w|Integrator|float64|jnp\.|jaxfilter\.")
TYPED = re.compile(r"--filter \S+|`bounds`")
# Options that the shell lacks, in messages that no command can bring about.
PYTHON_ONLY = {("Samples", "t0")}


def options_in_the_source():
    """The owner and name of each `Option`. An owner that is computed is a filter's class."""
    for path in Path(jf.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Option":
                owner, name = (getattr(part, "value", None) for part in node.args[:2])
                if isinstance(name, str):
                    yield owner if isinstance(owner, str) else "filter", name


def test_every_option_in_the_source_has_a_spelling_or_is_listed_as_having_none():
    options = set(options_in_the_source())
    assert {option for option in options if spelling(Option(*option)) is None} == PYTHON_ONLY
    assert {option for option in SPELLINGS if option[0] != "read_data"} <= options
    arguments = {
        title: set(inspect.signature(getattr(jf, title)).parameters) for title in FILTERS.values()
    }
    arguments["filter"] = set().union(*arguments.values())
    for owner, name in options - set(SPELLINGS) - PYTHON_ONLY:
        assert name in arguments[owner]


def test_every_flag_that_is_named_exists():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for c in commands for p in c.params for flag in (*p.opts, *p.secondary_opts)}
    named = set(re.findall(r"--[\w-]+", " ".join(SPELLINGS.values())))
    assert len(named) > 30 and named <= flags


@pytest.mark.parametrize("error", [jf.FilterError, SimulationError, ImpulseError])
def test_no_failure_has_a_remedy_in_python(error):
    for status in jf.Status:
        message = for_the_shell(error(status, 1.5e-7))
        assert "at model time 1.5e-07" in message
        assert not PYTHON.search(TYPED.sub("", message)), message


def test_the_users_own_words_are_left_alone():
    words = "max_firings at t = 5, `rtol` {0}"
    assert for_the_shell(ValueError(words)) == words
    error = ValueError(
        Message("{}: give {} at {}.", words, Option("Integrator", "rtol"), Instant(5))
    )
    error.add_note("See " + Message("{}.", Option("UKF", "alpha", 0.5)))
    expected = f"{words}: give --rtol at model time 5. See --filter ukf:alpha=0.5."
    assert for_the_shell(error) == expected


def test_each_of_the_readers_options_is_named_as_its_flag():
    names = [field.name for field in dataclasses.fields(ReadOptions)]
    names.remove("per_file")  # a table of tables, which only a model file can hold
    assert set(names) == {field.name for field in dataclasses.fields(Reading)}
    for name in names:
        assert f"or with --{name.replace('_', '-')}" in for_the_shell(setting(name, '"..."'))


def test_a_filters_option_is_named_as_it_is_typed(run):
    text = Path("tank.toml").read_text("utf-8").replace("k*T", "k*sin(T)")
    Path("sine.toml").write_text(text, "utf-8")
    refusal = run("filter sine.toml log.csv -f polynomial", code=2)
    assert "--filter polynomial:taylor_order=" in refusal.err
