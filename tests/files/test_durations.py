"""Elapsed times, as Python and pandas write them."""

import datetime

import pandas as pd
import pytest

from jaxfilter.files import read_data


@pytest.mark.parametrize("kind", [datetime.timedelta, pd.Timedelta])
def test_durations_of_more_than_a_day(tmp_path, kind):
    seconds = [90, 86_400 + 3_723.5, 12 * 86_400 + 4 * 3_600]
    rows = [f'"{kind(seconds=each)}",1' for each in seconds]
    (path := tmp_path / "log.csv").write_text("\n".join(["t,y", *rows]))
    data = read_data(path, observations=["y"], time_column="t", time_scale=1)
    assert data.experiments[0].ts.tolist() == seconds
