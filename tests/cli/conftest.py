import io
import json
import shlex
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

from jaxfilter.cli import main
from jaxfilter.files.model import functions

# An Ornstein-Uhlenbeck state with a held input, in hours, for data in seconds or dates.
TANK = """\
format = 1
[time]
column = "Time"
scale = 3600
[inputs]
heat = { unit = "kW" }
[states]
T = { drift = "heat - k*T", diffusion = "q", mean = "T0", sd = 1, unit = "°C" }
[observations]
probe = { value = "T", sd = "r" }
[parameters]
k = { value = 0.5, fit = "positive", unit = "1/h" }  # the loss
q = 0.3
r = 0.2
T0 = 1
"""


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def frame(self):
        return pd.read_csv(io.StringIO(self.out))


class Tank:
    """The data of log.csv, and the tank's exact filter and smoother."""

    hours = np.arange(16) / 2
    heat = np.repeat([2.0, 0.0, 3.0, 1.0], 4)
    probe = np.array(
        [1.2, 1.5, 2.3, 2.4, 2.9, 2.1, np.nan, 1.2, 1.1, 2.2, 2.8, 3.7, 4.2, 3.5, 3.4, 2.9]
    )

    def frame(self):
        times = pd.Timestamp("2024-03-01 08:00") + pd.to_timedelta(self.hours, "h")
        return pd.DataFrame({"Time": times, "heat": self.heat, "probe": self.probe})

    def exact(self, hours=hours, heat=heat, probe=probe, k=0.5, T0=1.0, q=0.3, r=0.2):
        mean, variance, total, rows = T0, 1.0, 0.0, []
        for i, y in enumerate(probe):
            decay = np.exp(-k * (hours[i] - hours[i - 1])) if i else 1
            mean = decay * mean + heat[i - 1] * (1 - decay) / k
            variance = decay**2 * variance + q**2 * (1 - decay**2) / (2 * k)
            before = (decay, mean, variance)
            if not np.isnan(y):
                predicted = variance + r**2
                total -= ((y - mean) ** 2 / predicted + np.log(2 * np.pi * predicted)) / 2
                mean, variance = (
                    mean + variance / predicted * (y - mean),
                    variance * r**2 / predicted,
                )
            rows.append((*before, mean, variance))
        decay, ahead, ahead_variance, mean, variance = np.array(rows).T
        smooth = mean.copy()
        for i in range(len(rows) - 2, -1, -1):
            gain = variance[i] * decay[i + 1] / ahead_variance[i + 1]
            smooth[i] += gain * (smooth[i + 1] - ahead[i + 1])
        return {"mean": mean, "sd": variance**0.5, "smooth": smooth, "log_likelihood": total}


@pytest.fixture
def tank():
    return Tank()


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Replaces the suite's fixture, so that these modules share a few unoptimised programs."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def built_models():
    return {}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, built_models):
    """Runs a command in this process, in a folder that holds tank.toml and log.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXFILTER_CACHE", "off")
    for name in ("JAXFILTER_TRACEBACK", "FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)
    Path("tank.toml").write_text(TANK, encoding="utf-8")
    Tank().frame().to_csv("log.csv", index=False)
    build = functions.build_model

    def build_once(file):
        """So that commands on the same text share their compiled code."""
        return built_models.setdefault(file.text, build(file))

    monkeypatch.setattr(functions, "build_model", build_once)

    def run(line, code=0):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        outcome = Outcome(stop.value.code or 0, *capsys.readouterr())
        assert outcome.code == code, outcome.err
        return outcome

    return run
