"""What only a process of its own can show."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxfilter
from jaxfilter.cli import cache
from jaxfilter.cli.commands.app import app

ROOT = str(Path(jaxfilter.__file__).parents[1])


def python(*arguments, **environment):
    inherited = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = inherited | {"PYTHONPATH": ROOT} | environment
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, encoding="utf-8"
    )


@pytest.mark.parametrize(
    ("line", "absent"),
    [("fit --help", ("jax", "numpy", "pandas")), ("fit tank.toml log.csv --set x=1", ("jax",))],
)
def test_help_and_refusals_do_not_wait_for_jax(run, line, absent):
    done = python("-X", "importtime", "-m", "jaxfilter", *line.split())
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and not imported & set(absent)
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_help_survives_a_terminal_without_accents():
    done = python("-m", "jaxfilter", "compare", "--help", PYTHONIOENCODING="ascii")
    assert done.returncode == 0 and "--bound" in done.stdout


def test_every_command_has_examples(run):
    assert run("--version").out == f"jaxfilter {jaxfilter.__version__}\n"
    for command in app.registered_commands:
        assert f"  jaxfilter {command.name}" in run(f"{command.name} --help").out


COMPILING = """
from jaxfilter.cli.options import Output
from jaxfilter.cli.session import running

with running(Output(), [], "") as session:
    session.start_jax()
    import jax

    print(jax.jit(lambda x: 2 * x)(21))
"""


@pytest.mark.slow
def test_the_cache_is_filled_and_recovers_from_damage(tmp_path):
    def compile_and_run():
        done = python("-c", COMPILING, XDG_CACHE_HOME=str(tmp_path))
        assert (done.returncode, done.stdout, done.stderr) == (0, "42\n", "")

    compile_and_run()
    entries = list((tmp_path / "jaxfilter").rglob("*-cache"))
    assert entries
    for entry in entries:
        entry.write_bytes(b"damaged")
    compile_and_run()
    assert not any(entry.exists() and entry.read_bytes() == b"damaged" for entry in entries)


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.delenv("JAXFILTER_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert cache.cache_folder() is None
    monkeypatch.setenv("JAXFILTER_CACHE", str(tmp_path / "mine"))
    assert cache.cache_folder() == tmp_path / "mine" / "compiled"
    monkeypatch.setenv("JAXFILTER_CACHE", "off")
    assert cache.cache_folder() is None


def test_trimming_removes_the_oldest_entries_and_nothing_else(tmp_path):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (0, 1000 - age))
    cache.trim(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}
