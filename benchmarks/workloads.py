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
    runs: int = RUNS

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


def _in_arrays(drift, start, observed, params):
    n = len(start)
    model = jf.Model(
        drift=lambda t, x, u, p: drift(x, p),
        diffusion=0.1 * np.eye(n),
        observe=lambda t, x, u, p: x[:observed],
        noise_cov=0.05**2 * np.eye(observed),
        prior=jf.Gaussian(start, 0.05**2 * np.eye(n)),
        params=params,
    )
    return Workload(model, 0.05, 100, runs=256)


def stirred_tank(x, p):
    """Conversion and temperature, without dimensions, under Arrhenius kinetics."""
    rate = p["damkohler"] * (1 - x[0]) * jnp.exp(x[1] / (1 + x[1] / p["activation"]))
    return jnp.array([rate - x[0], p["heat"] * rate - (1 + p["cooling"]) * x[1]])


def column(x, p):
    """A binary distillation column, from the condenser down, with its feed on the middle tray."""
    y = p["volatility"] * x / (1 + (p["volatility"] - 1) * x)
    middle, vapour = len(x) // 2, p["reflux"] + p["feed"] / 2
    liquid = p["reflux"] + p["feed"] * (np.arange(len(x) - 1) >= middle)
    down = liquid * x[:-1] - vapour * y[1:]
    top, bottom = -p["feed"] / 2 * x[:1], p["feed"] / 2 * x[-1:]
    net = jnp.concatenate([top, down]) - jnp.concatenate([down, bottom])
    return net.at[middle].add(p["feed"] * 0.5) / p["holdup"]


def recurrent(x, p):
    return -x + p["weights"] @ jnp.tanh(x)


def network(x, p):
    for layer in ("first", "second"):
        x = jnp.tanh(p[layer] @ x + p[f"{layer} bias"])
    return p["last"] @ x


def array_workloads():
    """Models written with whole arrays, on which knowing each scalar saves less."""
    rng = np.random.default_rng(0)

    def weights(rows, columns):
        return rng.normal(size=(rows, columns)) / np.sqrt(columns)

    tank = {"damkohler": 0.072, "activation": 20.0, "heat": 8.0, "cooling": 0.3}
    trays = {"volatility": 1.6, "reflux": 0.6, "feed": 0.4, "holdup": 0.25}
    layers = {"first": weights(32, 4), "second": weights(32, 32), "last": weights(4, 32)}
    layers |= {f"{name} bias": 0.1 * rng.normal(size=32) for name in ("first", "second")}
    return {
        "stirred tank": _in_arrays(stirred_tank, [0.15, 0.9], 1, tank),
        "column": _in_arrays(column, np.linspace(0.9, 0.1, 32), 4, trays),
        "recurrent": _in_arrays(recurrent, rng.normal(size=20), 5, {"weights": weights(20, 20)}),
        "network": _in_arrays(network, rng.normal(size=4), 2, layers),
        "Lorenz-96, 40": Workload(jf.systems.lorenz96(40), 0.05, 100, runs=16),
        "Lorenz-96, 100": Workload(jf.systems.lorenz96(100), 0.05, 100, runs=16),
    }
