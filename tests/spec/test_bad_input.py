"""A mistake gets an error that says what was expected and what came."""

import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

MODEL, DATA = jf.systems.lorenz(), jf.Samples([0, 0.1], [1, 2])


def run(data=DATA, **parts):
    return jf.EKF().filter(MODEL.replace(**parts), data)


MISTAKES = [
    (lambda: jf.Samples([0, 2, 1], [1, 2, 3]), r"non-decreasing.*ts\[1\] = 2.*ts\[2\] = 1"),
    (lambda: jf.Samples([0, np.nan], [1, 2]), "ts must be finite"),
    (lambda: jf.Samples([], []), "at least one time"),
    (lambda: jf.Samples([0, 1], [1, np.inf]), "inf at index.*NaN, not infinity"),
    (lambda: jf.Samples([0, 1, 2], np.ones((2, 3))), r"shape \(3, channels\).*Transpose"),
    (lambda: jf.Samples([0, 1], ["a", "b"]), "real numbers"),
    (lambda: jf.Samples([0, 1], [1j, 2]), "real numbers"),
    (lambda: jf.Samples(pd.date_range("2020", periods=2), [1, 2]), "convert dates"),
    (lambda: jf.Samples(pd.date_range("2020", periods=2, tz="UTC"), [1, 2]), "unit of time"),
    (lambda: jf.EKF().forecast(MODEL, ([0], [1]), [2]), "forecast needs a record"),
    (lambda: jf.EKF().sample_paths(MODEL, DATA, key=None, paths=1e3), "paths must be"),
    (lambda: jf.Samples([0, 1], [1, 2], t0=0.5), "t0 must not be after"),
    (lambda: jf.Samples(np.float32(1.7e9) + np.arange(3, dtype="f4"), [1, 2, 3]), "float32"),
    (
        lambda: jf.Samples([0, 2], [1, 2], inputs=jf.Inputs([1, 2], [0, 0])),
        "must cover.*from 1 to 2",
    ),
    (
        lambda: jf.Samples([0, 2], [1, 2], inputs=jf.Inputs([0, 1], [0, 0], hold="linear")),
        "must cover",
    ),
    (lambda: jf.Samples([0, 2], [1, 2], inputs=np.ones(2)), r"Inputs\(ts, us\)"),
    (lambda: jf.Inputs([0, 1], [0, np.nan]), "us must be finite"),
    (lambda: jf.Inputs([0, 1], [0, 1], hold="lineer"), "Did you mean 'linear'"),
    (lambda: jf.Gaussian([0, 0], [1, 1]), r"shape \(2, 2\).*jnp.diag"),
    (lambda: jf.Gaussian([0, 0], [[1, 0], [0.5, 1]]), "symmetric"),
    (lambda: jf.Gaussian([0, 0], [[1, 2], [2, 1]]), "smallest eigenvalue is -1"),
    (lambda: jf.Gaussian([0, 0], [[1e-18, 2], [2, 1e18]]), "positive semi-definite"),
    (lambda: MODEL.with_params(sigm=1.0), "Did you mean 'sigma'"),
    (lambda: MODEL.with_params(rho=np.ones(3)), r"has shape \(\), got \(3,\)"),
    (lambda: MODEL.with_params(rho=np.nan), "'rho' must be finite"),
    (lambda: run(noise_cov=-1.0), "negative variance"),
    (lambda: run(noise_cov=lambda t, x, u, p: -jnp.eye(1)), "noise_cov.*negative variance"),
    (lambda: run(prior=lambda p: jf.Gaussian([0, 0, 0], -p["rho"] * jnp.eye(3))), "prior's cov"),
    (lambda: run(drift=lambda t, x, u, p: x[:2]), r"drift must have shape \(3,\).*got \(2,\)"),
    (lambda: run(drift=lambda t, x, u, p: x * p["Rho"]), "Did you mean 'rho'"),
    (lambda: run(drift=lambda t, x, u, p: x * x[3]), "out of bounds"),
    (lambda: run(drift=lambda t, x, u, p: x * x[-4]), "out of bounds"),
    (lambda: run(drift=lambda t, x, u, p: x.at[3].set(1.0)), "out of bounds"),
    (lambda: run(drift=lambda t, x, u, p: x[np.arange(1, 4)]), "out of bounds"),
    (lambda: run(drift=lambda t, x, u, p: jnp.take(x, np.arange(1, 4))), "out of bounds"),
    (lambda: run(drift=lambda t, x, u, p: jax.new_ref(x)[...]), "mutable arrays"),
    (lambda: run(drift=lambda t, x, u, p: x * u[0]), "no inputs were given"),
    (lambda: run(drift=lambda t, x, u, p: np.sin(x)), "jax.numpy in place of numpy"),
    (lambda: run(drift=lambda t, x, u, p: x if x[0] > 0 else -x), "jnp.where"),
    (lambda: run(drift=lambda x: x), r"drift\(t, x, u, p\)"),
    (lambda: run(diffusion=lambda t, x, u, p: x), "diffusion must have shape.*jnp.diag"),
    (lambda: run(state_names=("a", "b")), "Expected 3 state_names"),
    (lambda: run(state_angles=["X"]), "Did you mean 'x'"),
    (lambda: run(jf.Samples([0, 1], np.ones((2, 2)))), "observes 1 channels.*has 2"),
    (lambda: run(([0, 1], [1, 2])), r"Samples\(ts, ys\)"),
    (
        lambda: jf.EKF().forecast(
            MODEL, jf.Samples([0], np.ones((2, 1, 1))), 1, inputs=jf.Inputs([0], np.ones((3, 1, 1)))
        ),
        r"same runs, got \[2, 3\]",
    ),
    (lambda: jf.EKF().filter(MODEL, DATA, at=[-1]), "must not precede the prior"),
    (lambda: jf.EKF(integrator=diffrax.Tsit5()), r"Integrator\(solver=...\)"),
    (lambda: jf.EKF(iterations=0), "positive integer"),
    (lambda: jf.Integrator(diffrax.Euler()), "needs `substeps`"),
    (lambda: jf.Integrator(substeps=2, rtol=1e-3), "not both"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[text for _, text in MISTAKES])
def test_mistake(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


def test_masked_values_are_missing():
    rows = [np.ma.array([1, -999], mask=[False, True]), np.array([3, 4])]
    for ys in (rows, np.ma.stack(rows)):
        np.testing.assert_array_equal(jf.Samples([0, 1], ys).ys, [[1, np.nan], [3, 4]])


def test_what_cannot_be_checked_under_jit_fails_the_run():
    @jax.jit
    def ok(ts, ys, variance):
        model = MODEL.replace(prior=jf.Gaussian([1, 1, 20], variance * jnp.eye(3)))
        return jf.EKF().filter(model, jf.Samples(ts, ys)).ok

    ts, ys = np.array([0, 0.1]), np.array([1.0, 2.0])
    assert ok(ts, ys, 1.0)
    assert not any([ok(ts[::-1], ys, 1.0), ok(ts, ys * np.inf, 1.0), ok(ts, ys, -0.1)])


@pytest.mark.slow
def test_importing_changes_nothing_and_configure_does():
    script = """
import os, jax, jaxfilter as jf
before = dict(jax.config.values), dict(os.environ)
for name in jf.__all__:
    getattr(jf, name)
assert (dict(os.environ), jax.config.jax_enable_x64) == (before[1], False)
jf.configure(cpu_devices=3)
assert jax.device_count() == 3 and jax.numpy.ones(1).dtype == "float64"
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
