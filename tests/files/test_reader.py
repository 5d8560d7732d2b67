import datetime as dt
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxfilter.files import FileError, FileWarning, limits, read_data

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "time,T_in,flow\n0,20.5,1200.25\n1.5,,1300\n3,-2.25,7\n"
TS, YS = [0, 1.5, 3], [[20.5, 1200.25], [np.nan, 1300], [-2.25, 7]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, observations=("T_in", "flow"), **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, observations=observations, **options)

    return read


def assert_clean(data):
    (experiment,) = data.experiments
    np.testing.assert_array_equal(experiment.ts, TS)
    np.testing.assert_array_equal(experiment.ys, YS)


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.replace("T_in", "T_in (°C)").encode("cp1252"),
    "cr": CLEAN.replace("\n", "\r"),
    "crlf": CLEAN.replace("\n", "\r\n").rstrip(),
    "decimal comma": GERMAN,
    "grouped": GERMAN.replace("1200", "1.200").replace("1300", "1\u00a0300"),
    "grouped in quotes": CLEAN.replace("1200.25", '"1,200.25"').replace("1300", '"1,300"'),
    "header spelling": CLEAN.replace("time,T_in,flow", " TIME [s] , t in,Flow "),
    "title": 'flow and T_in over time, 5" pipe\n\n# time,flow,T_in\nsep=,\n' + CLEAN,
    "units": CLEAN.replace("flow\n", "flow\ns,°C,m3/h\n"),
    "comments": CLEAN.replace("1.5,", '# pump 2, 3, 4, "off\n  \n,,\n1.5,') + "End of export\n",
    "names repeated": CLEAN.replace("\n3,", "\ntime,T_in,flow\n3,"),
    "NA": CLEAN.replace(",,", ", NA ,"),
    "#N/A first": "T_in,time,flow\n20.5,0,1200.25\n#N/A,1.5,1300\n-2.25,3,7\n",
    "extra column": CLEAN.replace("\n", ',"a, b\nc"\n').replace('"a, b\nc"', "note", 1),
    "tags first": "tag," + CLEAN.strip().replace("\n", "\n#A,"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "newest first": "time,T_in,flow\n3,-2.25,7\n1.5,,1300\n0,20.5,1200.25\n",
    "typographic": CLEAN.replace("-2.25", "−２.25"),
    "savetxt": "# time T_in flow\n0  20.5 1200.25\n 1.5 nan 1.3e3\n3 -2.25 7 \n",
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_equals_the_clean_one(read, name):
    assert_clean(read(SAME[name]))


SETTLED = {
    "1,234": ("t\ty\n1\t1,234\n", "row 2, column 'y'.*1234 or 1.234", {"decimal": ","}, [1.234]),
    "1.234": ("t;y\n1;963\n2;1.120\n", "row 3, column 'y'", {"decimal": ","}, [963, 1120]),
    "slip": ("t;y\n1;20.5\n2;21,125\n", "row 3, column 'y'", {"decimal": "."}, [20.5, 21125]),
    "word": ("t,y\n1,2\n\n2,Lost\n", "row 4, column 'y'", {"missing": ["lost"]}, [2, np.nan]),
    "infinite": ("t,y\n1,2\n2,inf\n", "row 3, column 'y'", {"missing": ["inf"]}, [2, np.nan]),
    "total": ("t,y\n1,2\n2,3\nTotal,5\n\n", "row 4, column 't'", {"skip_rows": [-1]}, [2, 3]),
    "no time": ("t,y\n1,2\n,3\n2,4\n", "row 3, column 't'", {"skip_rows": [3]}, [2, 4]),
    "split cell": ("t,y\n1,2,5\n2,3\n", "row 2: more cells", {"skip_rows": [2]}, [3]),
    "split, trailing": ("t,y,\n1,2,5,\n2,3,\n3,4,\n", "row 2: more", {"skip_rows": [2]}, [3, 4]),
    "order": ("t,y\n1,1\n3,3\n2,2\n4,4\n", "row 4, column 't'", {"sort": True}, [1, 2, 3, 4]),
    "which time": ("a,b,y\n1,2,3\n", "which of", {"time_column": "b"}, [3]),
}


@pytest.mark.parametrize("name", SETTLED)
def test_a_doubt_names_its_place_and_the_option_that_settles_it(read, name):
    content, place, options, expected = SETTLED[name]
    with pytest.raises(FileError, match=f"{place}.*{next(iter(options))}"):
        read(content, ["y"])
    np.testing.assert_array_equal(read(content, ["y"], **options).experiments[0].ys[:, 0], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,y\n", "no rows of data"),
        ("t,yy\n1,2\n", "no column 'y'.*Did you mean 'yy'"),
        ("t,y,y\n1,2,3\n", "columns 2 .* and 3 .* could each be"),
        ("t;y\n1;2,5\n2;2.5\n", "row 3.*decimal mark"),
        ("t,y\n1,1\n#####,2\n3,3\n", "row 3.*not a number"),
        ("t,y\n1,1_0\n", "not a number"),
        ("t,y\n1,10²\n", "not a number"),
        ('t,y,note\n1,2,"a\n2,3,b\n', "row 2: a quotation mark"),
        ("t y z\n1 2\n", "fewer cells"),
        ("t,y\n1,2\n2,\0\0\n", "line 3: a zero byte"),
        (b"\xd0\xcf\x11\xe0...", "old .xls"),
        (b"PK\x03\x04...", "not a sound xlsx"),
        ("t,y" + "," * limits.COLUMNS + "\n1,2\n", "limit is 16,384"),
    ],
    ids=lambda value: repr(value[:16]),
)
def test_unreadable_files_name_the_cause(read, content, message):
    with pytest.raises(FileError, match=message):
        read(content, ["y"])


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ("t,y\n1,#DIV/0!\n2,3\n", "row 2.*spreadsheet error", [np.nan, 3]),
        ("t,y\n1,2\n2\n", "row 3: fewer cells", [2, np.nan]),
        ("t,y\n1,2\n1,3\n", "row 3.*repeats a time", [2, 3]),
        ("t,y\n1,\n", "no values in 'y'", [np.nan]),
        ("t\ty\n1\t2.345\n", "could be 2.345 or 2345", [2.345]),
        ('t,y,n\n1,2,"a\n2,3,b\n3,4,c"\n4,5,d\n', "row 2: a quoted cell runs over", [2, 5]),
    ],
)
def test_what_may_change_a_result_warns(read, content, message, expected):
    with pytest.warns(FileWarning, match=message):
        data = read(content, ["y"])
    np.testing.assert_array_equal(data.experiments[0].ys[:, 0], expected)
    assert len(data.warnings) == 1


def test_skipped_rows_are_noted(read):
    assert any("row 2" in note for note in read(SAME["units"]).notes)
    assert any("comment" in note for note in read(SAME["comments"]).notes)


def test_exact_names_come_before_loose_ones(read):
    (experiment,) = read("T (K),t (s)\n300,1\n", ["T"], time_column="t").experiments
    assert (experiment.ts[0], experiment.ys[0, 0]) == (1, 300)
    with pytest.raises(FileError, match="no column 'T'"):
        read("t,z\n1,2\n", ["T"], time_column="t")


def test_names_choose_the_code_page(read):
    assert read("t,Расход\n1,2\n".encode("cp1251"), ["Расход"]).experiments[0].ys[0, 0] == 2


def test_times_alone(read):
    assert read("time\n0\n2\n", []).experiments[0].ts.tolist() == [0, 2]


def test_missing_value_codes(read):
    ys = read("t,y\n1,-9999.0\n2,3\n", ["y"], missing=[-9999]).experiments[0].ys
    np.testing.assert_array_equal(ys[:, 0], [np.nan, 3])


def test_options_are_checked(read):
    with pytest.raises(FileError, match="Did you mean 'day_first'"):
        read(CLEAN, dayfirst=True)
    with pytest.raises(FileError, match="time_scale must be a positive number"):
        read(CLEAN, time_scale=0)


def test_experiments_keep_their_labels_and_order(read):
    data = read("run,t,y\n#B,0,1\n01,0,2\n#B,1,3\n1,5,4\n", ["y"], experiment="run")
    found = [(e.label, e.ys[:, 0].tolist()) for e in data.experiments]
    assert found == [("#B", [1, 3]), ("01", [2]), ("1", [4])]
    assert data["1"].ts == [5]
    with pytest.raises(FileError, match="Pick one"):
        _ = data.samples
    assert len(read("run,t,y\né,0,1\ne\u0301,1,2\n", ["y"], experiment="run").experiments) == 1
    with pytest.warns(FileWarning, match="nearly like 'A'"):
        read("run,t,y\nA,0,1\na.,1,2\n", ["y"], experiment="run")
    with pytest.raises(FileError, match=r"row 3.*no experiment"):
        read("run,t,y\nA,0,1\n,1,2\n", ["y"], experiment="run")


def test_blank_inputs_need_a_rule(read):
    content, inputs = "t,y,a,b\n0,1,2,2\n1,1,,\n4,1,6,6\n", {"a": "zero", "b": "linear"}
    with pytest.raises(FileError, match=r"row 3, column 'a'.*blank_inputs"):
        read(content, ["y"], inputs=inputs)
    for rule, expected in [("hold", [2, 3]), (0, [0, 0]), ({"a": 0, "b": "hold"}, [0, 3])]:
        (experiment,) = read(content, ["y"], inputs=inputs, blank_inputs=rule).experiments
        assert experiment.us[1].tolist() == expected
    with pytest.raises(FileError, match="no earlier value"):
        read("t,y,a\n0,1,\n1,1,2\n", ["y"], inputs=["a"], blank_inputs="hold")


def test_a_window_keeps_the_inputs_from_start_and_for_forecasts(read):
    content = "t,y,u\n0,0,\n10,1,1\n20,2,2\n30,3,3\n40,4,4\n50,5,\n"
    options = {"inputs": ["u"], "time_scale": 10, "start": 15}
    (experiment,) = read(content, ["y"], first=20, last=30, **options).experiments
    assert (experiment.t0, experiment.ts.tolist()) == (1.5, [2, 3])
    assert experiment.input_ts.tolist() == experiment.us[:, 0].tolist() == [1, 2, 3, 4]
    with pytest.raises(FileError, match=r"row 2.*before start"):
        read(content, ["y"], **options)


def test_frames():
    frame = pd.DataFrame(YS, columns=["T_in", "flow"], index=pd.Index(TS, name="time"))
    for variant in (frame, frame.reset_index(), frame.convert_dtypes(), frame.astype(str)):
        assert_clean(read_data(variant, observations=["T_in", "flow"]))
    for index in (pd.to_timedelta(TS, "s"), pd.to_datetime(TS, unit="s", utc=True)):
        assert_clean(read_data(frame.set_axis(index), observations=["T_in", "flow"]))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    times = [dt.datetime(2024, 1, 31) + dt.timedelta(seconds=t) for t in TS]
    rows = [[], ["Report"], [None, "Time", "T_in", "flow"], [None, None, "°C", "l/s"]]
    rows += [[None, times[0], "20,5", 1200.25], [None, times[1], None, 1300], []]
    rows += [[None, times[2], -2.25, 7]]
    path = workbook(tmp_path / "a.xlsx", notes=[["Read me"]], log=rows)
    assert_clean(read_data(path, observations=["T_in", "flow"]))
    path = workbook(path, one=rows, two=[*rows, [None, times[2], "?", 1]])
    with pytest.raises(FileError, match=r"'one', 'two' all have.*sheet"):
        read_data(path, observations=["T_in"])
    with pytest.raises(FileError, match="sheet 'two', row 9, column 'T_in'"):
        read_data(path, observations=["T_in"], sheet="two")


def test_formulas_with_no_result_warn(tmp_path):
    path = workbook(tmp_path / "a.xlsx", log=[["t", "y"], [0, 1], [1, "=B2+1"]])
    with pytest.warns(FileWarning, match="1 formula"):
        read_data(path, observations=["y"])


def test_a_workbooks_gaps_are_silent_but_its_errors_are_not(tmp_path):
    rows = [["t", "y"], [0, 1], [1, "#N/A"]]
    data = read_data(workbook(tmp_path / "a.xlsx", log=rows), observations=["y"])
    assert np.isnan(data.experiments[0].ys[1, 0]) and not data.warnings
    with pytest.warns(FileWarning, match="spreadsheet error"):
        read_data(workbook(tmp_path / "a.xlsx", log=[*rows, [2, "#DIV/0!"]]), observations=["y"])


def test_size_limits(read, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DATA_FILE_BYTES", 2000)
    with pytest.raises(FileError, match="larger than the limit"):
        read(CLEAN * 100)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 3000)
    with pytest.raises(FileError, match="unpacked"):
        read_data(tmp_path / "a.xlsx", observations=["y"])


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    st.lists(st.floats(allow_infinity=False), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (",", ",")]),
)
def test_every_digit_survives(tmp_path_factory, values, marks):
    values, path = [0.5, *values], tmp_path_factory.getbasetemp() / "digits.csv"
    pd.DataFrame({"y": values}).to_csv(path, index_label="t", sep=marks[0], decimal=marks[1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*looks like a code")
        (experiment,) = read_data(path, observations="y").experiments
    np.testing.assert_array_equal(experiment.ys[:, 0], values)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.lists(st.sampled_from([*',,\n\n"#;.-: 012', "NA", "2024-03-31", "1/2/24", "x"])))
def test_a_damaged_file_is_read_or_refused_clearly(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text("t,y\n" + "".join(pieces))
    try:
        with warnings.catch_warnings(action="ignore", category=FileWarning):
            (experiment,) = read_data(path, observations=["y"]).experiments
    except FileError as error:
        assert "damaged.csv" in str(error)
    else:
        assert np.isfinite(experiment.ts).all() and (np.diff(experiment.ts) >= 0).all()


@pytest.mark.parametrize(
    "name",
    ["alpha_pinene", "armadillo", "gas_oil", "lynx_hare", "methanol", "nile", "tclab_step_test"],
)
def test_public_data_open_unchanged(data_dir, name):
    path = f"{data_dir}/{name}.csv"
    with open(path) as file:
        names, *rows = (line.strip().split(",") for line in file if line[0] not in "#\n")
    (experiment,) = read_data(path, observations=names[1:]).experiments
    np.testing.assert_array_equal(np.c_[experiment.ts, experiment.ys], np.array(rows, dtype=float))


def test_a_missing_experiment_column_names_its_own_option():
    frame = pd.DataFrame({"t": [0], "y": [1], "Lot": ["A"]})
    with pytest.raises(FileError, match=r"no column 'Batch'.* set experiment = "):
        read_data(frame, observations=["y"], experiment="Batch")
