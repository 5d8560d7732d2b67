"""A model file's `[modes]`, as format 2 first wrote them."""

from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxfilter as jf

PATH = Path(__file__).with_name("model_format_2_modes.toml")


@pytest.mark.filterwarnings("error")
def test_the_modes_keep_their_meaning():
    file = jf.load_model(PATH)
    switching = file.switching
    assert switching is not None and switching.names == ("sound", "leaking")
    assert_allclose(switching.probabilities, [0.9, 0.1])
    assert_allclose(switching.generator(file.model), [[-0.2, 0.2], [0.1, -0.1]])
    values = [[each.params[k] for k in ("leak", "noise")] for each in switching.models(file.model)]
    assert_allclose(values, [[0, 0.05], [0.8, 0.1]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('leak = "hole"', 'leek = "hole"', "line 22.*no parameter 'leek'. Did you mean 'leak'"),
        ('"onset" }', '"onset/2" }', "no parameter 'onset/2'"),
        ("{ sound = 0.1 }", "{ leaking = 0.1 }", "no other mode 'leaking'"),
        ("{ sound = 0.1 }", "{ sound = -0.1 }", "a rate that is not negative"),
        ("set = {", "probability = 0.5\nset = {", "probabilities sum to 1.4"),
        ("set = {", "sets = {", "unknown key 'sets'"),
    ],
)
def test_mistakes_in_modes_are_located(old, new, message, tmp_path):
    (tmp_path / "model.toml").write_text(PATH.read_text().replace(old, new))
    with pytest.raises(jf.FileError, match=message):
        jf.load_model(tmp_path / "model.toml")
