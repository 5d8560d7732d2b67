"""Writing the speed results into the manual."""

import re
from pathlib import Path

from jaxfilter.plots.style import line_style, panels

DOCS = Path(__file__).parents[1] / "docs"
# Each row's label, and its goal for each workload.
ROWS = {
    "batch": ("EKF log-likelihood, 1,024 runs", (15, 25, 10)),
    "single": ("one run", (8, 8, 5)),
    "gradient": ("its gradient", (8, 8, 5)),
    "ukf": ("UKF, 1,024 runs", (10, 15, 8)),
    "defaults": ("EKF, 1,024 runs, each side at its defaults", (15, 10, 8)),
    "first call": ("first call of the filter, with compilation", (1.5, 1.5, 1.5)),
    "first gradient": ("first call of its gradient", (1.5, 1.5, 1.5)),
}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def ratio(times, goal):
    ours, theirs = times
    missed = f", short of {goal:g}" if theirs / ours < goal else ""
    return f"**{theirs / ours:.1f}** ({duration(ours)}{missed})"


def against_peer(result):
    works = result["peer"]
    rows = [
        [label, *(ratio(w["rows"][key], g) for w, g in zip(works.values(), goals, strict=True))]
        for key, (label, goals) in ROWS.items()
    ]
    rows.append(
        ["our error at the defaults", *(f"{w['default error']:.0e}" for w in works.values())]
    )
    versions = ", ".join(" ".join(pair) for pair in result["versions"].items())
    return f"{versions}; {result['hardware']}:\n\n{table(['', *works], rows)}"


def scale(result):
    found = {}
    for route in result["routes"]["terpolymer"]:
        times = " / ".join(f"{work[route]:.2f}" for work in result["routes"].values())
        found[f"{route}, over the EKF's batch time: {' / '.join(result['routes'])}"] = times
    for name, work in result["growth"].items():
        for axis, (ten, hundred) in work.items():
            found[f"{name}: time at 10 / 100 times the {axis}"] = f"{ten:.1f} / {hundred:.0f}"
    for n, work in result["lorenz96"].items():
        label = f"Lorenz-96, {n} states"
        found[f"{label}, one run: times as fast as the peer"] = ratio(work["single"], 1)
        found[f"{label}, 16 runs"] = ratio(work["batch"], 1)
        found[f"{label}, first call at the defaults"] = duration(work["first call"])
    found["peak memory, gradient over 100,000 reactor samples"] = (
        f"{result['long gradient MB']:.0f} MB"
    )
    return found


def plot(result):
    figure, axes = panels(1, len(result["peer"]), figsize=(10, 3.6), sharey=True)
    for panel, (name, work) in zip(axes[0], result["peer"].items(), strict=True):
        for index, (label, points) in enumerate(work["curves"].items()):
            _, times, errors = zip(*points, strict=True)
            panel.loglog(errors, times, marker="os^"[index], label=label, **line_style(index))
        panel.set(title=name, xlabel="relative error of the log-likelihood")
    axes[0, 0].set_ylabel("seconds for 1,024 runs")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(f"JAX {result['versions']['jax']}, {result['hardware']}", fontsize="medium")
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / "time-against-error.png", dpi=100)


def write(results):
    results = results[::-1]
    scales = [scale(result) for result in results]
    sections = {
        "peer": "\n\n".join(map(against_peer, results)),
        "scale": table(
            ["", *(f"JAX {result['versions']['jax']}" for result in results)],
            [[label, *(found[label] for found in scales)] for label in scales[0]],
        ),
    }
    text = (DOCS / "speed.md").read_text()
    for name, body in sections.items():
        marked = f"<!-- {name} -->\n{body}\n<!-- /{name} -->"
        text = re.sub(rf"(?s)<!-- {name} -->.*<!-- /{name} -->", lambda _, new=marked: new, text)
    (DOCS / "speed.md").write_text(text)
    for result in [r for r in results if r["peer"]["Lorenz"]["curves"]][:1]:
        plot(result)
