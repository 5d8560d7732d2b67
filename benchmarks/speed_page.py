"""Writing the speed results into the manual."""

import re
from pathlib import Path

from jaxfilter.plots.style import line_style, panels

DOCS = Path(__file__).parents[1] / "docs"
FOR_ALL = {"batch": "a batch", "single": "one run", "gradient": "its gradient"}
FOR_SOME = {
    "ukf": "UKF, a batch",
    "defaults": "EKF, a batch, each side at its defaults",
    "first call": "first call of the filter, with compilation",
    "first gradient": "first call of its gradient",
}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def ratio(times):
    ours, theirs = times
    return f"**{theirs / ours:.1f}** ({duration(ours)})"


def setting(result):
    versions = ", ".join(" ".join(pair) for pair in result["versions"].items())
    return f"{versions}; {result['hardware']}"


def against_peer(result):
    works = result["results"]
    full = {name: rows for name, rows in works.items() if "ukf" in rows}
    first = [[name, *(ratio(rows[key]) for key in FOR_ALL)] for name, rows in works.items()]
    second = [[label, *(ratio(r[key]) for r in full.values())] for key, label in FOR_SOME.items()]
    tables = table(["EKF log-likelihood", *FOR_ALL.values()], first), table(["", *full], second)
    return "\n\n".join([f"{setting(result)}:", *tables])


def scale(result):
    results, cells = result["results"], {"processor": result["hardware"]}
    for route in results["routes"]["terpolymer"]:
        times = " / ".join(f"{work[route]:.2f}" for work in results["routes"].values())
        cells[f"{route}, over the EKF's batch time: {' / '.join(results['routes'])}"] = times
    for name, work in results["growth"].items():
        for axis, (ten, hundred) in work.items():
            cells[f"{name}: time at 10 / 100 times the {axis}"] = f"{ten:.1f} / {hundred:.0f}"
    for n, seconds in results["first call"].items():
        cells[f"Lorenz-96, {n} states, first call at the defaults"] = duration(seconds)
    memory = f"{results['long gradient MB']:.0f} MB"
    return cells | {"peak memory, gradient over 100,000 reactor samples": memory}


def plot(result):
    figure, axes = panels(1, len(result["results"]), figsize=(10, 3.6), sharey=True)
    for panel, (name, work) in zip(axes[0], result["results"].items(), strict=True):
        for index, (label, points) in enumerate(work.items()):
            _, times, errors = zip(*points, strict=True)
            panel.loglog(errors, times, marker="os^"[index], label=label, **line_style(index))
        panel.set(title=name, xlabel="relative error of the log-likelihood")
    axes[0, 0].set_ylabel("seconds for 1,024 runs")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(f"JAX {result['versions']['jax']}, {result['hardware']}", fontsize="medium")
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / "time-against-error.png", dpi=100)


def write(peers, scales, curves):
    """Each argument lists the results of one part, the newest version of JAX first."""
    columns = [scale(result) for result in scales]
    sections = {
        "peer": "\n\n".join(map(against_peer, peers)),
        "scale": table(
            ["", *(f"JAX {result['versions']['jax']}" for result in scales)],
            [[label, *(cells[label] for cells in columns)] for label in columns[0]],
        ),
    }
    text = (DOCS / "speed.md").read_text()
    for name, body in sections.items():
        marked = f"<!-- {name} -->\n{body}\n<!-- /{name} -->"
        text = re.sub(rf"(?s)<!-- {name} -->.*<!-- /{name} -->", lambda _, new=marked: new, text)
    (DOCS / "speed.md").write_text(text)
    plot(curves[0])
