"""Mistakes in a model file's events and steps."""

import pytest

import jaxfilter as jf

FILE = """format = 2
[states]
x = {{ {state} mean = 1, sd = 0 }}
[observations]
y = {{ value = "x", sd = 1 }}
[events.e]
{event}
"""
RESET = "set = { x = 0 }\n"


@pytest.mark.parametrize(
    ("state", "event", "cause"),
    [
        ("", RESET, "line 6, events.e: give either at"),
        ("", RESET + 'when = "x > 1"', 'write when = "x - 1" and direction = "up"'),
        ("", RESET + 'when = "2"', "never crosses zero"),
        ("", RESET + 'when = "x"\ndirection = "dwon"', "Did you mean 'down'"),
        ("", RESET + 'at = 1\ndirection = "up"', "needs `when`"),
        ("", RESET + 'at = [1, "x"]', "line 8.*an event's time may depend only on parameters"),
        ("", RESET + "at = [2024-01-01]", "expected a number"),
        ("", "at = 1\nset = { y = 0 }", "only states"),
        ("", "at = 1\nsd = { x = -1 }", "zero or more"),
        ("", "at = 1", "events.e.set: this key is missing"),
        ('step = "x",', RESET + 'when = "x"', "no path between samples"),
        ('step = "x", drift = "x",', RESET + "at = 1", "states.x.drift: a model has either steps"),
    ],
)
def test_a_mistake_is_named_with_its_place(state, event, cause, tmp_path):
    (tmp_path / "model.toml").write_text(FILE.format(state=state, event=event))
    with pytest.raises(jf.FileError, match=cause):
        jf.load_model(tmp_path / "model.toml")
