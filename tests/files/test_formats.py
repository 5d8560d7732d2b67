"""Compressed files, archives, Parquet, MATLAB and standard input."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from jaxfilter.files import FileError, limits, load_model, read_data

pytestmark = pytest.mark.filterwarnings("error")

EXPORTS = Path(__file__).parent / "exports"
TANK = load_model(EXPORTS / "tank.toml")
CLEAN, LONG, LOG, ASSAYS = (
    (EXPORTS / f"{name}.csv").read_bytes()
    for name in ("clean", "long", "apart_log", "apart_assays")
)
FRAME = pd.read_csv(EXPORTS / "clean.csv")
VECTORS = {name: column.to_numpy() for name, column in FRAME.items()}
WITHOUT_WALL = {name: VECTORS[name] for name in ("Time", "heater", "probe")}
WALL_TIMES, WALL = [0.0, 120, 240], [20.0, 20.4, 20.6]


@pytest.fixture
def read(tmp_path):
    def read(raw, **options):
        (tmp_path / "data").write_bytes(raw)
        return read_data(tmp_path / "data", TANK, **options)

    return read


def assert_clean(data):
    (experiment,) = data.experiments
    np.testing.assert_array_equal(np.c_[experiment.ts, experiment.us, experiment.ys], FRAME)


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, raw in members.items():
            archive.writestr(name, raw)
    return buffer.getvalue()


def matlab(variables):
    savemat(buffer := io.BytesIO(), variables, do_compression=True)
    return buffer.getvalue()


def matlab_7_3(variables):
    h5py = pytest.importorskip("h5py")
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as file:
        for name, values in variables.items():
            array = file.create_dataset(name, data=np.array([values], float), compression="gzip")
            array.attrs["MATLAB_class"] = np.bytes_("double")
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + buffer.getvalue()[128:]


def parquet(frame):
    pytest.importorskip("pyarrow")
    return frame.to_parquet()


def workbook(frame):
    frame.to_excel(buffer := io.BytesIO(), index=False)
    return buffer.getvalue()


STAMPED = FRAME.assign(Time=pd.to_datetime(FRAME["Time"], unit="s", utc=True))
SAME = {
    "gzip": lambda: gzip.compress(CLEAN),
    "bzip2": lambda: bz2.compress(LONG),
    "xz": lambda: lzma.compress(CLEAN.decode().encode("utf-16")),
    "zip": lambda: zipped({"x/a.csv": CLEAN, "__MACOSX/x/._a.csv": b"\0", "README.txt": b"Tank 3"}),
    "zip of two": lambda: zipped({"log.csv": LOG, "assays.csv.gz": gzip.compress(ASSAYS)}),
    "zip of a workbook": lambda: zipped({"a.xlsx": workbook(FRAME)}),
    "Parquet": lambda: parquet(FRAME),
    "Parquet with an index": lambda: parquet(STAMPED.set_index("Time").rename_axis(None)),
    "Parquet, long": lambda: parquet(pd.read_csv(EXPORTS / "long.csv")),
    "MATLAB": lambda: matlab(VECTORS | {"gain": 2.0, "note": "Tank 3", "K": np.eye(2)}),
    "MATLAB struct": lambda: gzip.compress(matlab({"log": VECTORS})),
    "MATLAB, two clocks": lambda: matlab(WITHOUT_WALL | {"t_wall": WALL_TIMES, "wall": WALL}),
    "MATLAB, a struct for a sensor": lambda: matlab(
        WITHOUT_WALL | {"wall": {"time": WALL_TIMES, "data": WALL}}
    ),
    "MATLAB 7.3": lambda: matlab_7_3({f"log/{name}": values for name, values in VECTORS.items()}),
}


@pytest.mark.parametrize("name", SAME)
def test_a_format_is_known_by_its_content(read, name):
    assert_clean(read(SAME[name]()))


def test_matlabs_dates_and_matrices(read):
    days = 739282 + VECTORS["Time"] / 86400
    raw = matlab({"t": days, "heater": VECTORS["heater"], "y": FRAME[["probe", "wall"]].to_numpy()})
    assert_clean(data := read(raw, observations=["y_1", "y_2"], date_format="matlab"))
    assert data.clock.origin == pd.Timestamp("2024-01-31")


@pytest.mark.parametrize(
    ("raw", "member"),
    [
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "b.csv"),
        (matlab({"a": VECTORS, "b": VECTORS}), "b"),
    ],
    ids=["zip", "MATLAB"],
)
def test_rival_members_are_chosen_by_the_user(read, raw, member):
    with pytest.raises(FileError, match=r"all have.*member = "):
        read(raw)
    assert_clean(read(raw, member=member))
    with pytest.raises(FileError, match=r"there is no \w+ 'other'"):
        read(raw, member="other")


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (gzip.compress(CLEAN)[:-9], "not a sound compressed file"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(CLEAN)))), "more than 3 times"),
        (zipped({}), "holds 0 files"),
        (zipped({"log.csv": LOG}), "member 'log.csv'.*no column 'wall'"),
        (zipped({"log.csv": LOG, "b.csv": ASSAYS + b"300,x\n"}), "member 'b.csv', row 5"),
        (matlab(VECTORS)[:-20], "not a sound MATLAB file"),
        (matlab({}), "no numeric vectors.*writetable"),
        (matlab(WITHOUT_WALL | {"wall": WALL}), "length 3.*no time column"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_opened_names_the_cause(read, raw, message):
    with pytest.raises(FileError, match=message):
        read(raw)


LARGE = {
    "gzip": lambda: gzip.compress(CLEAN + b"\n" * 50_000),
    "zip, in all": lambda: zipped({f"{k}.csv": CLEAN + b"\n" * 15_000 for k in range(3)}),
    "Parquet": lambda: parquet(pd.DataFrame({"t": np.zeros(10_000)})),
    "MATLAB": lambda: matlab({"log": {"t": np.zeros(10_000)}}),
    "MATLAB 7.3": lambda: matlab_7_3({"t": np.zeros(10_000)}),
}


@pytest.mark.parametrize("name", LARGE)
def test_the_size_limit_applies_after_unpacking(read, monkeypatch, name):
    raw = LARGE[name]()
    monkeypatch.setattr(limits, "DATA_FILE_BYTES", 20_000)
    with pytest.raises(FileError, match="unpacked, it is larger"):
        read(raw)


@pytest.mark.parametrize(
    ("module", "raw", "extra"),
    [
        ("pyarrow.parquet", b"PAR1\x15", "parquet"),
        ("h5py", b"MATLAB 7.3".ljust(124) + b"\0\2IM", "matlab"),
    ],
    ids=["Parquet", "MATLAB"],
)
def test_a_missing_library_names_its_extra(read, monkeypatch, module, raw, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FileError, match=rf"pip install 'jaxfilter\[{extra}\]'"):
        read(raw)


def test_standard_input(monkeypatch):
    def pipe(raw):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(raw)))

    pipe(gzip.compress(CLEAN))
    assert_clean(data := read_data("-", TANK))
    assert (data.path, data.paths) == (None, ())
    pipe(LOG)
    assert_clean(read_data([Path("-"), EXPORTS / "apart_assays.csv"], TANK))
    pipe(CLEAN)
    monkeypatch.setattr(limits, "DATA_FILE_BYTES", 50)
    with pytest.raises(FileError, match=r"standard input.*larger than the limit"):
        read_data("-", TANK)
