"""The models and records that the speed benchmarks share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf

RUNS = 1024
ONE_STEP = jf.Integrator(substeps=1)


class Workload(NamedTuple):
    model: jf.Model
    interval: float
    samples: int

    @property
    def ts(self):
        return self.interval * np.arange(self.samples)

    def observations(self, runs):
        return jf.simulate(self.model, self.ts, key=jax.random.key(0), runs=runs).data.ys


def ours(work, method):
    """The log-likelihood as a function of the parameters and the observations."""
    return lambda params, ys: method.log_likelihood(
        work.model.with_params(**params), jf.Samples(work.ts, ys)
    )


def generators():
    """Three coupled generators on a grid, written as any user would: no polynomial anywhere."""

    def drift(t, x, u, p):
        angle, speed = x[:3], x[3:]
        flow = p["coupling"] * jnp.sin(angle[:-1] - angle[1:])
        exported = jnp.append(flow, 0.0) - jnp.append(0.0, flow)
        torque = p["power"] - p["damping"] * speed - p["grid"] * jnp.sin(angle) - exported
        return jnp.concatenate([speed, torque])

    return jf.Model(
        drift=drift,
        diffusion=np.diag([0.01, 0.01, 0.01, 0.2, 0.2, 0.2]),
        observe=lambda t, x, u, p: p["grid"] * jnp.sin(x[:3]),
        noise_cov=0.05**2 * np.eye(3),
        prior=jf.Gaussian([0.3, 0.1, 0.2, 0.0, 0.0, 0.0], 0.01 * np.eye(6)),
        params={"power": [0.8, 0.3, 0.5], "damping": 0.5, "grid": 2.0, "coupling": 1.0},
    )


def workloads():
    return {
        "terpolymer": Workload(jf.systems.terpolymer(), 0.1, 100),
        "Lorenz": Workload(jf.systems.lorenz(), 0.02, 500),
        "generators": Workload(generators(), 0.05, 200),
    }
