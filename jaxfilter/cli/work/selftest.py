"""`selftest`: whether this machine's devices give right answers, and how fast."""

import math
import platform
import statistics
import time
from collections import Counter
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfilter import __version__, systems
from jaxfilter.cli.delivery import Result, deliver
from jaxfilter.cli.session import Session
from jaxfilter.cli.work.closed_forms import Check, checks
from jaxfilter.filters import EKF
from jaxfilter.report.content import Formatted, Report, Table, number
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.spec import Samples

# The relative error that each precision is allowed, with that of the solver's steps.
LIMITS = {"float64": 1e-6, "float32": 1e-4}
TIMED = {"Lorenz": systems.lorenz, "terpolymer": systems.terpolymer}
_SAMPLES, _CPU_RUNS, _ACCELERATOR_RUNS = 100, 1024, 65_536
_REPEATS = 5


def selftest(session: Session) -> None:
    outcomes, speeds = [], []
    for precision, limit in LIMITS.items():
        with jax.enable_x64(precision == "float64"):
            for name, check in checks().items():
                with session.working(f"Checking in {precision}: {name}"):
                    outcomes.append({"check": name, "precision": precision})
                    outcomes[-1] |= _outcome(session, name, check, limit)
            for name in TIMED:
                with session.working(f"Timing in {precision}: {name}"):
                    speeds.append({"model": name, "precision": precision} | _speed(session, name))

    kinds = Counter(device.device_kind for device in jax.local_devices())
    facts = {
        "jaxfilter": __version__,
        "jax": jax.__version__,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "platform": jax.local_devices()[0].platform,
        "devices": ", ".join(f"{count} x {kind}" for kind, count in kinds.items()),
    }
    failed = [f"{row['check']} in {row['precision']}" for row in outcomes if not row["passed"]]
    failed += [
        f"timing {row['model']} in {row['precision']}"
        for row in speeds
        if math.isnan(row["runs_per_second"])
    ]
    report = Report("Self-test", facts, [_checks_table(outcomes), _speed_table(speeds)])
    if failed:
        report.failure = f"Do not rely on these devices. They failed: {'; '.join(failed)}."
    summary = facts | {"passed": not failed, "checks": outcomes, "speed": speeds}
    deliver(session, Result(report, pd.DataFrame(outcomes), summary))


def _outcome(session: Session, name: str, check: Check, limit: float) -> dict[str, Any]:
    """A check that cannot run has failed, and the others still go on."""
    try:
        error = check.error()
    except RuntimeError as fault:
        session.warn(f"{name}: {fault}")
        error = math.nan
    limit = check.limit or limit
    return {"error": error, "limit": limit, "passed": error <= limit}


def _speed(session: Session, name: str) -> dict[str, Any]:
    model, method = TIMED[name](), EKF(integrator=Integrator(substeps=1))
    each = _CPU_RUNS if jax.local_devices()[0].platform == "cpu" else _ACCELERATOR_RUNS
    runs, ts, start = each * jax.local_device_count(), 0.02 * np.arange(_SAMPLES), model.initial()
    # At fixed steps the time does not depend on the values.
    at_start: Any = (0.0, start.mean, model.default_inputs, model.params)
    y = model.observe(*at_start)
    likelihood, seconds = jax.jit(lambda ys: method.log_likelihood(model, Samples(ts, ys))), []
    try:
        ys = jax.numpy.broadcast_to(y, (runs, _SAMPLES, len(y)))
        for _ in range(1 + _REPEATS):
            began = time.perf_counter()
            is_finite = np.isfinite(likelihood(ys)).all()
            seconds.append(time.perf_counter() - began if is_finite else math.nan)
    except RuntimeError as fault:
        session.warn(f"{name}: {fault}")
        seconds = [math.nan] * 2
    rate = runs / statistics.median(seconds[1:])
    return {"runs": runs, "runs_per_second": rate, "first_call": seconds[0]}


def _checks_table(outcomes: list[dict[str, Any]]) -> Table:
    rows = [
        [
            *(row[key] for key in ("check", "precision")),
            *(number(row[key], 2) for key in ("error", "limit")),
            "ok" if row["passed"] else "FAILED",
        ]
        for row in outcomes
    ]
    return Table("Against closed forms", ["check", "precision", "error", "limit", "result"], rows)


def _speed_table(speeds: list[dict[str, Any]]) -> Table:
    rows = [
        [
            *(row[key] for key in ("model", "precision")),
            *(Formatted(f"{row[key]:,.0f}") for key in ("runs", "runs_per_second")),
            number(row["first_call"], 2),
        ]
        for row in speeds
    ]
    header = ["model", "precision", "runs", "runs per second", "first call, s"]
    caption = f"The EKF's log-likelihood of {_SAMPLES} samples, with one step in each interval."
    return Table("Speed", header, rows, caption)
