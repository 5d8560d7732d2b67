"""Rerun the speed benchmarks, and rewrite the tables and the plot in docs/speed.md.

Results are kept for each version of JAX and platform, so a run replaces only its own columns.
Run it with nothing else running; it takes about a quarter of an hour on two cores.
"""

import argparse
import importlib.metadata
import json
import platform
import re
import subprocess
import sys
from pathlib import Path

import jax

import jaxfilter as jf

RESULTS = Path(__file__).parent / "results"


def processor():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    device = jax.devices()[0]
    name = named[1] if named else platform.machine()
    kind = f"cores of {name}" if device.platform == "cpu" else device.device_kind
    return f"{jax.local_device_count()} {kind}"


def measure(with_curves):
    import against_peer
    import growth
    from workloads import workloads

    def noted(label, value):
        print(label, json.dumps(value), file=sys.stderr, flush=True)
        return value

    def for_each(function, names):
        return {name: noted(name, function(workloads()[name])) for name in names}

    packages = ("jax", "diffrax", "cd-dynamax")
    return {
        "versions": {"Python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in packages},
        "hardware": processor(),
        "peer": for_each(lambda work: against_peer.compare(work, with_curves), workloads()),
        "routes": for_each(growth.routes, workloads()),
        "growth": for_each(growth.growth, ["terpolymer", "Lorenz"]),
        "lorenz96": {n: noted(f"Lorenz-96, {n}", against_peer.lorenz96(n)) for n in (40, 100)},
        "long gradient MB": noted("MB", growth.long_gradient_megabytes()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--also", metavar="PYTHON", help="then run under this interpreter too")
    parser.add_argument("--write-only", action="store_true", help="use the stored results")
    parser.add_argument("--no-plot", action="store_true", help="skip time against error")
    options = parser.parse_args()
    jf.configure()
    import speed_page

    if not options.write_only:
        version = ".".join(jax.__version__.split(".")[:2])
        text = json.dumps(measure(not options.no_plot), indent=1)
        RESULTS.mkdir(exist_ok=True)
        (RESULTS / f"{jax.default_backend()}-jax-{version}.json").write_text(text + "\n")
    speed_page.write([json.loads(path.read_text()) for path in sorted(RESULTS.glob("*.json"))])
    if options.also:
        subprocess.run([options.also, __file__, "--no-plot"], check=True)


if __name__ == "__main__":
    main()
