"""A stiff filter at several sizes: a tubular reactor with fast mixing and a fast reaction.

Run `python benchmarks/stiff.py`, or give the numbers of states, as in `stiff.py 15 50`.
"""

import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from timing import require_agreement, seconds

import jaxfilter as jf

SAMPLES, SENSORS = 20, 4


def reactor(n):
    """Cells in a row, whose time constants run from about 1 down to a millionth."""
    mixing, rates = np.geomspace(10, 3e5, n), np.geomspace(1, 1e3, n)

    def drift(t, x, u, p):
        walled = jnp.concatenate([jnp.ones(1) + 0.3 * jnp.sin(t), x, x[-1:]])
        return mixing * (walled[:-2] - 2 * x + walled[2:]) - p["k"] * rates * x**2

    return jf.Model(
        drift=drift,
        diffusion=0.01 * np.eye(n),
        observe=lambda t, x, u, p: x[:: n // SENSORS][:SENSORS],
        noise_cov=1e-4 * np.eye(SENSORS),
        prior=jf.Gaussian(np.full(n, 0.3), 1e-3 * np.eye(n)),
        params={"k": 1.0},
    )


def measure(n):
    model, ts = reactor(n), np.arange(1.0, SAMPLES + 1)
    data = jf.simulate(model, ts, t0=0, key=jax.random.key(0)).data
    named = jf.EKF(integrator=jf.Integrator(diffrax.Kvaerno5()))
    calls = {
        "default": lambda: jf.EKF().log_likelihood(model, data),
        "Kvaerno5": lambda: named.log_likelihood(model, data),
        "Kvaerno5, gradient": lambda: jax.grad(
            lambda k: named.log_likelihood(model.with_params(k=k), data)
        )(1.0),
    }
    for name, call in calls.items():
        first, later = seconds(call), seconds(call)
        print(
            f"{n:4} states, {name:19} first call {first:6.1f} s, later {later:6.2f} s", flush=True
        )
    require_agreement(calls["default"](), calls["Kvaerno5"](), f"{n} states", tolerance=1e-4)


if __name__ == "__main__":
    jf.configure()
    for size in map(int, sys.argv[1:] or [50]):
        measure(size)
