"""Data as plants export them: in several files, packed, piped, or in another layout."""

import gzip
import io
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose


@pytest.fixture(autouse=True)
def exports(run, tank, monkeypatch):
    """The data of log.csv in other forms. Standard input holds the probe's column."""
    rows = tank.frame()
    rows[["Time", "heat"]].to_csv("heat.csv", index=False)
    probe = rows[["Time", "probe"]].to_csv(index=False).encode()
    Path("probe.csv.gz").write_bytes(gzip.compress(probe))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(probe)))
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.write("log.csv")
        archive.writestr("other.csv", rows.assign(probe=0).to_csv(index=False))
    long = rows.melt("Time", var_name="what", value_name="a")
    long.assign(b=7).to_csv("long.csv", index=False)
    long = long.rename(columns={"what": "Tag", "a": "Value"}).dropna()
    pd.concat([long.assign(Value=9), long]).to_csv("twice.csv", index=False)
    marks = rows["probe"].isna().map({True: "x", False: "y"})
    rows.fillna(0).assign(mark=marks).to_csv("marked.csv", index=False)
    own = rows.dropna()[["Time", "probe"]].reset_index(drop=True).rename(columns={"Time": "stamp"})
    pd.concat([rows[["Time", "heat"]], own], axis=1).to_csv("clocks.csv", index=False)


@pytest.mark.parametrize(
    "data",
    [
        "heat.csv probe.csv.gz",
        "heat.csv -",
        "all.zip --member log.csv",
        "long.csv --tag-column what --value-column a",
        "twice.csv --duplicates last",
        "marked.csv --quality probe=mark --good-quality y",
        "clocks.csv --sensor-times probe=stamp",
    ],
)
def test_every_form_gives_the_same_likelihood(run, tank, data):
    result = run(f"filter tank.toml {data} --json").json
    assert_allclose(result["log_likelihood"], tank.exact()["log_likelihood"])


def test_check_shows_how_each_file_was_understood(run):
    shown = run("check tank.toml heat.csv -").out
    assert "heat.csv, standard input" in shown
    assert "2024-03-01 08:00:00 to 2024-03-01 15:30:00" in shown
    long = run("check tank.toml twice.csv --duplicates last").out
    assert "long table" in long.partition("How the data were read")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check tank.toml all.zip", "--member"),
        ("check tank.toml long.csv", "--tag-column"),
        ("check tank.toml log.csv --quality probe", "--quality needs NAME=VALUE"),
        ("check probe.csv.gz tank.toml", "The model file comes first"),
        ("filter tank.toml probe.csv.gz heat.csv -o heat.csv", "never replaced"),
        ("forecast tank.toml heat.csv - --inputs -", "only once"),
    ],
)
def test_the_message_names_the_cause(run, line, message):
    assert message in run(line, code=2).err
