"""Writing replaces a file's contents, and nothing else about it."""

import os

import pytest

from jaxfilter.spec.atomic import replacing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs permissions and named pipes")


def test_a_private_file_stays_private(tmp_path):
    (path := tmp_path / "result").touch(0o600)
    with replacing(path) as file:
        file.write(b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)


def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with replacing(path) as file:
            file.write(b"new")
        assert reader.read() == b"new"
    assert path.is_fifo()
