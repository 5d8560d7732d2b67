"""How often is a sound filter said to be lost?

    python benchmarks/false_alarms.py [--runs 1000]

Each filter runs on records that its own model simulated. A shorter record is the start of a long
one. The ensemble, the particles and the counts get a fifth of the runs.
"""

import argparse
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from jaxfilter.inference.lost import warn_if_lost

LENGTHS = (20, 200, 2000)


def cases():
    """Each has a name, a model, a filter, an interval, a share of the runs and one of outliers."""
    steps = {"integrator": jf.Integrator(substeps=2)}
    points = steps | {"key": jax.random.key(1)}
    lag = jf.Model(
        drift=lambda t, x, u, p: jnp.array([-x[0], x[0] - x[1]]),
        diffusion=0.5 * np.eye(2),
        observe=lambda t, x, u, p: x,
        noise_cov=0.04 * np.eye(2),
        prior=jf.Gaussian(np.zeros(2), np.eye(2)),
    )
    counts = lag.replace(
        observe=lambda t, x, u, p: 3 * jnp.exp(x[:1]), noise_cov=0, noise={0: jf.noise.Poisson()}
    )
    lorenz = jf.systems.lorenz()
    yield "Kalman, linear", lag, jf.KalmanFilter(), 0.1, 1, 0
    yield "Kalman with a gate, 5% outliers", lag, jf.KalmanFilter(gate=3), 0.1, 1, 0.05
    yield "EKF, van der Pol", jf.systems.van_der_pol(), jf.EKF(**steps), 0.05, 1, 0
    yield "UKF, Lorenz", lorenz, jf.UKF(**steps), 0.01, 1, 0
    yield "EKF, Poisson counts", counts, jf.EKF(**steps), 0.1, 0.2, 0
    yield "ensemble of 50, Lorenz", lorenz, jf.EnsembleFilter(50, **points), 0.01, 0.2, 0
    yield "200 particles, linear", lag, jf.ParticleFilter(200, **points), 0.1, 0.2, 0


def alarms(estimate, length):
    def start(array):
        array = np.asarray(array)
        return array[:, :length] if array.ndim > 2 else array

    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_if_lost(jax.tree.map(start, estimate))
    return re.search(r"in ([\d,]+) of", str(caught[0].message))[1] if caught else "0"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    most = parser.parse_args().runs
    jf.configure()
    print("| filter and model | runs |", " | ".join(f"{n:,} samples" for n in LENGTHS), "|")
    for name, model, method, interval, share, outliers in cases():
        ts, runs = interval * np.arange(max(LENGTHS)), int(share * most)
        options = {"runs": runs, "integrator": jf.Integrator(substeps=4)}
        ys = np.asarray(jf.simulate(model, ts, key=jax.random.key(0), **options).data.ys)
        ys = ys + 20 * (np.random.default_rng(0).uniform(size=ys.shape) < outliers)
        estimate = method.filter(model, jf.Samples(ts, ys), throw=False)
        counts = [alarms(estimate, length) for length in LENGTHS]
        print(f"| {name} | {int(estimate.ok.sum()):,} |", " | ".join(counts), "|", flush=True)


if __name__ == "__main__":
    main()
