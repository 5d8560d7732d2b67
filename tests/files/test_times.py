import numpy as np
import pandas as pd
import pytest

from jaxfilter.files import FileError, FileWarning, read_data

pytestmark = pytest.mark.filterwarnings("error")
BERLIN = {"zone": "Europe/Berlin"}


@pytest.fixture
def read(tmp_path):
    def read(times, header="Time", **options):
        path = tmp_path / "data.csv"
        path.write_text(f"{header};y\n" + "".join(f"{t};{i}\n" for i, t in enumerate(times)))
        return read_data(path, observations=["y"], time_scale=3600, **options).experiments[0]

    return read


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (["2024-01-31", "2024-02-01T13:30:00.0"], {}),
        (["2024-01-31 00:00Z", "2024-02-01 19:00+05:30"], {}),
        (["2024-01-31 00:00:00 UTC", "2024-02-01 08:30:00 -0500"], {}),
        (["31/01/2024", "01/02/2024 13:30"], {}),
        (["1/31/2024 12:00 AM", "2/1/2024 1:30:00 pm"], {}),
        (["31.01.2024 00:00", "01.02.2024 13:30:00,000"], {}),
        (["2024/01/31 0:00", "2024/2/1 13:30"], {}),
        (["31-Jan-2024", "February 1, 2024 13:30"], {}),
        (["31-Jan-24 00:00:00", "01-Feb-24 13:30:00"], {}),
        (["31.01.24 00:00", "01.02.24 13:30"], {"day_first": True}),
        (["24|031|0000", "24|032|1330"], {"date_format": "%y|%j|%H%M"}),
        (["202401310000", "202402011330"], {"date_format": "%Y%m%d%H%M"}),
        (["45322", "45323,5625"], {"date_format": "excel"}),
        (["1706659200", "1706794200"], {"date_format": "unix"}),
        (["1706659200000", "1706794200000"], {"date_format": "unix_ms"}),
        (["31.01.2024;00:00", "01.02.2024;13:30"], {"header": "D;T", "time_column": ["D", "T"]}),
    ],
    ids=str,
)
def test_spellings_of_the_same_two_instants(read, times, options):
    experiment = read(times, **options)
    assert experiment.ts.tolist() == [0, 37.5]
    assert experiment.times[1].tz_localize(None) == pd.Timestamp("2024-02-01 13:30")


def test_durations(read):
    assert read(["0:30:00", "37:30:00"], start="00:00:00").ts.tolist() == [0.5, 37.5]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["01/01/2024", "01/02/2024"], {}, "row 3, column 'Time'.*day_first"),
        (["13/01/2024", "01/14/2024"], {}, "row 3.*month first, but row 2"),
        (["13/01/2024"], {"day_first": False}, "row 2.*day_first = false"),
        (
            ["0:00:00", "1:00:00", "15:00:00", "0:00:00", "14:00:00", "3:00:00"],
            {},
            "row 4.*midnight",
        ),
        (["24/01/31"], {}, "two-digit year"),
        (["2024-02-28", "2024-02-30"], {}, "row 3.*not a time"),
        (["2024-02-28", "now", "2024-03-01"], {}, "row 3.*not a time"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], {}, "row 3.*no time zone"),
        (["2024-01-01 00:00 CST"], {}, "row 2.*date_format"),
        (["20240131", "20240201"], {}, 'date_format = "%Y%m%d"'),
        (["45322", "45323"], {"header": "Date"}, 'date_format = "excel"'),
        (["2024-03-31 02:30"], BERLIN, "row 2.*never happened"),
        (["2024-10-27 01:30", "2024-10-27 02:30"], BERLIN, "row 3.*repeated_hour"),
        (["2024-01-01"], {"start": "01/02/2023"}, "start = .*Expected a date like"),
        (["1", "2"], {"last": "2024-01-01"}, "last = .*holds numbers"),
        (["1", "2"], {"first": 3}, "leave no rows"),
    ],
    ids=str,
)
def test_doubtful_times_are_refused(read, times, options, message):
    with pytest.raises(FileError, match=message):
        read(times, **options)


def test_options_settle_them(read):
    days = ["01/01/2024", "01/02/2024"]
    assert read(days, day_first=True).ts[1] == 31 * 24
    assert read(days, day_first=False).ts[1] == 24
    night = ["2024-10-27 01:30", "2024-10-27 02:30"]
    assert read(night, repeated_hour="first", **BERLIN).ts[1] == 1
    assert read(night, repeated_hour="second", **BERLIN).ts[1] == 2


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("direction", [1, -1])
def test_clocks_going_back(read, minutes, direction):
    true = pd.date_range("2024-10-27", "2024-10-27 06:00", freq=f"{minutes}min", tz="Europe/Berlin")
    wall = true.strftime("%Y-%m-%d %H:%M")[::direction]
    with pytest.raises(FileError, match=r"repeats an hour.*zone"):
        read(wall)
    experiment = read(wall, **BERLIN)
    assert (experiment.times == true).all()
    assert experiment.ys[::direction, 0].tolist() == list(range(len(true)))


def test_clocks_going_forward(read):
    wall = [f"2024-03-31 0{hour}:00" for hour in (0, 1, 3, 4)]
    with pytest.warns(FileWarning, match=r"row 4.*zone"):
        read(wall)
    assert read(wall, **BERLIN).ts.tolist() == [0, 1, 2, 3]
    assert read(wall, zone="UTC").ts.tolist() == [0, 1, 3, 4]


def test_the_clock_converts_new_times_both_ways(read):
    experiment = read(["2024-03-30 12:00"], start="2024-03-30 06:00", **BERLIN)
    assert (experiment.t0, experiment.ts[0]) == (0, 6)
    assert [str(time) for time in experiment.clock.to_user([6, 30])] == [
        "2024-03-30 12:00:00+01:00",
        "2024-03-31 13:00:00+02:00",
    ]
    assert experiment.clock.to_model(["2024-03-31 13:00", "2024-03-30T11:00Z"]).tolist() == [30, 6]


def test_numbers_come_back_as_written(read):
    written = np.cumsum(np.random.default_rng(0).random(50))
    experiment = read(written)
    back = experiment.clock.to_user([*experiment.ts, 57 / 3600])
    assert back.tolist() == [*written, 57]
