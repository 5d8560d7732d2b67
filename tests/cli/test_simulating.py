from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfilter as jf
from jaxfilter.files.model.model_file import template_names


def test_simulated_data_follow_the_model_and_read_back(run, tank):
    run("simulate tank.toml log.csv --runs 2000 --seed 3 -o runs.csv")
    frame = pd.read_csv("runs.csv")
    assert list(frame) == ["run", "Time", "heat", "probe", "T_true"]
    exact, by_time = tank.exact(probe=np.full(16, np.nan)), frame.groupby("Time")["T_true"]
    assert np.all(np.abs(by_time.mean() - exact["mean"]) < 4 * exact["sd"] / 2000**0.5)
    assert_allclose(by_time.std(), exact["sd"], rtol=0.07)
    assert (frame["probe"] - frame["T_true"]).std() == pytest.approx(0.2, rel=0.02)
    frame[frame["run"] < 2].to_csv("two.csv")
    data = jf.read_data("two.csv", jf.load_model("tank.toml"), experiment="run")
    assert_allclose(data["1"].ts, tank.hours)
    assert_allclose(data["1"].us[:, 0], tank.heat)


@pytest.mark.slow
def test_a_seed_fixes_the_run(run):
    line = "simulate tank.toml --until 3600 --every 360 --input heat=2"
    first = run(line)
    assert first.frame["Time"].tolist() == list(range(0, 3601, 360))
    assert run(f"{line} --plot runs.png -o -").out == first.out != run(f"{line} --seed 1").out
    assert Path("runs.png").read_bytes().startswith(b"\x89PNG")
    dated = run(
        "simulate tank.toml --start 2024-05-01 --until 2024-05-01T01:00 --every 6min --input heat=2"
    )
    assert dated.frame["Time"].iloc[-1] == "2024-05-01 01:00:00"
    assert_allclose(dated.frame["probe"], first.frame["probe"])


def test_templates_are_listed_and_written(run):
    listing = run("template").out
    for name in template_names():
        assert name in listing
        run(f"template {name} --output model.toml --force")
        assert Path("model.toml").read_text("utf-8") == run(f"template {name}").out
        assert "prior mean" in run("check model.toml").out


@pytest.mark.slow
def test_a_table_too_coarse_for_its_inputs_is_flagged(run, tank):
    rows = tank.frame().iloc[np.arange(31) // 2]
    rows = rows.assign(Time=pd.date_range("2024-03-01 08:00", periods=31, freq="15min"))
    rows.to_csv("fine.csv")
    assert "Warning" not in run("simulate tank.toml fine.csv --every 30min").err
    rows.assign(heat=np.arange(31) % 2).to_csv("fine.csv")
    assert "'heat' changes between" in run("simulate tank.toml fine.csv --every 30min").err
