"""A saved fit of format 2 keeps its bands. Never edit the sample."""

import json
from pathlib import Path

import pytest

import jaxfilter as jf
from jaxfilter.cli import main

PATH = Path(__file__).with_name("model_format_2_uncertainty.toml")


def test_a_forecast_has_the_errors_of_the_fit(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("JAXFILTER_CACHE", "off")
    (tmp_path / "line.csv").write_text("t,y\n0,0\n1,1\n")
    with pytest.raises(SystemExit):
        main(["forecast", str(PATH), str(tmp_path / "line.csv"), "--at", "100", "--json"])
    result = json.loads(capsys.readouterr().out)
    assert result["columns"]["x"] == pytest.approx([69.75])
    assert result["columns"]["x_sd"] == pytest.approx([(1 - 0.2 + 0.04) ** 0.5], rel=1e-3)
    assert "left r undetermined or on a bound" in result["warnings"][0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.0001, -0.001, 0.0]", "[0.0001, -0.001]", "line 16.*a list of 3 numbers"),
        ("-0.001", "-0.1", "not symmetric and positive semi-definite"),
        ("x0 = {estimate", "x1 = {estimate", "'x1' is no parameter"),
        ("estimate = 0.7", "estimate = -0.7", "a value from 0 to inf"),
    ],
)
def test_a_damaged_table_is_refused(tmp_path, old, new, message):
    (tmp_path / "damaged.toml").write_text(PATH.read_text().replace(old, new))
    with pytest.raises(jf.FileError, match=message):
        jf.load_model(tmp_path / "damaged.toml")
