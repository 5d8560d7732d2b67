"""A user's mistake gets one message that names it, the exit code 2, and no output."""

import inspect
import os
from pathlib import Path

import pytest

from jaxfilter.cli.options import FILTERS, Output, Reading, Solving
from jaxfilter.cli.requests.filters import choice
from jaxfilter.cli.session import Session
from jaxfilter.cli.work.methods import build_filter

MISTAKES = {
    "filter none.toml log.csv": "none.toml: cannot read the file",
    "filter lorenz log.csv": "jaxfilter template lorenz",
    "filter log.csv tank.toml": "The model file comes first",
    "filter tank.toml log.csv --set kk=1": "Did you mean 'k'?",
    "filter tank.toml log.csv --set k=0,5": "--set k needs a finite number",
    "filter tank.toml log.csv --set k": "needs NAME=VALUE",
    "filter tank.toml log.csv -o log.csv": "is an input, and is never replaced",
    "filter tank.toml log.csv -o no/such.csv": "does not exist",
    "filter tank.toml log.csv -o out.xlsx": "name it .csv or .tsv",
    "filter tank.toml log.csv --plot out.bmp": ".png or .svg or .pdf",
    "filter tank.toml log.csv --json -o -": "both need standard output",
    "filter tank.toml log.csv -f ukff": "Did you mean 'ukf'?",
    "filter tank.toml log.csv -f ukf:alfa=1": "Did you mean 'alpha'?",
    "filter tank.toml log.csv -f ekf:square_root=no": "true or false",
    "filter tank.toml log.csv -f ekf:gate=high": "must be a number",
    "filter tank.toml log.csv -f ekf:iterations=0": "positive integer",
    "filter tank.toml log.csv --solver kvarno5": "Did you mean 'kvaerno5'?",
    "filter tank.toml log.csv --rtol 2": "between 0 and 1",
    "filter tank.toml log.csv --every 3months": "a span such as",
    "filter tank.toml log.csv --every 1e-9": "limit is 10,000,000",
    "filter tank.toml log.csv --at 2025-01-01": "--at must lie within 2024-03-01 08:00",
    "filter tank.toml log.csv --skip-rows two": "needs row numbers",
    "filter tank.toml log.csv --zone Mars": "must be a time zone",
    "filter tank.toml log.csv --every 1h --predictions": "leave out --at and --every",
    "forecast tank.toml log.csv": "Give --horizon",
    "forecast tank.toml log.csv --until 2024-03-01": "after the last observation",
    "forecast tank.toml log.csv --until tomorrow": "--until: Expected a date",
    "forecast tank.toml log.csv --horizon 1e30 --every 1e29": "285 years",
    "forecast tank.toml log.csv --horizon 1h --at 5": "Give one of",
    "fit tank.toml log.csv --fix k": "nothing to fit",
    "fit tank.toml log.csv --free q=2:1": "LOW:HIGH",
    "fit tank.toml log.csv --set k=-1": "--set",
    "fit tank.toml log.csv --save tank.toml": "never replaced",
    "fit tank.toml log.csv --per-experiment k": "--experiment",
    "simulate tank.toml": "--until 10",
    "simulate tank.toml --until 10": "--input heat=1",
    "simulate tank.toml --until -1 --input heat=1": "must be after 0",
    "simulate tank.toml log.csv --runs 100000000": "limit is 200,000,000",
    "compare tank.toml log.csv --set-truth K=2": "Did you mean 'k'?",
    "compare tank.toml log.csv --checkpoint log.csv": "never replaced",
    "compare tank.toml log.csv --experiment heat": "another use",
    "schedule tank.toml log.csv --threshold 1 --target 2": "target must be below threshold",
    "schedule tank.toml log.csv --threshold 2 --target 1 --watch t": "Did you mean 'T'?",
    "schedule tank.toml log.csv --threshold 2 --target 1 -f particle": "--filter ukf",
    "template lorentz": "Did you mean 'lorenz'?",
    "template lorenz -o tank.toml": "--force",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_the_message_names_the_cause(run, line):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    refusal = run(line, code=2)
    assert MISTAKES[line] in refusal.err and not refusal.out
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_input_is_protected_under_any_name(run):
    os.link("log.csv", "alias.csv")
    assert "never replaced" in run("filter tank.toml log.csv -o alias.csv", code=2).err


@pytest.mark.parametrize(
    ("rows", "asked", "answer", "shown"),
    [
        ("01/02/2024,1,1\n01/03/2024,1,2", "--day-first", "--month-first", "2024-01-03"),
        ('0,1,"1,234"\n1,1,"2,345"', "--decimal", "--decimal ,", "2.345"),
        ("0,1,1\n1,,2", "--blank-inputs", "--blank-inputs heat=7.5", "7.5"),
        ("0,1,1\n1,1,kaputt", "--missing", "--missing kaputt", "1 value(s) missing"),
        ("0,1,1\n2,1,1\n3,1,1\n1,1,1", "--sort", "--sort", "0 to 3"),
    ],
)
def test_the_option_that_a_message_names_settles_it(run, rows, asked, answer, shown):
    Path("odd.csv").write_text(f"Time,heat,probe\n{rows}\n")
    assert asked in run("check tank.toml odd.csv", code=2).err
    assert shown in run(f"check tank.toml odd.csv {answer}").out


def test_an_interrupt_is_no_traceback(run, monkeypatch):
    def interrupt(path):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxfilter.cli.session.load_model", interrupt)
    assert "interrupted" in run("check tank.toml", code=130).err


@pytest.mark.parametrize("name", [name for name in FILTERS if name != "imm"])  # it needs modes
def test_every_filter_can_be_named_and_its_options_typed(run, name):
    session = Session(Output(), [], "")
    session.load(Path("tank.toml"), Reading())

    def built(typed, **solving):
        return build_filter(session, choice(typed), Solving(**solving), seed=0)

    method = built(name, rtol=1e-4)
    assert (type(method).__name__, method.integrator.rtol) == (FILTERS[name], 1e-4)
    for key, parameter in inspect.signature(type(method)).parameters.items():
        if isinstance(parameter.default, int | float):
            assert getattr(built(f"{name}:{key}={parameter.default}"), key) == parameter.default


@pytest.mark.parametrize("setting", ["", "0", "false", "No", "off"])
def test_a_traceback_can_be_switched_off(run, monkeypatch, setting):
    monkeypatch.setenv("JAXFILTER_TRACEBACK", setting)
    assert "cannot read" in run("check none.toml", code=2).err
    monkeypatch.setenv("JAXFILTER_TRACEBACK", "1")
    with pytest.raises(ValueError, match="cannot read"):
        run("check none.toml")
