"""`configure` under a user's own flags, and in containers."""

import os
import subprocess
import sys

import pytest

import jaxfilter as jf
from jaxfilter.backend.cores import usable_cores

V1 = "33 32 0:30 {} /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct"
V2 = "42 32 0:39 {} /sys/fs/cgroup rw - cgroup2 cgroup2 rw"
CPUSET = "35 32 0:32 / /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset"


def v1(folder, quota):
    files = {"cpu.cfs_quota_us": quota, "cpu.cfs_period_us": "100000"}
    return {f"cpu,cpuacct/{folder}/{name}": text for name, text in files.items()}


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "cores"),
    [
        ("0::/", [V2.format("/")], {"cpu.max": "200000 100000"}, 2),
        ("0::/", [V2.format("/")], {"cpu.max": "max 100000"}, 64),
        ("0::/", [V2.format("/")], {"cpu.max": "10000 100000"}, 1),
        ("0::/", [V2.format("/")], {"cpu.max": "9000000 100000"}, 64),
        ("0::/a/b", [V2.format("/")], {"a/cpu.max": "125000 50000", "a/b/cpu.max": "8 1"}, 3),
        ("0::/a/b", [V2.format("/")], {"a/b/cpu.max": "4 1", "a/c/cpu.max": "1 1"}, 4),
        ("0::/a b/c", [V2.format("/a\\040b")], {"c/cpu.max": "5 1"}, 5),
        ("3:cpuset:/\n2:cpu,cpuacct:/pod/x", [CPUSET, V1.format("/pod/x")], v1(".", "300000"), 3),
        ("2:cpu,cpuacct:/a/b", [V1.format("/")], v1("a", "200000") | v1("a/b", "-1"), 2),
        ("2:cpu,cpuacct:/\n0::/", [V1.format("/"), V2.format("/")], v1(".", "-1"), 64),
        ("nonsense", [], {}, 64),
    ],
)
def test_cores_are_counted_within_the_quota(groups, mounts, files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert usable_cores(tmp_path) == 64
    contents = {"proc/self/cgroup": groups, "proc/self/mountinfo": "\n".join(mounts)}
    for name, text in (contents | {f"sys/fs/cgroup/{k}": v for k, v in files.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cores(tmp_path) == cores


def test_flags_in_a_file_take_effect(tmp_path):
    path = tmp_path / "my flags.txt"
    flags = (
        '--xla_force_host_platform_device_count=3\n--xla_backend_extra_options="xla_a=1,xla_b=2"\n'
    )
    path.write_text(flags)
    code = (
        "import os, jax, jaxfilter; jaxfilter.configure(); "
        "print(jax.local_device_count(), jax.numpy.ones(2).sum(), os.environ['XLA_FLAGS'])"
    )
    environment = os.environ | {"XLA_FLAGS": str(path), "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.startswith("3 2.0 ") and '="xla_cpu_small_while' in printed
    assert path.read_text() == flags


def test_a_missing_file_of_flags_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "absent"))
    with pytest.raises(ValueError, match=r"XLA_FLAGS .*absent"):
        jf.configure()
