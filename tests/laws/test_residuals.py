"""Simulation, quantile residuals and fits under laws, and the finding that a sensor rounds."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxfilter as jf
from jaxfilter.cli import main

pytestmark = pytest.mark.unoptimised
slow = pytest.mark.slow
KEY, STEPS = jax.random.key(0), jf.Integrator(substeps=4)
LAWS = {"rate": jf.noise.Poisson(), "dial": jf.noise.Rounded(0.5), "assay": jf.noise.LogNormal()}
MODEL = jf.Model(
    drift=lambda t, x, u, p: -0.5 * x,
    diffusion=0.3,
    observe=lambda t, x, u, p: jnp.array([2 * jnp.exp(x[0]), x[0], jnp.exp(x[0])]),
    noise_cov=np.diag([0, 0.01, 0.25]),
    prior=jf.Gaussian(0, 0.09),
    channel_names=tuple(LAWS),
    noise=LAWS,
)


@slow
def test_the_residuals_of_simulated_records_are_standard_normal():
    ts = np.arange(25.0)
    ys = np.asarray(jf.simulate(MODEL, ts, key=KEY, runs=40, integrator=STEPS).data.ys)
    assert (ys[..., 0] % 1 == 0).all() and (ys[..., 1] % 0.5 == 0).all()
    below = ys < [-9, -9, 0.8]
    data = jf.Samples(ts, np.where(below, 0.8, ys), censored=-1 * below)
    estimate = jf.EKF(integrator=STEPS).filter(MODEL, data)
    for errors in np.reshape(estimate.standardised_innovation, (-1, 3)).T:
        assert stats.kstest(errors, "norm").pvalue > 0.01
    checks = [jf.check_residuals(estimate, seed=seed) for seed in (0, 0, 1)]
    assert not checks[0].warnings and (checks[0].count == 1000).all()
    assert checks[0].nis[0] == checks[1].nis[0] != checks[2].nis[0]
    one = jax.tree.map(lambda a: a[0] if np.ndim(a) > 1 else a, estimate)
    panel = one.plot(jax.tree.map(lambda a: a[0] if np.ndim(a) == 3 else a, data)).axes[-1]
    assert panel.collections[0].get_paths()[0].vertices[:, 1].min() > 0
    assert [line.get_marker() for line in panel.lines].count("v") == 1


def decay(law, noise_cov=0.0, **params):
    return jf.Model(
        drift=lambda t, x, u, p: -p["k"] * x,
        observe=lambda t, x, u, p: 30 * x,
        noise_cov=noise_cov,
        prior=jf.Gaussian(1, 0),
        params={"k": 0.2, **params},
        noise={0: law},
    )


@slow
def test_a_fit_of_several_records_finds_scipys_optimum_and_errors():
    rng, times = np.random.default_rng(0), [np.linspace(0, 9, n) for n in (30, 19)]
    counts = [rng.negative_binomial(4, 4 / (4 + 30 * np.exp(-0.3 * ts))) for ts in times]
    records = [
        jf.Samples(ts, np.minimum(ys, 25), censored=1 * (ys >= 25))
        for ts, ys in zip(times, counts, strict=True)
    ]
    model = decay(jf.noise.NegativeBinomial(lambda p: p["size"]), size=10.0)
    fit = jf.fit(model, records, free={"k": "positive", "size": "positive"})
    ts, ys = np.concatenate(times), np.concatenate(counts)

    def cost(values):
        law = stats.nbinom(values[1], values[1] / (values[1] + 30 * np.exp(-values[0] * ts)))
        return -np.where(ys >= 25, law.logsf(24), law.logpmf(ys)).sum()

    best = optimize.minimize(cost, [0.3, 4], method="Nelder-Mead", tol=1e-9)
    moves = 1e-3 * np.diag(best.x)
    second = [
        [sum(i * j * cost(best.x + i * a + j * b) for i in (-1, 1) for j in (-1, 1)) for a in moves]
        for b in moves
    ]
    errors = 2e-3 * best.x * np.sqrt(np.diagonal(np.linalg.inv(second)))
    assert fit.converged and fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose([fit.std_errors["k"], fit.std_errors["size"]], errors, rtol=0.02)


@slow
def test_a_plans_information_is_fishers():
    ts = np.linspace(0, 9, 40)
    information = jf.fisher_information(decay(jf.noise.Poisson()), ts, {"k": "positive"})
    exact = np.sum(ts**2 * 30 * np.exp(-0.2 * ts)) ** -0.5
    assert information.std_errors["k"] == pytest.approx(exact, rel=0.05)


@slow
def test_the_bound_takes_a_laws_information():
    model = jf.Model(
        drift=lambda t, x, u, p: 0 * x,
        observe=lambda t, x, u, p: jnp.array([5 * jnp.exp(x[0]), x[0]]),
        noise_cov=np.diag([0, 0.25]),
        prior=jf.Gaussian(0, 0.16),
        noise={0: jf.noise.Poisson(), 1: jf.noise.StudentT(3)},
    )
    bound = jf.cramer_rao_bound(model, np.arange(3.0), key=KEY, runs=2000)
    each = 5 * np.exp(0.08) + (4 / 6) / 0.25
    assert_allclose(bound.cov[:, 0, 0], 1 / (1 / 0.16 + each * np.arange(1, 4)), rtol=0.02)


@pytest.fixture(scope="module")
def findings():
    """The warnings on values `ys` that were predicted as `mean`, with the right variance."""
    model = decay(jf.noise.Normal(), 1.0)
    template = jf.KalmanFilter().filter(model, jf.Samples([0.0], [30.0]))

    def findings(ys, mean):
        errors = (ys - mean)[:, None]
        parts = {"innovation": errors, "standardised_innovation": errors / errors.std()}
        parts |= {"observation_mean": mean[:, None], "innovation_cov": np.ones((len(ys), 1, 1))}
        return " ".join(jf.check_residuals(dataclasses.replace(template, **parts)).warnings)

    return findings


@pytest.mark.parametrize("seed", range(5))
def test_rounding_is_named_when_it_matters_and_only_then(findings, seed):
    rng = np.random.default_rng(seed)
    noise, ts = rng.normal(size=300), np.linspace(0, 1, 300)
    for truth in (20 + 8 * ts**2, 900 * np.sin(9 * ts), 20 + 0.5 * np.sin(30 * ts)):
        coarse = np.round(0.3223 * np.round((truth + 0.02 * noise) / 0.3223) + 0.1, 2)
        said = findings(coarse, truth + 0.1)
        assert "steps of 0.32" in said and "Rounded(0.32" in said and "outliers" not in said
        spike = 3.223 * (np.arange(300) == 77)
        said = findings(coarse + spike, truth + 0.1)
        assert "Rounded(0.32" in said and "outliers" in said
        held = np.repeat((truth + 0.1 * noise)[::10], 10)
        for ys in (truth + noise, np.round(truth + 0.1 * noise, 1) + spike, held):
            assert "Rounded" not in findings(ys, truth)
    ramp = np.arange(300.0)
    assert "Rounded" not in findings(ramp, ramp + 0.2 * noise)


@slow
def test_the_command_line_names_the_rounding_and_takes_the_law(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXFILTER_CACHE", "off")
    ts = np.arange(120.0)
    ys = 0.5 * np.round(20 * np.exp(-0.02 * ts) / 0.5)
    Path("log.csv").write_text("t,y\n" + "".join(f"{t},{y}\n" for t, y in zip(ts, ys, strict=True)))
    text = 'format = 2\n[states]\nx = { drift = "-k*x", mean = 20, sd = 0 }\n[observations]\n'
    text += 'y = { value = "x", %s }\n[parameters]\nk = { value = 0.021, fit = "positive" }\n'

    def run(*line):
        with pytest.raises(SystemExit) as stop:
            main(list(line))
        assert not stop.value.code
        return capsys.readouterr().out

    Path("m.toml").write_text(text % "sd = 0.15")
    (said,) = [
        w for w in json.loads(run("fit", "m.toml", "log.csv", "--json"))["warnings"] if "steps" in w
    ]
    assert "steps of 0.5" in said and 'law = "Rounded", step = 0.5' in said
    Path("m.toml").write_text(text % 'sd = 0.02, law = "Rounded", step = 0.5')
    fit = json.loads(
        run("fit", "m.toml", "log.csv", "--json", "--save", "f.toml", "--report", "r.html")
    )
    assert fit["params"]["k"] == pytest.approx(0.02, rel=1e-3)
    assert "steps of" not in " ".join(fit["warnings"])
    assert "Rounded with step 0.5" in run("check", "f.toml")

    for name in ("dosing.toml", "dosing.csv"):
        shutil.copy(Path(__file__).parents[1] / "files" / "exports" / name, name)
    assert "at most" in run("check", "dosing.toml", "dosing.csv")
    result = json.loads(run("filter", "dosing.toml", "dosing.csv", "--json"))
    assert result["log_likelihood"] == pytest.approx(2.86559, abs=1e-5)
