"""jaxfilter against itself: other routes to a batch, growth with size, and memory."""

import functools
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
from timing import first_call, race, require_agreement
from workloads import ONE_STEP, RUNS, Workload, ours, workloads

import jaxfilter as jf

EKF = jf.EKF(integrator=ONE_STEP)


def routes(work):
    """The time of each route, as a multiple of the EKF's on a batch."""
    params, ys, ekf = work.model.params, work.observations(RUNS), ours(work, EKF)
    each = jax.tree.map(lambda value: jnp.broadcast_to(value, (RUNS, *value.shape)), params)
    calls = {
        "batch": (ekf, params, ys),
        "vmap over runs": (jax.vmap(ekf, (None, 0)), params, ys),
        "vmap over parameters": (jax.vmap(ekf, (0, None)), each, ys[0]),
        "polynomial filter": (
            ours(work, jf.PolynomialFilter(taylor_order=2, integrator=ONE_STEP)),
            params,
            ys,
        ),
    }
    calls = {name: functools.partial(jax.jit(f), *args) for name, (f, *args) in calls.items()}
    require_agreement(calls["vmap over runs"](), calls["batch"](), "vmap")
    base, *others = race(*calls.values(), rounds=15)
    return {name: time / base for name, time in zip(list(calls)[1:], others, strict=True)}


def growth(work):
    """The time at 10 and 100 times the size, as a multiple of the time at the usual size."""

    def more_runs(factor):
        ys = jnp.tile(work.observations(RUNS), (factor, 1, 1))
        return functools.partial(jax.jit(ours(work, EKF)), work.model.params, ys)

    def more_samples(factor):
        longer = work._replace(samples=factor * work.samples)
        ys = jnp.tile(longer.observations(1), (128, 1, 1))
        return functools.partial(jax.jit(ours(longer, EKF)), work.model.params, ys)

    ratios = {}
    for name, sized in (("runs", more_runs), ("samples", more_samples)):
        base, *others = race(*map(sized, (1, 10, 100)))
        ratios[name] = [time / base for time in others]
    return ratios


def first_call_at_size(n):
    """The seconds to compile and run the default EKF on Lorenz-96 with `n` states."""
    work = Workload(jf.systems.lorenz96(n), 0.05, 100)
    return first_call(ours(work, jf.EKF()), work.model.params, work.observations(1)[0])


def long_gradient_megabytes():
    """The peak memory of a new process that differentiates over 100,000 reactor samples."""
    return float(subprocess.check_output([sys.executable, __file__]))


if __name__ == "__main__":
    jf.configure()
    work = workloads()["terpolymer"]._replace(samples=100_000)
    gradient = jax.grad(ours(work, jf.EKF()))(work.model.params, work.observations(1)[0])
    assert all(jnp.isfinite(part) for part in gradient.values())
    try:
        # A child's rusage begins at its parent's size; this figure does not.
        with open("/proc/self/status") as status:
            print(next(int(line.split()[1]) for line in status if "VmHWM" in line) / 1e3)
    except FileNotFoundError:
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
