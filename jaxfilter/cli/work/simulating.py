"""`simulate`."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfilter import studies
from jaxfilter.cli.delivery import Result, deliver
from jaxfilter.cli.options import Solving
from jaxfilter.cli.requests.times import period
from jaxfilter.cli.session import Session
from jaxfilter.cli.work import findings
from jaxfilter.cli.work.methods import build_integrator, explained
from jaxfilter.files import limits
from jaxfilter.files.data.dataset import Experiment
from jaxfilter.files.errors import show
from jaxfilter.report.content import Report
from jaxfilter.studies import Simulation


def simulate(
    session: Session, experiments: Sequence[Experiment], solving: Solving, runs: int, seed: int
) -> None:
    file, model, integrator = session.file, session.model, build_integrator(solving)
    rows = runs * sum(len(experiment.ts) for experiment in experiments)
    cells = rows * (2 + len(file.inputs) + len(file.observations) + len(file.states))
    if cells > limits.CELLS:
        raise ValueError(
            f"That makes a table of {cells:,} cells, and the limit is {limits.CELLS:,}. Ask for "
            "fewer runs or times."
        )
    simulations, key = [], jax.random.key(seed)
    for k, e in enumerate(experiments):
        with session.working("Compiling and simulating"), explained(e):
            simulations.append(
                studies.simulate(
                    model,
                    e.ts,
                    key=jax.random.fold_in(key, k) if k else key,
                    runs=runs if runs > 1 else None,
                    inputs=e.inputs,
                    t0=e.t0,
                    integrator=integrator,
                )
            )

    def draw(k: int) -> Any:
        from jaxfilter.plots.paths import plot_paths  # matplotlib is slow to load

        return plot_paths(simulations[k], experiments[k].clock, findings.axis_labels(file))

    failed = sum(np.count_nonzero(simulation.status) for simulation in simulations)
    facts = {"runs": f"{runs:,}", "rows": f"{rows:,}", "seed": str(seed)}
    facts |= {"times": period(experiments[0].times)} if len(experiments) == 1 else {}
    report = Report(
        f"Simulation of {session.name}",
        facts,
        figures=findings.figures_by_experiment(
            session, experiments, "The true states, and what the sensors read.", draw
        ),
        failure=f"{failed:,} run(s) failed, and are blank from then on." if failed else "",
    )
    frames = [_frame(session, *pair) for pair in zip(experiments, simulations, strict=True)]
    summary = {"runs": runs, "seed": seed, "failed": failed}
    deliver(
        session,
        Result(report, pd.concat(frames, ignore_index=True), summary, experiments[0].clock.column),
    )


def _frame(session: Session, experiment: Experiment, simulation: Simulation) -> pd.DataFrame:
    """Under the names that the model file looks for, so that it can read the table back."""
    file, count = session.file, len(experiment.ts)
    runs = np.size(simulation.status)
    run, row = np.divmod(np.arange(runs * count), count)
    columns: list[tuple[str, Any]] = []
    if experiment.label_column:
        columns.append((experiment.label_column, experiment.label))
    elif file.options.experiment:
        columns.append((file.options.experiment, run))
    if runs > 1 and (experiment.label_column or not file.options.experiment):
        columns.append(("run_" if experiment.label_column == "run" else "run", run))
    columns.append((experiment.clock.column, experiment.times[row]))
    if experiment.inputs is not None:
        us = np.asarray(experiment.inputs.at(experiment.ts)[0])[row]
        columns += zip((entry.column for entry in file.inputs.values()), us.T, strict=True)
    ys, states = (
        np.asarray(part).reshape(len(row), -1).T for part in (simulation.data.ys, simulation.states)
    )
    columns += zip((entry.column for entry in file.observations.values()), ys, strict=True)
    columns += zip((f"{name}_true" for name in file.states), states, strict=True)
    names = pd.Index([name for name, _ in columns])
    if names.has_duplicates:
        name = names[names.duplicated()][0]
        raise ValueError(f"Two columns would be called {show(name)}. Rename one in the model.")
    return pd.DataFrame(dict(columns))
