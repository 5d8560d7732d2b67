"""The versioned archive behind saved states and checkpoints."""

import numpy as np
import pytest

from jaxfilter.spec.archive import Archive

LOG = Archive("log", 1, "a log", "Delete it.")


def read(archive, path, name="a/b"):
    with archive.reading(path) as (header, arrays):
        return header, arrays[name]


def test_what_is_written_is_read_also_by_a_later_format(tmp_path):
    LOG.write(tmp_path / "f", {"a/b": np.arange(3.0)}, names=["x"])
    for archive in (LOG, Archive("log", 2, "a log")):
        header, values = read(archive, tmp_path / "f")
        assert header == {"kind": "log", "format": 1, "names": ["x"]}
        np.testing.assert_array_equal(values, [0, 1, 2])


def test_another_kind_a_newer_format_and_a_missing_array_are_refused(tmp_path):
    path = tmp_path / "f"
    Archive("log", 2, "a log").write(path, {})
    with pytest.raises(ValueError, match="has format 2, and this jaxfilter reads format 1"):
        read(LOG, path)
    for other in (Archive("table", 2, "a table"), LOG):
        other.write(path, {"c": 1.0})
        with pytest.raises(ValueError, match=r"is not a log, or it is damaged\. Delete it\."):
            read(LOG, path)


def test_a_damaged_file_never_gives_other_numbers(tmp_path):
    path = tmp_path / "f"
    LOG.write(path, {"a/b": np.arange(3.0)})
    whole = path.read_bytes()
    for k in range(0, len(whole), 3):
        for content in (whole[:k], whole[:k] + bytes([whole[k] ^ 0x55]) + whole[k + 1 :]):
            path.write_bytes(content)
            try:
                values = read(LOG, path)[1]
            except ValueError as error:
                assert "damaged" in str(error)
            else:
                np.testing.assert_array_equal(values, [0, 1, 2])
