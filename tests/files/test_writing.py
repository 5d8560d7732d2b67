import csv
import os
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from jaxfilter.files import FileError, read_data, to_frame, write_csv
from jaxfilter.files.writing import atomic_write


def estimate(ts, runs=()):
    mean = np.arange(np.prod([*runs, len(ts), 2]), dtype=float).reshape(*runs, len(ts), 2)
    cov = np.broadcast_to(np.diag([4.0, 9.0]), (*mean.shape, 2))
    return SimpleNamespace(
        ts=np.asarray(ts),
        mean=mean,
        cov=cov,
        std=np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1)),
        observation_mean=mean[..., :1],
        observation_std=cov[..., 0, :1],
        innovation=-mean[..., :1],
        state_names=("a", "b"),
        channel_names=("y",),
    )


def test_frames_have_the_users_names_and_times():
    when = pd.to_datetime(["2024-01-31", "2024-02-01", "2024-03-01"]).tz_localize("Asia/Tokyo")
    frame = pd.DataFrame({"Batch": ["p", "p", "q"], "Date": when, "y": [1, 2, 3]})
    data = read_data(frame, observations=["y"], experiment="batch", time_scale=86400)
    result = to_frame([estimate([0, 1]), estimate([0, 2.5])], data, predictions=True)
    assert list(result)[:6] == ["Batch", "Date", "a", "a_sd", "b", "b_sd"]
    assert result["Date"].tolist() == [*when, pd.Timestamp("2024-03-03 12:00+09:00")]
    assert result["Batch"].tolist() == list("ppqq")
    assert result.iloc[1, 2:].tolist() == [2, 2, 3, 3, 2, 4, -2]
    with pytest.raises(FileError, match="one for each"):
        to_frame(estimate([0]), data)


def test_a_batch_gets_a_column_of_runs():
    result = to_frame(estimate([0, 0.5], runs=(2,)))
    assert result[["run", "t", "a"]].to_numpy().tolist() == [
        [0, 0, 0],
        [0, 0.5, 2],
        [1, 0, 4],
        [1, 0.5, 6],
    ]


def test_what_is_written_reads_back_the_same(tmp_path):
    when = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"time": when, "y": [0.1 + 0.2, -1e-300, np.nan, 1 / 3]})
    write_csv(frame, tmp_path / "out.tsv")
    (experiment,) = read_data(tmp_path / "out.tsv", observations=["y"]).experiments
    np.testing.assert_array_equal(experiment.ys[:, 0], frame["y"])
    assert (experiment.times == when).all()


def test_text_stays_text(tmp_path):
    labels = ["=1+1", " @A1", "-x", "+x", "\tx", "a\r=1", "-5", "plain"]
    write_csv(pd.DataFrame({"=name": pd.Categorical(labels), "y": -1.5}), tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == ["'=name", *(f"'{x}" for x in labels[:5]), *labels[5:]]
    assert rows[1][1] == "-1.5"


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["out.csv"])


def test_an_input_is_never_replaced_under_any_name(tmp_path):
    source, frame = tmp_path / "in.csv", pd.DataFrame({"y": [1]})
    source.write_text("old")
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    for name in ("in.csv", "soft.csv", "hard.csv"):
        with pytest.raises(FileError, match="never replaced"):
            write_csv(frame, tmp_path / name, protect=[source])
    for name, message in [("no/out.csv", "does not exist"), (".", "folder"), ("a.xlsx", "csv")]:
        with pytest.raises(FileError, match=message):
            write_csv(frame, tmp_path / name)
    assert source.read_text() == "old"


def test_an_index_that_holds_data_is_written(tmp_path):
    frame = pd.DataFrame({"t": [0, 5], "y": [1, 2]})
    for written in (frame, frame.set_index("t"), frame.set_axis([3, 7])):
        write_csv(written, tmp_path / "out.csv")
        assert (tmp_path / "out.csv").read_text() == "t,y\n0,1\n5,2\n"
