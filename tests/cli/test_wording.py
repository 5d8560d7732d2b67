"""The command line rewrites the library's messages by their wording, which these tests hold."""

import ast
import dataclasses
import re
from pathlib import Path

import pytest

import jaxfilter as jf
from jaxfilter.cli.options import Reading
from jaxfilter.cli.wording import PHRASES, for_the_shell, in_model_time
from jaxfilter.files.options import ReadOptions, setting
from jaxfilter.studies.failures import SimulationError

PACKAGE = Path(jf.__file__).parent
PYTHON = re.compile(r"`|\w[_=]\w|Integrator|jnp\.|jaxfilter\.")
TYPED = re.compile(r"--filter \S+|`bounds`")
# Phrases that stand in several messages which no test below raises.
REPEATED = {"a profile gives": 2, "with model.with_params": 3}


@pytest.fixture(scope="module")
def library_text():
    """Every piece of text in the library's code, apart from docstrings."""
    texts = []
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] != "cli":
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            texts += [n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings]
    return [text for text in texts if isinstance(text, str) and " " in text]


@pytest.mark.parametrize("phrase", PHRASES)
def test_the_library_still_says_it(library_text, phrase):
    messages = [text for text in library_text if phrase in text]
    assert len(messages) >= REPEATED.get(phrase, 1), "reworded? Change cli/wording.py to match"
    assert any(PHRASES[phrase] in for_the_shell(message) for message in messages)


@pytest.mark.parametrize("error", [jf.FilterError, SimulationError])
def test_no_failure_has_a_remedy_in_python(error):
    for status in jf.Status:
        message = for_the_shell(in_model_time(str(error(status, 1.5e-7))))
        assert "at model time 1.5e-07" in message
        assert not PYTHON.search(TYPED.sub("", message)), message


def test_every_flag_that_is_named_exists(run):
    text = "".join(run(f"{command} --help").out for command in ("fit", "schedule"))
    named = set(re.findall(r"--[a-z-]+", " ".join(PHRASES.values())))
    assert named <= set(re.findall(r"--[a-z-]+", text))


def test_each_of_the_readers_options_is_named_as_its_flag():
    names = [field.name for field in dataclasses.fields(ReadOptions)]
    assert names == [field.name for field in dataclasses.fields(Reading)]
    for name in names:
        assert f"or with --{name.replace('_', '-')}" in for_the_shell(setting(name, '"..."'))


def test_a_filters_option_is_named_as_it_is_typed(run):
    text = Path("tank.toml").read_text("utf-8").replace("k*T", "k*sin(T)")
    Path("sine.toml").write_text(text, "utf-8")
    refusal = run("filter sine.toml log.csv -f polynomial", code=2)
    assert "--filter polynomial:taylor_order=" in refusal.err
