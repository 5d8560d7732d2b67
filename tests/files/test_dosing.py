"""Dosing records: what becomes a dose, what a sample, and what is refused."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxfilter as jf

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.unoptimised]

EXPORTS = Path(__file__).parent / "exports"
ORAL = """format = 2
[states]
gut = { drift = "-ka*gut", mean = 0, sd = 0 }
blood = { drift = "ka*gut - k*blood", mean = 0, sd = 0 }
[observations]
DV = { value = "blood", sd = 0.1 }
[parameters]
ka = 1.5
k = 0.2
"""
RECORD = """ID,TIME,EVID,AMT,CMT,RATE,ADDL,II,DV,MDV
1,0,1,100,1,0,2,12,.,1
1,1,0,.,2,.,.,.,4.5,0
1,2,1,30,2,10,0,0,0,1
1,4,0,0,2,0,0,0,99,1
1,6,0,0,2,0,0,0,1.5,0
"""


@pytest.fixture
def read(tmp_path):
    def read(*contents, model=ORAL, **options):
        (tmp_path / "model.toml").write_text(model)
        paths = [tmp_path / f"{k}.csv" for k in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content)
        return jf.read_data(paths, jf.load_model(tmp_path / "model.toml"), **options)

    return read


def assert_record(experiment, scale=1):
    assert_array_equal(experiment.ts * scale, [1, 4, 6])
    assert_array_equal(experiment.ys[:, 0], [4.5, np.nan, 1.5])
    assert experiment.t0 == 0
    assert_allclose(experiment.doses.ts * scale, [0, 12, 24, 2])
    assert_array_equal(experiment.doses.amounts, [[100, 0]] * 3 + [[0, 30]])
    assert_allclose(experiment.doses.durations * scale, [0, 0, 0, 3])


def test_every_column_of_a_record(read, tmp_path):
    data = read(RECORD)
    assert_record(data.experiments[0])
    assert "as doses into 'gut', 'blood'" in " ".join(data.notes)
    assert_record(read(RECORD, time_scale=24).experiments[0], scale=24)
    european = RECORD.replace(",", ";").replace(".5", ",5").replace(";100;", ";100,0;")
    assert_record(read(european).experiments[0])
    named = RECORD.replace("100,1", "100,gut").replace("RATE", "TINF").replace("2,10", "blood,3")
    assert_record(read(named.lower().replace("dv,mdv", "DV,MDV")).experiments[0])
    swapped = RECORD.replace("100,1", "100,7")
    assert_record(read(swapped, dose_into={7: "gut", "2": "blood"}).experiments[0])
    frame = pd.read_csv(io.StringIO(RECORD), na_values=".")
    assert_record(jf.read_data(frame, jf.load_model(tmp_path / "model.toml").model).experiments[0])


def test_doses_in_a_file_of_their_own(read):
    doses = "TIME,AMT,CMT,RATE,ADDL,II\n0,100,1,0,2,12\n2,30,2,10,0,0\n"
    assert_record(read(doses, "TIME,DV\n1,4.5\n4,\n6,1.5\n").experiments[0])


def test_each_subject_is_an_experiment(read):
    data = read(RECORD + "2,0,0,0,2,0,0,0,0.1,0\n2,0,1,50,1,0,0,0,0,1\n3,1,0,0,2,0,0,0,2,0\n")
    assert_record(data["1"])
    assert (data["2"].label_column, data["2"].t0, data["2"].ys.tolist()) == ("ID", None, [[0.1]])
    assert_array_equal(data["2"].doses.amounts, [[50, 0]])
    assert data["3"].doses is None


def test_a_later_prior_keeps_the_rest_of_an_infusion(read):
    with pytest.warns(jf.FileWarning, match=r"must include the 2 dose\(s\) before it"):
        doses = read(RECORD, first=4).samples.doses
    assert_allclose(np.c_[doses.ts, doses.amounts, doses.durations][-1], [4, 0, 10, 1])
    assert_record(read(RECORD, first=1, start=0).experiments[0])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1,2,1,30", "1,2,4,30", "row 4, column 'EVID'.*resets the state"),
        ("1,2,1,30", "1,2,101,30", "is not 0"),
        ("1,2,1,30", "1,2,0,30", "no dose, but it has an AMT"),
        ("1,2,1,30", "1,2,1,.", "no AMT for it"),
        ("1,30,", "1,-30,", "negative dose"),
        ("1,30,", "1,thirty,", "is not a number"),
        (",ADDL,", ",SS,", "row 2, column 'SS'.*steady state"),
        ("2,10", "2,-2", "asks the model for the infusion's rate"),
        ("2,12", "2,0", "needs a positive II"),
        ("2,12", "1e9,12", "more than 100,000 doses"),
        ("100,1", "100,3", "row 2, column 'CMT'.*none of the states 'gut', 'blood'"),
        ("1,6,0,0,2", "1,6,0,0,3", "samples of different 'CMT'"),
    ],
)
def test_what_cannot_be_kept_is_refused_by_name(read, old, new, cause):
    with pytest.raises(jf.FileError, match=cause):
        read(RECORD.replace(old, new))


def test_what_is_doubtful_gets_a_warning(read):
    with pytest.warns(jf.FileWarning, match="a sample counts as before the dose"):
        read(RECORD.replace("1,1,0,.", "1,0,0,."))
    model, content = ORAL.replace("DV", "level"), "time,level,amt\n0,1,5\n1,2,0\n"
    with pytest.warns(jf.FileWarning, match="was not used, but perhaps.*dose_into"):
        assert read(content, model=model).samples.doses is None
    with pytest.warns(jf.FileWarning, match="counts as a sample just before it"):
        data = read(content, model=model, dose_into="blood").samples
    assert (data.ys.tolist(), data.doses.amounts.tolist()) == ([[1], [2]], [[0, 5]])
    steps = 'format = 2\n[states]\nx = { step = "x", mean = 0, sd = 1 }\n[observations]\n'
    with pytest.warns(jf.FileWarning, match="one step from 2 to 5"):
        read("t,y\n0,1\n1,1\n2,1\n5,1\n", model=steps + 'y = { value = "x", sd = 1 }')


def test_the_likelihood_of_two_doses_and_a_sample_below_the_limit():
    file = jf.load_model(EXPORTS / "dosing.toml")
    ts = np.array([1, 6, 13, 36])
    level = 5 * (np.exp(-0.2 * ts) + np.exp(-0.2 * (ts - 12)) * (ts > 12))
    law = stats.norm(level, 0.1)
    expected = law.logpdf([4.0, 1.6, 4.5, 0])[:3].sum() + law.logcdf(0.1)[3]
    data = jf.read_data(EXPORTS / "dosing.csv", file).samples
    assert_allclose(jf.KalmanFilter().log_likelihood(file.model, data), expected, rtol=1e-7)
    assert_allclose(expected, 2.86559, atol=1e-5)
