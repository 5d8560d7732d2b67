"""How many cores this process can keep busy."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def usable_cores(root: Path = Path("/")) -> int:
    """Those that it may run on, within any quota that Linux's control groups set under `root`."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    try:
        quota = min(map(_quota, _control_groups(root)), default=math.inf)
    except (OSError, ValueError, IndexError):
        return cores
    return math.ceil(min(cores, quota))


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of this process's CPU groups and of their ancestors, whose limits bind too."""
    groups = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] not in groups or (system[0] == "cgroup" and "cpu" not in system[2].split(",")):
            continue
        group, (mounted, folder) = groups[system[0]], map(_unescaped, mount[3:5])
        # A container often sees only its own branch of the tree.
        below = group.relative_to(mounted) if group.is_relative_to(mounted) else PurePosixPath()
        yield from (root / folder.lstrip("/") / part for part in (below, *below.parents))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _quota(group: Path) -> float:
    """In cores. Version 2 of control groups has one file, and version 1 has two."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
        except (OSError, ValueError):
            continue
        if quota > 0 and period > 0:
            return quota / period
    return math.inf
