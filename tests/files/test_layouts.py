"""One record, as historians, loggers and laboratories export it."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxfilter.files import FileError, FileWarning, load_model, read_data
from jaxfilter.spec.messages import Message

pytestmark = pytest.mark.filterwarnings("error")

EXPORTS = Path(__file__).parent / "exports"
TANK = load_model(EXPORTS / "tank.toml")
NAN = np.nan
TS, HEATER = [0, 60, 120, 180, 240], [5, 5, 0, 0, 0]
PROBE, WALL = [20.1, 21.0, 21.7, 21.5, 21.2], [20.0, NAN, 20.4, NAN, 20.6]
CLEAN, LONG, OWN, QUALITY, TWO_ROWS = (
    (EXPORTS / f"{name}.csv").read_text()
    for name in ("clean", "long", "own_time_columns", "quality_column", "two_header_rows")
)
LOG, ASSAYS = ((EXPORTS / f"apart_{name}.csv").read_text() for name in ("log", "assays"))
BODY = CLEAN.partition("\n")[2]


@pytest.fixture
def read(tmp_path):
    def read(*contents, model=TANK, **options):
        paths = [tmp_path / f"{name}.csv" for name in "abc"[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content, "utf-8")
        return read_data(paths if len(paths) > 1 else paths[0], model, **options)

    return read


def assert_clean(data):
    (experiment,) = data.experiments
    np.testing.assert_array_equal(experiment.ts - experiment.ts[0], TS)
    np.testing.assert_array_equal(experiment.ys.T, [PROBE, WALL])
    np.testing.assert_array_equal(experiment.input_ts, experiment.ts)
    np.testing.assert_array_equal(experiment.us[:, 0], HEATER)


def swap(text, *pairs):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def stamp(t, pattern="%Y-%m-%d %H:%M:%S", start="2024-01-31 23:58"):
    return (pd.Timestamp(start) + pd.Timedelta(seconds=t)).strftime(pattern)


def long(header, row, good="Good", bad="Bad", by_time=False, **when):
    rows = [line.split(",") for line in LONG.splitlines()[1:]]
    rows.sort(key=lambda cells: by_time and int(cells[1]))
    lines = [
        row.format(tag=tag, t=stamp(int(t), **when), v=v, q=good if q == "Good" else bad)
        for tag, t, v, q in rows
    ]
    return "\n".join([header, *lines, ""])


def with_times(text, spell):
    head, *rows = text.splitlines()
    return "\n".join(
        [head, *(f"{spell(int(r.split(',')[0]))},{r.partition(',')[2]}" for r in rows), ""]
    )


def clock(t):
    return stamp(t, "%H:%M:%S")


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("clean", "as the time"),
        ("own_time_columns", "('wall time') as the time of 'wall'"),
        ("quality_column", "Left out 'wall' in rows 3, 5, where 'wall quality' is 'Bad'"),
        ("two_header_rows", "'probe PV' as 'probe', and not 'probe SP'"),
        ("long", "long table, with tags in 'Tag'"),
        ("time_in_second_row", "'Time' as the time"),
        ("status_words", "'I/O Timeout', 'Bad Input' as missing"),
        ("midnight", "month first"),
    ],
)
def test_an_export_reads_as_the_clean_file_and_says_how(name, note):
    data = read_data(EXPORTS / f"{name}.csv", TANK)
    assert_clean(data)
    assert note in " ".join(data.notes)


def test_files_that_each_hold_some_columns():
    paths = [EXPORTS / "apart_log.csv", EXPORTS / "apart_assays.csv"]
    for order in (paths, paths[::-1], [pd.read_csv(path) for path in paths]):
        assert_clean(data := read_data(order, TANK))
        assert any(note.startswith("Read 'wall' from") for note in data.notes)
    data = read_data(paths, TANK)
    assert (data.path, data.paths) == (paths[0], tuple(paths))


def test_a_code_for_missing_is_named_and_can_be_declared():
    with pytest.warns(FileWarning, match=r"row 3, column 'wall': '-9999'.*missing = \[-9999\]"):
        assert read_data(EXPORTS / "sentinel.csv", TANK).experiments[0].ys[1, 1] == -9999
    assert_clean(read_data(EXPORTS / "sentinel.csv", TANK, missing=[-9999]))


@pytest.mark.parametrize("code", ["-999", "-999.25", "9999", "-32768", "65535", "9.9E37", "-99.9"])
def test_other_codes_for_missing(read, code):
    with pytest.warns(FileWarning, match="looks like a code"):
        read(swap(CLEAN, ",\n", f",{code}\n"))


def test_a_code_among_like_values_is_a_value(read):
    assert not read("t,y\n0,998\n1,999\n2,1001\n", model=None, observations=["y"]).warnings


PLAIN = {
    "PI": long(
        "tag,time,value,status", "{tag},{t},{v},{q}", "0", "Bad Input", pattern="%d-%b-%y %H:%M:%S"
    ).replace(",0\n", ",\n"),
    "PI Web API": long(
        "Name,Timestamp,Value,Good,Questionable", "{tag},{t}Z,{v},{q},False", "True", "False"
    ),
    "PI, states as values": swap(
        long("Tag,Time,Value", "{tag},{t},{v}"),
        "59:00,0\n",
        "59:00,[-11059] No Good Data For Calculation\n",
    ),
    "PI DataLink": ",heater,,probe,,wall\n"
    + "".join(
        f"{stamp(t)},{u},{stamp(t)},{y}," + (f"{stamp(2 * t)},{WALL[2 * k]}\n" if k < 3 else ",\n")
        for k, (t, u, y) in enumerate(zip(TS, HEATER, PROBE, strict=True))
    ),
    "Wonderware": long(
        "DateTime,TagName,Value,vValue,Quality,QualityDetail",
        "{t},{tag},{v},{v},{q}",
        "0,192",
        "1,24",
        by_time=True,
    ),
    "IP.21": long(
        "NAME\tIP_TREND_TIME\tIP_TREND_VALUE\tIP_TREND_QSTATUS",
        "{tag}\t{t}.0\t{v}\t{q}",
        pattern="%d-%b-%y %H:%M:%S",
    ),
    "Ignition": swap(
        long(
            "tagpath,intvalue,floatvalue,dataintegrity,t_stamp",
            "[default]Tank/{tag},,{v},{q},{t}",
            "192",
            "0",
        ),
        ",,5,",
        ",5,,",
    ),
    "OPC UA": long(
        "Node,SourceTimestamp,Value,StatusCode", "{tag},{t},{v},{q}", "0x00000000", "0x80310000"
    ),
    "WinCC": swap(OWN, "wall time,wall", "wall Time,wall ValueY"),
    "LabVIEW": "LabVIEW Measurement\t\nDate\t2024/01/31\nTime\t08:00:00\n***End_of_Header***\t\n\n"
    "Samples\t5\t5\t3\nX_Dimension\tTime\tTime\tTime\nDelta_X\t60\t60\t120\n***End_of_Header***\t\t\n"
    + swap(
        OWN,
        "Time,heater,probe,wall time,wall",
        "X_Value,heater,probe,X_Value,wall,Comment",
        ",",
        "\t",
    ),
    "long, German": "Bericht\n"
    + swap(
        long(
            "Messstelle;Zeit;Wert;Status",
            "{tag};{t};{v};{q}",
            "gut",
            "NOK",
            pattern="%d/%m/%Y %H:%M",
        ),
        ".",
        ",",
    ),
    "long, date and time": long(
        "Date,Time,Tag,Value,Quality", "{t},{tag},{v},{q}", pattern="%m/%d/%Y,%H:%M:%S"
    ),
    "long, clock times": long("Time,Tag,Value,Quality", "{t},{tag},{v},{q}", pattern="%H:%M:%S"),
    "long, unknown tags": LONG + "pump,0,Running,Good\npump,never,<3,E7\n",
    "long, shuffled": "\n".join(
        LONG.splitlines()[k] for k in (0, 5, 2, 9, 3, 11, 7, 1, 4, 10, 8, 6)
    ),
    "long, uncertain": swap(LONG, "Bad", "Uncertain: last usable value", "Good", "Good (192)"),
    "same time name": swap(OWN, "wall time", "Time"),
    "numbered times": swap(OWN, "wall time", "Time.1"),
    "own times, with tabs": swap(OWN, ",", "\t"),
    "time in front": swap(OWN, "wall time", "timestamp_wall"),
    "own time in minutes": swap(
        OWN, "Time", "Time (s)", "wall time", "wall time (min)", ",120,", ",2,", ",240,", ",4,"
    ),
    "time after value": "heater,Time,probe,Time,wall,Time\n"
    "5,0,20.1,0,20.0,0\n0,120,21.0,60,20.4,120\n"
    ",,21.7,120,20.6,240\n,,21.5,180,,\n,,21.2,240,,\n",
    "names over time and value": "heater,,probe,,wall,\nTime,Value,Time,Value,Time,Value\n"
    "0,5,0,20.1,0,20.0\n120,0,60,21.0,120,20.4\n,,120,21.7,240,20.6\n,,180,21.5,,\n,,240,21.2,,\n",
    "value and quality below": swap(
        QUALITY, "wall,wall quality", "wall,\n,Value,Value,Value,Quality"
    ),
    "names repeated above": swap(TWO_ROWS, "probe,,", "probe,probe,"),
    "names below": swap(
        TWO_ROWS,
        "Time,heater,probe,,wall\n,OP,SP,PV,PV",
        ",OP,SP,PV,PV\nTime,heater,probe,probe,wall",
    ),
    "names below tags": "Time,HC1,TI1,TI2\n,heater,probe,wall\ns,kW,degC,degC\n" + BODY,
    "names in two rows": "Time,heater,temperature,\n,,probe,wall\n" + BODY,
    "time in third row": "Tag,heater,probe,wall\nUnit,kW,degC,degC\nTimestamp,,,\n" + BODY,
    "a quality by another name": swap(QUALITY, "wall quality", "wall_state"),
    "the sensor in brackets": swap(QUALITY, "wall quality", "Quality (wall)"),
    "long, a quality by another name": swap(LONG, "Quality", "Health"),
    "clock times, AM and PM": with_times(CLEAN, lambda t: stamp(t, "%I:%M:%S %p")),
    "a date and a time for each": "Date,Time,heater,probe,wall date,wall time,wall\n"
    + "".join(
        f"{stamp(t, '%F,%R')},{u},{y},"
        + (f"{stamp(2 * t, '%F,%R')},{WALL[2 * k]}\n" if k < 3 else ",,\n")
        for k, (t, u, y) in enumerate(zip(TS, HEATER, PROBE, strict=True))
    ),
    "OPC qualities": swap(QUALITY, "Good", "192", "Bad", "0", "wall quality", "wall.Q"),
    "flags only where bad": swap(QUALITY, "Good", "", "wall quality", "QC_wall"),
    "valid": swap(QUALITY, "Good", "1", "Bad", "0", "wall quality", "wall valid"),
    "quality after each": "Time,heater,probe,Status,wall,Status\n"
    + "".join(
        f"{t},{u},{y},OK,{'0,Comm Fail' if np.isnan(w) else f'{w},OK'}\n"
        for t, u, y, w in zip(TS, HEATER, PROBE, WALL, strict=True)
    ),
    "other status words": swap(CLEAN, "21.0,\n", "21.0,Scan Off\n", "21.5,\n", "21.5,???\n"),
    "clock times": with_times(CLEAN, clock),
    "clock times, newest first": "Time,heater,probe,wall\n"
    + "\n".join(with_times(CLEAN, clock).splitlines()[:0:-1]),
    "ISO 24:00": swap(with_times(CLEAN, stamp), "2024-02-01 00:00:00", "2024-01-31T24:00:00"),
    "date and time": "Date," + with_times(CLEAN, lambda t: stamp(t, "%d.%m.%Y,%H:%M")),
}


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_layout_is_read_unasked(read, name):
    assert_clean(read(PLAIN[name]))


def extra(name, *cells):
    """The clean file with one more column, after the time."""
    rows = zip(CLEAN.splitlines(), (name, *cells), strict=True)
    return "".join(row.replace(",", f",{cell},", 1) + "\n" for row, cell in rows)


@pytest.mark.parametrize(
    "content",
    [
        extra("heater status", "ON", "ON", "OFF", "OFF", "OFF"),
        extra("Status", "Heating", "Heating", "Cooling", "Cooling", "Idle"),
        extra("quality", 0.91, 0.92, 0.95, 0.97, 0.99),
        extra("Q_wall", 0, 192, 192, 0, 0),
        extra("T_wall_outer", 1, 2, 3, 4, 5),
        extra("T.", 1, 2, 3, 4, 5),
        extra("wall time", *"ABCDE"),
        extra("T1", 1, 2, 3, 4, 5),
        extra("residence time", 5, 4, 5, 6, 5),
        extra("elapsed time", 0, 1, 2, 3, 4),
        extra("AMT", 0, 0, ".", 0, 0),
        extra("MDV", 0, 0, 0, 0, 0),
        extra("Name", "Ann", "Ann", "wall", "Bo", "Bo"),
    ],
    ids=lambda content: content.split(",")[1],
)
def test_columns_that_only_resemble_a_layout_change_nothing(read, content):
    assert_clean(read(content))


def beside(name, *cells):
    """The clean file with one more column, at the end."""
    rows = zip(CLEAN.splitlines(), (name, *cells), strict=True)
    return "".join(f"{row},{cell}\n" for row, cell in rows)


DOUBTFUL = [
    (extra("wall quality", 97, 95, 99, 98, 91), "good_quality"),
    (extra("wall quality", 188, 190, 192, 195, 191), "good_quality"),
    (extra("wall quality", *"ABACB"), "good_quality"),
    (extra("wall quality", 0, 0, 0, 0, 0), "good_quality"),
    (extra("wall status", "OK", "OK", "Shutdown", "OK", "OK"), "good_quality"),
    (extra("Quality", "<5", "5-10", ">10", "<5", "<5"), "ignore_columns"),
    (extra("Good", 1, 1, 0, 1, 1), "quality"),
    (extra("heater quality", "Good", "Bad", "Good", "Good", "Good"), "blank_inputs"),
    (extra("Amt ($)", 3, 0, 4, 0, 0), "ignore_columns"),
    (extra("censored", 0, 0, 0, 0, 1), "ignore_columns"),
    (extra("heater time", 0, 60, 120, 120, 120), "sensor_times"),
    (extra("wall time", 3, 9, 4, 8, 5), "sensor_times"),
    (extra("wall time", *map(stamp, TS)), "sensor_times"),
    (extra("probe date", *["2023-05-01"] * 5), "sensor_times"),
    (beside("wall time", 1, 9, 17, 30, 41), "sensor_times"),
]


@pytest.mark.parametrize(("content", "option"), DOUBTFUL, ids=range(len(DOUBTFUL)))
def test_a_doubtful_column_leaves_a_wide_table_as_it_is(read, content, option):
    with pytest.warns(FileWarning, match=f"{option} = "):
        assert_clean(read(content))


def test_a_full_time_column_serves_the_sensor_that_it_stands_before(read):
    content = "Time,heater,probe,wall time,wall\n0,5,1,30,3\n60,5,2,90,4\n"
    np.testing.assert_array_equal(read(content).experiments[0].ys[:, 1], [NAN, 3, NAN, 4])


def test_a_sensors_own_times_may_have_any_type_or_format(read):
    frame = pd.read_csv(EXPORTS / "own_time_columns.csv")
    for name in ("Time", "wall time"):
        frame[name] = pd.to_timedelta(frame[name], unit="s")
    assert_clean(read_data(frame, TANK))
    for name in ("Time", "wall time"):
        frame[name] = (pd.Timestamp("2024-01-31") + frame[name]).dt.strftime("%Y%m%dT%H%M")
    assert_clean(read(frame.to_csv(index=False), date_format="%Y%m%dT%H%M"))


def test_clocks_that_part_late_in_a_file_are_kept_apart(read):
    rows = "".join(f"{t},5,1,{t + (t > 1500)},2\n" for t in range(1600))
    (experiment,) = read("Time,heater,probe,wall time,wall\n" + rows).experiments
    assert np.flatnonzero(np.isnan(experiment.ys[:, 1])).tolist() == [1501]


def test_a_constant_quality_is_judged_with_those_of_the_other_tags(read):
    options = {"model": None, "observations": ["y"]}
    head = "Tag,Time,Value,Quality\ny,0,7,0\ny,1,8,0\n"
    with pytest.warns(FileWarning, match="no values in 'y'"):
        read(head + "other,0,1,192\n", **options)
    with pytest.raises(FileError, match="good_quality"):
        read(head + "other,0,1,1\n", **options)
    with pytest.warns(FileWarning, match="'0' throughout.*good_quality"):
        read(head, **options)
    assert read(head, good_quality=[0], **options).experiments[0].ys.tolist() == [[7], [8]]


def test_an_early_input_moves_the_prior_and_says_so(read):
    early = swap(LONG, "heater,0,", "heater,-900,")
    with pytest.warns(FileWarning, match="'-900'.*prior sits there.*begin at 0.*start = "):
        assert read(early).experiments[0].ts[0] == -900
    assert read(early, start=0).experiments[0].ts.tolist() == TS
    notes = " ".join(read(swap(LONG, "heater,0,", "heater,-9,")).notes)
    assert "prior sits there" in notes and "1 row(s) hold only inputs" in notes


def test_an_input_log_that_stops_early_warns(read):
    with pytest.warns(FileWarning, match="row 5.*kept to the end"):
        read("Time,heater\n0,5\n1,4\n2,5\n3,6\n", swap(CLEAN, "heater", "x"))


def test_files_that_name_different_zones_or_units_warn(read):
    log = swap(with_times(LOG, stamp), "Time", "Time (UTC)")
    assays = with_times(ASSAYS, lambda t: stamp(t + 3600))
    with pytest.warns(FileWarning) as caught:
        read(log, assays, zone="Europe/Berlin")
    assert "same zone" in str(caught[0].message)
    assert_clean(read(log, assays, zone="Europe/Berlin", per_file={"a.csv": {"zone": "UTC"}}))
    with pytest.warns(FileWarning, match="'wall' in 'C', 'F'"):
        read(swap(CLEAN, "wall", "wall (C)"), "Time,wall (F)\n300,70\n")


def test_the_time_column_may_also_be_an_input(read):
    (experiment,) = read(CLEAN, inputs=["Time"], time_column="Time").experiments
    assert experiment.us[:, 0].tolist() == TS


def test_a_day_of_elapsed_times_may_be_newest_first(read):
    data = read("t,y\n24:00:00,3\n8:00:00,2\n0:00:00,1\n", model=None, observations=["y"])
    assert data.experiments[0].ts.tolist() == [0, 28800, 86400]


TWICE = LONG + "wall,240,99,Good\n"
SETTLED = {
    "codes": ([swap(QUALITY, "Good", "0", "Bad", "1")], "'0', '1'", {"good_quality": [0]}),
    "words": ([swap(LONG, "Good", "A", "Bad", "R")], "not known", {"good_quality": ["a"]}),
    "whose quality": (
        [swap(QUALITY, "wall quality", "Quality")],
        "for which columns",
        {"quality": {"wall": "Quality"}},
    ),
    "whose time": (
        [swap(OWN, "wall time", "sampled")],
        "may hold the times of 'wall'",
        {"sensor_times": {"wall": "sampled"}},
    ),
    "t_wall": (
        [swap(OWN, "wall time", "t_wall")],
        "may hold the times",
        {"sensor_times": {"wall": "t_wall"}},
    ),
    "unnamed time": ([swap(OWN, "wall time", "")], "column 4", {"sensor_times": {"wall": 4}}),
    "which value": ([swap(LONG, "Value", "Avg")], "holds the values", {"value_column": "Avg"}),
    "which tag": (
        [swap(LONG, "Tag", "Punkt", "Value", "Messwert")],
        "long table",
        {"tag_column": "Punkt", "value_column": "Messwert"},
    ),
    "two values": ([TWICE], "row 13.*another value", {"duplicates": "first"}),
    "two files": (
        [CLEAN, swap(ASSAYS, "20.4", "20.5")],
        "both have 'wall'",
        {"per_file": {"b.csv": {"missing": [20.5]}}},
    ),
    "units": (
        [swap(LOG, "Time", "Time (s)"), swap(ASSAYS, "Time", "Time [min]", "120", "2", "240", "4")],
        "different units",
        {"per_file": {"b.csv": {"time_scale": 1 / 60}}},
    ),
    "zones": (
        [with_times(LOG, stamp), with_times(ASSAYS, lambda t: stamp(t - 3600) + "Z")],
        "no time zone",
        {"zone": "Europe/Berlin"},
    ),
    "a state": (
        [extra("wall status", "OK", "Error", "Drift", "OK", "OK")],
        "not known",
        {"ignore_columns": ["wall status"]},
    ),
}


@pytest.mark.parametrize("name", SETTLED)
def test_an_ambiguous_layout_names_the_option_that_settles_it(read, name):
    contents, cause, options = SETTLED[name]
    with pytest.raises(
        (FileError, FileWarning), match=f"{cause}.*{next(iter(options))} = "
    ) as caught:
        read(*contents)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)).args[0], Message)
    assert_clean(read(*contents, **options))


def test_the_new_options_are_keys_of_a_model_file(read, tmp_path):
    keys = '[data]\ngood_quality = [0]\n[data.per_file."b*"]\nskip_rows = [2]\n'
    (tmp_path / "tank.toml").write_text(TANK.text + keys)
    assays = "Time,wall,wall quality\n7,7,0\n0,20.0,0\n60,0,1\n120,20.4,0\n240,20.6,0\n"
    assert_clean(read(LOG, assays, model=load_model(tmp_path / "tank.toml")))


def test_an_input_under_a_shared_name_is_chosen_by_the_user(read):
    content = swap(TWO_ROWS, "heater,probe,,wall\n,OP,SP,PV", "heater,,probe,wall\n,OP,PV,PV")
    with pytest.warns(FileWarning, match='column = "heater OP" or "heater PV"'):
        assert_clean(read(content))
    assert_clean(read(content, inputs=["heater OP"]))
    set_point = read(TWO_ROWS, observations=["probe SP", "wall"]).experiments[0].ys[:, 0]
    assert set_point.tolist() == [25, 25, 20, 20, 20]


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ([swap(LONG, "wall", "walls")], {}, "no tag or column 'wall'.*Did you mean 'walls'"),
        ([swap(LONG, "probe,60", ",60")], {}, "row 5.*without a tag"),
        ([swap(LONG, "wall,0", "A/wall,0", "\nwall", "\nB/wall")], {}, "'A/wall' or 'B/wall'"),
        ([swap(LONG, "Quality", "Unit", "Good", "K", "Bad", "°C")], {}, "another unit than 'K'"),
        ([swap(LONG, "heater,0,", "heater,30,")], {}, "row 2.*first value.*first = "),
        ([swap(LONG, "120,0,Good", "120,0,Bad")], {}, "row 3.*bad quality.*blank_inputs"),
        ([swap(CLEAN, "60,5", "60,Shutdown")], {}, "row 3.*'Shutdown'.*blank_inputs"),
        ([LOG, with_times(ASSAYS, stamp)], {}, "is a date, but.*holds numbers"),
        ([LOG, "Time,other\n0,1\n"], {}, r"b\.csv.*no column"),
        ([LOG, "Time,heater\n300,1\n"], {}, "None of.*'wall'"),
        ([LOG, "wall\n1\n"], {}, "no time column"),
        ([LOG, ASSAYS], {"skip_rows": [2]}, "per_file"),
        ([LOG, ASSAYS], {"per_file": {"b.csv": {"first": 0}}}, "applies to all"),
        ([CLEAN], {"quality": {"wal": "Time"}}, "Did you mean 'wall'"),
        ([CLEAN], {"sensor_times": {"wall": "when"}}, "no column 'when'"),
        (
            ["Date," + with_times(CLEAN, lambda t: stamp(t, "%F,%T"))],
            {"time_column": "Time"},
            "needs its date",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_names_the_cause(read, contents, options, message):
    with pytest.raises(FileError, match=message):
        read(*contents, **options)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ([LONG + "wall,240,20.6,Good\n"], "row 13.*counts once"),
        ([swap(LONG, "Quality", "Quality,Site", "Good", "Good,A", "Bad", "Bad,B")], "one record"),
        ([swap(LONG, "Quality", "Quality,Tank", "Good", "Good,1", "Bad", "Bad,2")], "one record"),
        ([swap(LONG, "Quality", "Quality,Millitm", "Good", "Good,1", "Bad", "Bad,1")], "not added"),
        ([swap(beside("", 1, 2, 3, 4, 5), "wall,\n", "wall,\ns,kW,C,C,F\n")], "first was read"),
        ([swap(CLEAN, "wall\n", "wall\n,OP,SP,PV\n")], "marked as a set point"),
        ([LONG + "Wall,300,1,Good\n"], "nearly like 'wall'"),
        ([swap(CLEAN, "21.0,\n", "21.0,Over Range\n")], "leave the range"),
        ([extra("lab time", 0, 70, 130, 170, 250)], "may hold the times"),
        ([extra("wall flag", "", "X", "", "X", "")], "not known"),
        ([extra("Status", "OK", "Error", "OK", "OK", "OK")], "not clear for which"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubt_about_the_layout_warns(read, contents, message):
    with pytest.warns(FileWarning, match=message):
        assert_clean(read(*contents))


def test_numbered_times_follow_the_one_that_is_named(read):
    content = swap(OWN, "Time", "t1", "wall time", "t2")
    with pytest.raises(FileError, match="is the time"):
        read(content)
    assert_clean(read(content, time_column="t1"))


def test_a_single_sample_beside_another_time_warns(read):
    with pytest.warns(FileWarning, match="may hold the times of 'wall'"):
        read("Time,heater,probe,sampled,wall\n0,5,1,90,3\n60,5,2,,\n")


def test_tags_are_not_pooled_silently(read):
    with pytest.warns(FileWarning, match="'a', 'b' in the column 'Tag' were read as one"):
        read("Tag,Time,Value\na,0,1\nb,1,2\n", model=None, observations=["Value"])


def test_files_whose_times_never_meet_warn(read):
    with pytest.warns(
        FileWarning, match="begins 'wall' after|kept to the end|prior sits"
    ) as caught:
        read(LOG, with_times(ASSAYS, lambda t: t + 3600))
    assert "begins 'wall' after" in str(caught[0].message)


def test_one_file_may_continue_another(read):
    head, *rows = CLEAN.splitlines(keepends=True)
    data = read(head + "".join(rows[2:]), head + "".join(rows[:3]))
    assert_clean(data)
    assert any("joined as one record" in note for note in data.notes)


def test_a_file_of_clock_times_may_begin_after_midnight(read):
    (experiment,) = read(with_times(LOG, clock), "Time,wall\n00:01:00,7\n").experiments
    np.testing.assert_array_equal(experiment.ys[:, 1], [NAN, NAN, NAN, 7, NAN])


def test_duplicates(read):
    for rule, expected in [("keep", [20.6, 99]), ("last", [99])]:
        (experiment,) = read(TWICE, duplicates=rule).experiments
        assert experiment.ys[4:, 1].tolist() == expected
        assert np.isfinite(experiment.ys[:, 0]).sum() == 5


def test_inputs_follow_their_holds_between_their_own_times(read):
    inputs, samples = "t,a,b\n-9,7,7\n0,0,0\n4,8,8\n4,2,2\n6,4,4\n", "t,y\n1,1\n4,2\n5,3\n"
    holds = {"a": "zero", "b": "linear"}
    with pytest.warns(FileWarning, match="repeats a time"):
        (e,) = read(
            inputs, samples, model=None, observations=["y"], inputs=holds, start=0.5
        ).experiments
    assert (e.ts.tolist(), e.input_ts.tolist()) == ([1, 4, 4, 5, 6], [0, 1, 4, 4, 5, 6])
    assert e.us.T.tolist() == [[0, 0, 8, 2, 2, 4], [0, 2, 8, 2, 3, 4]]
    with pytest.warns(FileWarning, match="kept to the end"):
        read("t,b\n0,0\n2,1\n", samples, model=None, observations=["y"], inputs={"b": "linear"})


def test_experiments_in_a_long_table(read):
    head, *rows = LONG.splitlines()
    lines = [f"Batch,{head}", *(f"B,{r}" for r in rows), *(f"A,{r}" for r in rows[:7])]
    with pytest.raises(FileError, match="experiment = "):
        read("\n".join(lines))
    data = read("\n".join(lines), experiment="Batch")
    assert [e.label for e in data.experiments] == ["B", "A"]
    np.testing.assert_array_equal(data["B"].ys.T, [PROBE, WALL])
    np.testing.assert_array_equal(data["A"].ys.T, [PROBE, [NAN] * 5])


def test_censored_samples_that_are_declared_missing_warn(read):
    with pytest.warns(FileWarning, match="biases"):
        assert_clean(read(swap(CLEAN, ",\n", ",<0.05\n"), missing=["<0.05"]))


def test_layouts_in_frames():
    for name, header in [
        ("long", 0),
        ("own_time_columns", 0),
        ("quality_column", 0),
        ("time_in_second_row", [0, 1]),
    ]:
        assert_clean(read_data(pd.read_csv(EXPORTS / f"{name}.csv", header=header), TANK))
    frame = pd.read_csv(EXPORTS / "long.csv").astype({"Tag": "category"})
    frame["Time"] = pd.to_datetime(frame["Time"], unit="s", utc=True).dt.tz_convert("Asia/Tokyo")
    assert_clean(data := read_data(frame.set_index(["Tag", "Time"]), TANK))
    assert str(data.clock.times[0]) == "1970-01-01 09:00:00+09:00"


@pytest.mark.parametrize(
    "sheets",
    [[LOG, ASSAYS], [LONG], [TWO_ROWS], [LONG, CLEAN], [swap(CLEAN, "wall", "wall value"), CLEAN]],
    ids=range(5),
)
def test_layouts_in_workbooks(tmp_path, sheets):
    book = openpyxl.Workbook()
    for content in sheets:
        sheet = book.create_sheet()
        for line in content.splitlines():
            sheet.append([float(c) if c[:1].isdigit() else c or None for c in line.split(",")])
    book.save(tmp_path / "a.xlsx")
    assert_clean(read_data(tmp_path / "a.xlsx", TANK))


def random_file(rng, series, spell):
    """Some of the series, in one layout. Rejected samples are added among the true ones."""
    good, bad = [("Good", "Bad"), ("192", "0"), ("OK", "Comm Fail")][rng.integers(3)]
    layout, has_quality = rng.choice(["wide", "rows", "own", "long"]), rng.random() < 0.5
    cells = {}
    for name, samples in series.items():
        cells[name] = {t: [repr(v), good][: 1 + has_quality] for t, v in samples.items()}
        if name != "heater":
            cells[name][90] = ["0.5", bad] if has_quality else [rng.choice(["No Data", "", "NA"])]
    if layout == "long":
        rows = [[n, spell(t), *c] for n in cells for t, c in cells[n].items()]
        rows += [["pump", spell(0), "On", good][: len(rows[0])]]
        rows = [
            ["Tag", "Time", "Value", "Quality"][: len(rows[0])],
            *rng.permutation(rows).tolist(),
        ]
        return np.array(rows)[:, rng.permutation(len(rows[0]))].tolist()
    roles, columns = ["Value", "Quality"][: 1 + has_quality], []
    shared = sorted(set().union(*cells.values()))
    for k, name in enumerate(cells):
        times = sorted(cells[name]) if layout == "own" else shared
        top = [[name if j == 0 else "", role] for j, role in enumerate(roles)]
        if layout != "rows":
            top = [[name], [f"{name} quality"]]
        if layout == "own" or k == 0:
            label = rng.choice(["Time", f"{name} time"]) if layout == "own" else "Time"
            columns.append(["", label][layout != "rows" :] + [spell(t) for t in times])
        for j in range(len(roles)):
            columns.append(top[j] + [cells[name].get(t, ["", ""])[j] for t in times])
    return [[c[i] if i < len(c) else "" for c in columns] for i in range(max(map(len, columns)))]


@pytest.mark.parametrize("seed", range(4))
def test_one_record_in_random_layouts_reads_back_the_same(read, seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        series = {
            name: {
                t: round(rng.uniform(10, 90), 2)
                for t in [0, *rng.choice(10, 4, False) * 20 + 20, 240]
            }
            for name in rng.permutation(["heater", "probe", "wall"]).tolist()
        }
        pattern = rng.choice(["", "%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M:%S", "%d-%b-%y %I:%M:%S %p"])
        cut, contents = rng.integers(1, 4), []
        for names in filter(None, (list(series)[:cut], list(series)[cut:])):
            part = {name: series[name] for name in names}
            rows = random_file(rng, part, lambda t, p=pattern: stamp(int(t), p) if p else str(t))
            separator, mark = [(",", "."), (";", ","), ("\t", ".")][rng.integers(3)]
            contents.append("\n".join(separator.join(r).replace(".", mark) for r in rows))
        (experiment,) = read(*contents, blank_inputs="hold").experiments
        ts = sorted({90}.union(*series.values()))
        ys = [[series[name].get(t, NAN) for name in ("probe", "wall")] for t in ts]
        us = [series["heater"][max(s for s in series["heater"] if s <= t)] for t in ts]
        assert experiment.ts.tolist() == ts, contents
        np.testing.assert_array_equal(experiment.ys, ys, str(contents))
        assert experiment.us[:, 0].tolist() == us, contents


def test_a_damaged_export_is_read_or_refused_clearly(read):
    rng, contents = np.random.default_rng(0), [LONG, OWN, QUALITY, TWO_ROWS, *PLAIN.values()]
    words = ["", "", "Time", "wall", "Quality", "Value", "Tag", "Bad", "0", "1:00", "\n", ","]
    for _ in range(200):
        rows = [line.split(",") for line in contents[rng.integers(len(contents))].splitlines()]
        rows = rows[: rng.integers(1, 25)]
        for _ in range(rng.integers(1, 4)):
            row = rows[rng.integers(len(rows) if rng.random() < 0.5 else 1)]
            row[rng.integers(len(row))] = rng.choice(words)
        try:
            with warnings.catch_warnings(action="ignore", category=FileWarning):
                (experiment,) = read("\n".join(map(",".join, rows))).experiments
        except FileError as error:
            assert "a.csv" in str(error)
        else:
            assert (np.diff(experiment.ts) >= 0).all() and np.isfinite(experiment.us).all()
