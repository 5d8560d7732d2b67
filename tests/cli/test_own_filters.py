"""Filters from the user's own Python, and estimates from another program."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxfilter.cli.requests.filters import Choice, choices

MINE = """\
from __future__ import annotations

import numpy as np

import jaxfilter as jf
from beside import kalman

print("imported")


class Mine(jf.KalmanFilter):
    pass


class Unfinished(jf.AbstractFilter):
    pass


def in_numpy(inflation: float = 1, *, words: str = "", loud=False):
    def run(model, samples):
        if loud:
            print(words)
        means, variances = kalman(samples.ts, samples.inputs.us[:, 0], samples.ys[:, 0])
        return means[:, None], inflation * variances[:, None, None]

    return jf.ExternalFilter(run)


def plain(model, samples):
    return samples.ys, np.ones(3)


def faulty():
    return undefined


def needy(gain):
    return gain


def choosy(model, samples):
    if samples.ys[0, 0] > 2.5:
        raise ArithmeticError("too hot")
    return exact.run(model, samples)


gated, exact = jf.KalmanFilter(gate=5.0), in_numpy()
misshapen, fragile, single = map(jf.ExternalFilter, (plain, choosy, lambda model, samples: 1))
"""
# The tank's filter, which knows nothing of the library.
BESIDE = """\
import numpy as np


def kalman(ts, heat, ys):
    mean, variance, rows = 1.0, 1.0, []
    for step, u, y in zip(np.diff(ts, prepend=ts[0]), np.roll(heat, 1), ys):
        decay = np.exp(-0.5 * step)
        mean, variance = decay * mean + 2 * u * (1 - decay), decay**2 * (variance - 0.09) + 0.09
        if not np.isnan(y):
            gain = variance / (variance + 0.04)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        rows.append((mean, variance))
    return np.array(rows).T
"""
STEPS = """\
import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxfilter as jf


class Steps(jf.AbstractStepFilter):
    noise: float = 1.0

    def init(self, model, key):
        return model.initial()

    def predict(self, model, belief, t0, t1, u):
        k = model.params["k"]
        decay, level, steady = jnp.exp(k * (t0 - t1)), u((t0 + t1) / 2) / k, 0.045 / k
        mean = level + decay * (belief.mean - level)
        return jf.Gaussian(mean, steady + decay**2 * (belief.cov - steady))

    def update(self, model, belief, t, y, u):
        seen, total = ~jnp.isnan(y[0]), belief.cov[0, 0] + self.noise**2
        error, gain = jnp.nan_to_num(y[0]) - belief.mean[0], seen * belief.cov[0, 0] / total
        density = seen * norm.logpdf(error, 0, total**0.5)
        return jf.Gaussian(belief.mean + gain * error, (1 - gain) * belief.cov), density

    def estimate(self, belief):
        return belief


class Branching(Steps):
    def predict(self, model, belief, t0, t1, u):
        return belief if t0 == t1 else None


class Forgetful(Steps):
    def update(self, model, belief, t, y, u):
        return belief
"""
FILES = {
    "steps.py": STEPS,
    "lab/__init__.py": "",
    "lab/filters.py": "import jaxfilter as jf\n\ngated = jf.KalmanFilter(gate=5.0)\n",
    "own/mine.py": MINE,
    "own/beside.py": BESIDE,
    "syntax.py": "x = 1\ndef f(:\n",
    "lacking.py": "\nimport no_such_package\n",
    "script.py": "import sys\nsys.exit(3)\n",
}
COMPARE = "compare tank.toml log.csv --runs 2000"


@pytest.fixture(autouse=True)
def own_files(run, monkeypatch):
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    for name in ("lab", "lab.filters", "beside"):
        sys.modules.pop(name, None)


def test_what_can_be_typed():
    typed = [r"C:\my work\a.py:Mine:gain=2,label=New: 2,ukf:label=U", "a.b:c.d,x-y=1,mine:F,EKF"]
    assert choices(typed) == [
        Choice("New: 2", r"C:\my work\a.py", "Mine", {"gain": "2"}),
        Choice("U", None, "ukf", {}),
        Choice("a.b:c.d,x-y=1", "a.b", "c.d", {"x_y": "1"}),
        Choice("mine:F", "mine", "F", {}),
        Choice("EKF", None, "ekf", {}),
    ]


@pytest.mark.slow
def test_filters_in_numpy_are_scored_on_the_same_runs(run):
    own = "-f own/mine.py:exact -f own/mine.py:in_numpy:inflation=4,loud=true,words=12,label=A_4"
    result = run(f"{COMPARE} -f kalman {own} -f own/mine.py:fragile --json --latex t.tex -o t.csv")
    ours, exact, inflated, fragile = result.json["filters"].values()
    assert list(result.json["filters"])[1:3] == ["own/mine.py:exact", "A_4"]
    assert exact["rmse"] == pytest.approx(ours["rmse"], rel=1e-9)
    assert inflated["nees"]["mean"] == pytest.approx(ours["nees"]["mean"] / 4, rel=1e-9)
    assert 100 < fragile["failed"] < 200 and "too hot" in result.err
    assert result.err.count("imported") == 1 and "12\n" in result.err
    assert r"A\_4 &" in Path("t.tex").read_text("utf-8")
    assert pd.read_csv("t.csv")["nis"].isna().tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    "typed", ["own/mine.py:gated", "lab.filters:gated", "own/mine.py:Mine:gate=5"]
)
def test_an_instance_or_a_class_serves_other_commands(run, tank, typed):
    rows = tank.frame()
    rows.loc[3, "probe"] = 50
    rows.to_csv("spike.csv")
    exact = tank.exact(probe=np.where(np.arange(16) == 3, np.nan, tank.probe))
    assert_allclose(run(f"filter tank.toml spike.csv -f {typed}").frame["T"], exact["mean"])


@pytest.mark.slow
def test_a_step_filter_serves_every_command_whose_job_it_can_do(run):
    own = "-f steps.py:Steps:noise=0.2,label=Mine"
    scores = run(f"{COMPARE} -f kalman {own} --json").json["filters"]
    assert scores["Mine"]["rmse"] == pytest.approx(scores["kalman"]["rmse"], rel=1e-9)
    for command, column in (("filter", "T"), ("forecast --horizon 2h", "T"), ("fit", "estimate")):
        ours, mine = (run(f"{command} tank.toml log.csv -o - {f}").frame for f in ("", own))
        assert_allclose(mine[column], ours[column], rtol=1e-5)
    assert "cannot smooth" in run(f"smooth tank.toml log.csv {own}", code=2).err
    schedule = f"schedule tank.toml log.csv --threshold 2 --target 1 {own}"
    assert "got Steps" in run(schedule, code=2).err


def test_an_external_filter_filters_each_experiment(run, tank):
    rows = tank.frame()
    pd.concat([rows.assign(batch="A"), rows[:11].assign(batch="B")]).to_csv("two.csv")
    line = "filter tank.toml two.csv --experiment batch -f own/mine.py:exact"
    result, exact = run(f"{line} --json").json, tank.exact()["mean"]
    assert_allclose(result["columns"]["T"], np.r_[exact, exact[:11]])
    assert result["log_likelihood"] is None


@pytest.mark.slow
def test_runs_go_out_to_another_program_and_its_estimates_come_back(run):
    run(f"{COMPARE} --write-runs runs.npz")
    program, runs = {}, np.load("runs.npz")
    exec(BESIDE, program)
    heat = np.repeat([2.0, 0.0, 3.0, 1.0], 4)
    means, variances = np.stack(
        [program["kalman"](runs["ts"], heat, y[:, 0]) for y in runs["ys"]], 1
    )
    arrays = {"means": means[..., None], "covariances": variances[..., None, None]}
    np.savez("theirs.npz", **arrays, checksums=runs["checksums"])
    scores = run(f"{COMPARE} --estimates C++=theirs.npz --json").json["filters"]
    assert scores["C++"]["rmse"] == pytest.approx(scores["kalman"]["rmse"], rel=1e-9)
    assert "theirs.npz" in run(f"{COMPARE} --estimates theirs.npz --seed 1", code=2).err
    line = f"{COMPARE} --estimates theirs.npz --write-runs theirs.npz"
    assert "never replaced" in run(line, code=2).err


MISTAKES = {
    "-f none.py:Mine": "there is no file none.py",
    "-f own/mine:Mine": "needs FILE.py:NAME or MODULE:NAME",
    "-f lab.filter:gated": "there is no module 'lab.filter'",
    "-f own/mine.py": "as in own/mine.py:Mine. It has 'Mine', 'Unfinished', 'gated'",
    "-f own/mine.py:mine": "Did you mean 'Mine'?",
    "-f syntax.py:F": "SyntaxError: invalid syntax (syntax.py, line 2)",
    "-f lacking:F": "lacking.py, line 2: ModuleNotFoundError: No module named 'no_such_package'",
    "-f script.py:F": "it ends the program",
    "-f own/mine.py:np": "is no filter, but of type module",
    "-f pathlib:Path": "is no filter, but a class of another kind",
    "-f own/mine.py:Unfinished": "abstract",
    "-f own/mine.py:plain": "jaxfilter.ExternalFilter(plain)",
    "-f own/mine.py:faulty": "mine.py, line 34, in faulty: NameError",
    "-f own/mine.py:needy": "needs 'gain'",
    "-f own/mine.py:needy:gain=2": "must return a filter, but returned 2",
    "-f own/mine.py:gated:gate=3": "takes no option but a label",
    "-f own/mine.py:in_numpy:inflaton=2": "Did you mean 'inflation'?",
    "-f own/mine.py:in_numpy:inflation=big": "inflation must be a number",
    "-f own/mine.py:in_numpy:loud=1": "loud must be true or false",
    "-f own/mine.py:misshapen": "covariances of shape",
    "-f own/mine.py:single": "must return the pair",
    "-f steps.py:Branching": "steps.py, line 31, in predict: TracerBoolConversionError",
    "-f steps.py:Forgetful": "Forgetful.update",
    "-f ekf -f ukf:label=ekf": "Two filters have the label 'ekf'",
    "-f own/mine.py:exact -o own/mine.py": "never replaced",
    "--estimates A=none.mat": "there is no file none.mat",
    "--estimates log.csv": "Cannot read log.csv",
    "--write-runs runs.txt": ".npz or .mat or .csv",
    "--latex table.pdf": "ends in .tex",
}


@pytest.mark.parametrize("options", MISTAKES)
def test_the_message_names_the_cause(run, options):
    refusal = run(f"{COMPARE} {options}", code=2)
    assert MISTAKES[options] in refusal.err and not refusal.out
    assert Path("own/mine.py").read_text() == MINE


@pytest.mark.parametrize("command", ["fit", "smooth", "filter --every 1h", "forecast --horizon 1h"])
def test_an_external_filter_is_refused_where_it_cannot_do_the_job(run, command):
    refusal = run(f"{command} tank.toml log.csv -f own/mine.py:exact", code=2)
    assert "only the states at the samples" in refusal.err


def test_a_model_file_cannot_name_code(run):
    text = Path("tank.toml").read_text("utf-8")
    Path("asking.toml").write_text(f'filter = "own/mine.py:Mine"\n{text}', "utf-8")
    refusal = run("compare asking.toml log.csv", code=2)
    assert "filter" in refusal.err and "imported" not in refusal.err
