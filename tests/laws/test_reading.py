"""Censored samples and standard deviations in data files, and laws in model files."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxfilter as jf
from jaxfilter.files.errors import FileError, FileWarning

pytestmark = pytest.mark.filterwarnings("error::jaxfilter.files.errors.FileWarning")
NAN = np.nan
WIDE = "t,c\n0,1.5\n1,<0.05\n2,>100\n3,\n"


@pytest.fixture
def read(tmp_path):
    def read(*contents, observations=("c",), model=None, **options):
        paths = [tmp_path / f"{k}.csv" for k in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content, encoding="utf-8")
        return jf.read_data(paths, model, observations=None if model else observations, **options)

    return read


def assert_censored(data):
    (experiment,) = data.experiments
    assert_array_equal(experiment.ys[:3, 0], [1.5, 0.05, 100])
    assert_array_equal(experiment.censored[:3, 0], [0, -1, 1])
    assert np.count_nonzero(experiment.censored) == 2
    assert any("as censored" in note for note in data.notes)


@pytest.mark.parametrize(
    ("below", "above"),
    [
        ("<0.05", ">100"),
        (" < .05 ", "> 1e2"),
        ("<=0.05", ">= 100.0"),
        ("≤0.05", "≥\u00a0100"),
        ("＜0.05", "⩾100"),
        ("<LOQ (0.05)", ">ULOQ=100"),
        ("BQL<(0.050)", "ALQ (100)"),
        ("less than 0.05", "above 100"),
    ],
)
def test_spellings_of_a_limit(read, below, above):
    assert_censored(read(WIDE.replace("<0.05", below).replace(">100", above)))


@pytest.mark.parametrize(
    ("contents", "options"),
    [
        (["t;c\n0;1,5\n1;<0,05\n2;>100\n"], {}),
        (["tag,t,value\nc,2,>100\nd,0,<7\nc,0,1.5\nc,1,<0.05\n"], {}),
        (["tag,t,value,qualifier\nc,0,1.5,\nc,1,0.05,<\nc,2,100,>\n"], {}),
        (["tag,t,value,LOD,ULOQ\nc,0,1.5,0.05,100\nc,1,n.d.,0.05,100\nc,2,>ULOQ,0.05,100\n"], {}),
        (["t,c\n0,1.5\n1,<0.05\n", "t,c\n1,<0.05\n2,>100\n"], {}),
        (["t,c\n2,>100\n1,<0.05\n0,1.5\n"], {}),
        (["t,c\n0,1.5\n1,7\n1,<0.05\n1,\n2,>100\n"], {"duplicates": "last"}),
        (["t,c,CENS\n0,1.5,0\n1,0.05,1\n2,100,-1\n3,.,0\n"], {}),
        (["t,c,BLQ,LLOQ\n0,1.5,0,0.05\n1,0,1,0.05\n2,>100,0,0.05\n"], {}),
        (["t,c,c flag\n0,1.5,\n1,0.05,<\n2,100,>\n"], {}),
        (["t,c,censored\n0,1.5,no\n1,0.05,left\n2,100,right\n"], {}),
        (["t,c,kind\n0,1.5,0\n1,0.05,1\n2,100,-1\n"], {"censoring": {"c": "kind"}}),
        (
            ["t,c\n0,1.5\n1,<LOD\n2,Over Range\n"],
            {"lower_limits": {"c": 0.05}, "upper_limits": {"c": 100}},
        ),
        (["t,c\n0,1.5\n1,0\n2,100\n"], {"lower_limits": {"c": 0.05}, "upper_limits": {"c": 100}}),
        (["t,c,d,CENS\n0,1.5,1,0\n1,0.05,,1\n2,100,,-1\n"], {"observations": ["c", "d"]}),
    ],
    ids=range(15),
)
def test_layouts(read, contents, options):
    assert_censored(read(*contents, **options))


def test_frames_and_workbooks(tmp_path):
    frame = pd.DataFrame({"t": [0, 1, 2], "c": [1.5, "<0,05", ">100"]})
    frame.to_excel(tmp_path / "assays.xlsx", index=False)
    flagged = pd.DataFrame({"t": [0, 1, 2], "c": [1.5, 0.05, 100], "c_cens": [0.0, 1, -1]})
    for source in (frame, flagged, pd.read_csv(io.StringIO(WIDE)), tmp_path / "assays.xlsx"):
        assert_censored(jf.read_data(source, observations=["c"]))


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ([WIDE.replace("<0.05", "BLQ")], {}, "row 3.*'BLQ'.*not give its limit.*lower_limits"),
        ([WIDE.replace(">100", "TNTC")], {}, "row 4.*upper_limits"),
        ([WIDE.replace("<0.05", "<0.05 mg/l")], {}, "row 3.*not a plain number"),
        ([WIDE.replace("<0.05", '"<1,000"')], {}, "could be 1000 or 1"),
        (["t,c,BLQ\n0,1,0\n1,0,1\n"], {}, "row 3.*marked in 'BLQ'.*no limit"),
        (["t,c,LOD\n0,1,0.1\n1,<LOQ,0.1\n"], {}, "not give its limit"),
        (["t,c,CENS\n0,1,0\n1,>2,1\n"], {}, "contradicts"),
        (["t,c,d,CENS\n0,1,2,1\n"], {"observations": ["c", "d"]}, "of which observation"),
        (["t,c,u\n0,1,<2\n"], {"inputs": ["u"]}, "Only observations can be censored"),
        (["t,c\n0,1\n1,2\n", "t,c\n1,<2\n2,3\n"], {}, "different samples"),
        (["tag,t,value\nc,0,2\nc,0,<2\n"], {}, "with another value"),
        ([WIDE], {"lower_limits": {"C": 1}}, "not observed.*'c'"),
        (["t,c,e\n0,1,-2\n"], {"sd": {"c": "e"}}, "row 2.*is negative"),
    ],
    ids=range(13),
)
def test_what_is_unclear_is_refused(read, contents, options, message):
    with pytest.raises(FileError, match=message):
        read(*contents, **options)


@pytest.mark.parametrize(
    ("contents", "options"),
    [
        (["t,c,c_sd\n0,1,0.5\n1,2,\n2,,0.7\n"], {}),
        (["t;c (g);SD (g)\n0;1;0,5\n1;2;NA\n2;;\n"], {}),
        (["tag,t,value,sd\nc,0,1,0.5\nd,0,5,9\nc,1,2,\nc,2,,\n"], {}),
        (["t,c,c_sd\n0,1,0.5\n", "t,c\n1,2\n2,\n"], {}),
        (["t,c,e\n0,1,0.5\n1,2,\n2,,\n"], {"sd": {"c": "e"}}),
    ],
    ids=range(5),
)
def test_standard_deviations(read, contents, options):
    data = read(*contents, **options)
    assert_array_equal(data.experiments[0].sd[:, 0], [0.5, NAN, NAN])
    assert any("Took the standard deviations" in note for note in data.notes)


@pytest.mark.parametrize("names", ["c_sd (%),a,b", "c error,a,b", "StdDev,Min,Max"])
def test_a_column_that_is_not_plainly_the_sd_is_left_with_a_note(read, names):
    data = read(f"t,c,{names}\n0,1,0.5,0,2\n")
    assert data.experiments[0].sd is None
    assert any("was not used" in note and "sd = {" in note for note in data.notes)


@pytest.mark.parametrize("cell", ["high", "-1", "0"])
def test_an_unusable_sd_that_nobody_asked_for_only_warns(read, cell):
    content = f"t,c,c_sd\n0,1,{cell}\n"
    with pytest.warns(FileWarning, match="row 2, column 'c_sd'"):
        assert read(content).experiments[0].sd is None
    assert read(content, ignore_columns=["c_sd"]).experiments[0].sd is None


@pytest.fixture
def load(tmp_path):
    def load(entry):
        states = 'format = 2\n[states]\nx = { drift = "-x", mean = 1, sd = 1 }\n'
        (tmp_path / "m.toml").write_text(f'{states}[observations]\nc = {{ value = "x", {entry} }}')
        return jf.load_model(tmp_path / "m.toml")

    return load


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('law = "Poison"', "Did you mean 'Poisson'"),
        ('law = "Poisson", sd = 1', "follows from its law"),
        ('law = "StudentT", sd = 1', "c.df: this key is missing"),
        ('law = "StudentT", sd = 1, df = "x"', "may depend only on parameters"),
        ('law = "Rounded", sd = 1, step = 0', "a positive number"),
        ('law = "Laplace", sd = 0', "a scale above zero"),
        ("sd = 1, df = 4", 'goes with law = "StudentT"'),
    ],
)
def test_mistakes_in_a_law(load, entry, message):
    with pytest.raises(FileError, match=message):
        load(entry)


def test_an_impossible_value_is_named_by_its_row_in_the_file(read, load):
    with pytest.raises(FileError, match=r"row 3, column 'c': '2\.5' is no count"):
        read("t,c\n0,1\n1,2.5\n", model=load('law = "Poisson"'))
    with pytest.raises(FileError, match=r"row 2.*not positive.*lower_limits"):
        read("t,c\n0,0\n1,2.5\n", model=load('law = "LogNormal", sd = 0.1'))
