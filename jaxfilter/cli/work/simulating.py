"""`simulate`."""

import functools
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
from jaxfilter.cli.work.methods import build_integrator
from jaxfilter.cli.work.records import explained
from jaxfilter.files import Experiment, limits
from jaxfilter.files.data.frames import frame_of
from jaxfilter.files.errors import show
from jaxfilter.report.content import Report
from jaxfilter.studies import Simulation


def simulate(
    session: Session, experiments: Sequence[Experiment], solving: Solving, runs: int, seed: int
) -> None:
    file, model, integrator = session.contents, session.model, build_integrator(solving)
    rows = runs * sum(len(experiment.ts) for experiment in experiments)
    cells = rows * (2 + len(file.inputs) + len(file.observations) + len(file.states))
    if cells > limits.CELLS:
        raise ValueError(
            f"That makes a table of {cells:,} cells, and the limit is {limits.CELLS:,}. Ask for "
            "fewer runs or times."
        )
    batch = runs if runs > 1 else None
    options = {"runs": batch, "integrator": integrator, "switching": session.file.switching}
    simulated = functools.partial(studies.simulate, model, **options)
    simulations, key = [], jax.random.key(seed)
    for k, e in enumerate(experiments):
        own_key = jax.random.fold_in(key, k) if k else key
        with session.working("Compiling and simulating"), explained(e):
            simulations.append(
                simulated(e.ts, key=own_key, inputs=e.inputs, t0=e.t0, doses=e.doses)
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
    frame = pd.concat(frames, ignore_index=True)
    deliver(session, Result(report, frame, summary, experiments[0].clock.column))


def _warn_of_lost_inputs(session: Session, e: Experiment, written: np.ndarray) -> None:
    """A table with fewer rows than the inputs' file may not read back as the same inputs."""
    between = (e.input_ts > e.ts[0]) & (e.input_ts < e.ts[-1]) & ~np.isin(e.input_ts, e.ts)
    ts = e.input_ts[between]
    before = np.searchsorted(e.ts, ts) - 1
    for name, hold, true, kept in zip(
        session.contents.inputs, e.holds, e.us[between].T, written.T, strict=True
    ):
        read_back = np.interp(ts, e.ts, kept) if hold == "linear" else kept[before]
        if not np.allclose(read_back, true, rtol=0, atol=1e-9 * np.abs(kept).max()):
            session.warn(
                f"The input {show(name)} changes between the table's rows. The simulation followed "
                "it, but a filter or fit that reads the table cannot. Use a smaller --every."
            )


def _frame(session: Session, experiment: Experiment, simulation: Simulation) -> pd.DataFrame:
    """The runs as a table, under the names that the model file looks for in data."""
    file, count = session.contents, len(experiment.ts)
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
        _warn_of_lost_inputs(session, experiment, us[:count])
    ys, states = (
        np.asarray(part).reshape(len(row), -1).T for part in (simulation.data.ys, simulation.states)
    )
    columns += zip((entry.column for entry in file.observations.values()), ys, strict=True)
    columns += zip((f"{name}_true" for name in file.states), states, strict=True)
    if simulation.modes is not None:
        # A failed run's mode is -1, and so blank.
        columns.append(("mode_true", np.array([*file.modes, None])[np.ravel(simulation.modes)]))
    frame = frame_of(columns)
    return frame if experiment.doses is None else _with_doses(session, experiment, frame, run, row)


def _with_doses(
    session: Session, e: Experiment, frame: pd.DataFrame, run: np.ndarray, row: np.ndarray
) -> pd.DataFrame:
    """The table with a row for each dose, after any samples at its time, so that it reads back."""
    assert e._doses is not None
    file, (ts, amounts, durations) = session.contents, e._doses
    own, dose = np.divmod(np.arange((run[-1] + 1) * len(ts)), len(ts))
    labels = frame.columns[: list(frame.columns).index(e.clock.column)]
    doses = frame[labels].iloc[own * len(e.ts)].reset_index(drop=True)
    doses[e.clock.column] = e.clock.to_user(ts)[dose]
    for entry, us in zip(file.inputs.values(), e.us.T, strict=True):
        held = us[np.maximum(np.searchsorted(e.input_ts, ts, side="right") - 1, 0)]
        doses[entry.column] = (np.interp(ts, e.input_ts, us) if entry.hold == "linear" else held)[
            dose
        ]
    states, rule = np.array(list(file.states))[amounts.argmax(axis=1)], file.options.dose_into
    codes = {state: str(code) for code, state in rule.items()} if isinstance(rule, dict) else {}
    doses["EVID"], doses["AMT"] = 1, amounts.sum(axis=1)[dose]
    doses["CMT"] = [codes.get(state, state) for state in states[dose]]
    if durations.any():
        doses["DUR"] = durations[dose] * (e.clock.scale if e.clock.kind == "number" else 1)
    both = pd.concat([frame.assign(EVID=0), doses], ignore_index=True)
    return both.iloc[np.lexsort((np.r_[e.ts[row], ts[dose]], np.r_[run, own]))]
