"""jaxfilter beside cd-dynamax, like for like."""

import functools

import jax
import numpy as np
import peer
from jax.sharding import Mesh, PartitionSpec
from timing import first_call, race, race_first_calls, relative_error, require_agreement, seconds
from workloads import ONE_STEP, RUNS, Workload, ours

import jaxfilter as jf

# Under JAX 0.10 the peer deadlocks when every core runs a block of 256.
_PEER_BLOCKS = (16, 64, 256) if jax.__version_info__ >= (0, 12) else (16, 64)


def theirs(work, method="EKF", steps=1):
    step = steps and work.interval / steps
    return lambda params, ys: peer.log_likelihood(
        work.model.with_params(**params), work.ts, ys, method=method, step=step
    )


def on_every_core(function, block):
    def share(params, ys):
        return jax.lax.map(functools.partial(function, params), ys, batch_size=block)

    runs = PartitionSpec("runs")
    specs = {"in_specs": (PartitionSpec(), runs), "out_specs": runs, "check_vma": False}
    return jax.shard_map(share, mesh=Mesh(jax.local_devices(), "runs"), **specs)


def alone(ys):
    """One run on one device. A slice of the batch would be filtered on all of them."""
    return jax.device_put(np.asarray(ys)[0])


def compiled(function, *args):
    return functools.partial(jax.jit(function), *args)


def duel(what, mine, other, *args, tolerance=1e-6):
    calls = compiled(mine, *args), compiled(other, *args)
    require_agreement(calls[0](), calls[1](), what, tolerance)
    return race(*calls)


def compare(work, with_curves):
    """Our time and the peer's for each row of the table, and both curves of time against error."""
    params, ys = work.model.params, work.observations(RUNS)
    ekf, their_ekf, one = ours(work, jf.EKF(integrator=ONE_STEP)), theirs(work), alone(ys)
    # The peer gets the size of block that suits it best.
    sizes = _PEER_BLOCKS if jax.default_backend() == "cpu" else (RUNS,)
    mine = compiled(ekf, params, ys)
    others = [compiled(on_every_core(their_ekf, size), params, ys) for size in sizes]
    for other in others:
        require_agreement(mine(), other(), "batch")
    our_time, *their_times = race(mine, *others, budget=12)
    block = sizes[int(np.argmin(their_times))]
    rows = {
        "batch": [our_time, min(their_times)],
        "single": duel("one run", ekf, their_ekf, params, one),
        # The peer adds 1e-9 to each innovation variance, which a gradient feels more.
        "gradient": duel("gradient", *map(jax.grad, (ekf, their_ekf)), params, one, tolerance=1e-5),
        "ukf": duel(
            "UKF",
            ours(work, jf.UKF(integrator=ONE_STEP)),
            on_every_core(theirs(work, "UKF"), block),
            params,
            ys,
        ),
    }
    exact = compiled(ours(work, jf.EKF(integrator=jf.Integrator(rtol=1e-11))), params, ys)()
    default = compiled(ours(work, jf.EKF()), params, ys)
    their_default = compiled(on_every_core(theirs(work, steps=None), block), params, ys)
    require_agreement(default(), exact, "our defaults against a tight solution")
    require_agreement(their_default(), exact, "the peer's defaults against a tight solution")
    rows["defaults"] = race(default, their_default)

    def point(label, function):
        call = compiled(function, params, ys)
        error = relative_error(call(), exact)
        return label, min(seconds(call), seconds(call)), error

    def adaptive(rtol):
        return ours(work, jf.EKF(integrator=jf.Integrator(rtol=rtol)))

    def fixed(count):
        return ours(work, jf.EKF(integrator=jf.Integrator(substeps=count)))

    curves = with_curves and {
        "jaxfilter, error control": [point(f"{r:g}", adaptive(r)) for r in (1e-4, 1e-6, 1e-8)],
        "jaxfilter, fixed steps": [point(str(count), fixed(count)) for count in (1, 2, 4)],
        "cd-dynamax, fixed steps": [
            point(str(count), on_every_core(theirs(work, steps=count), block))
            for count in (1, 2, 4)
        ],
    }
    for row, wrap in (("first call", lambda f: f), ("first gradient", jax.grad)):
        rows[row] = race_first_calls([wrap(ekf), wrap(their_ekf)], params, one)
    return {"rows": rows, "curves": curves, "default error": relative_error(default(), exact)}


def lorenz96(n):
    """One run and 16: our time, the peer's, and our first call."""
    work = Workload(jf.systems.lorenz96(n), 0.05, 100)
    params, ys = work.model.params, work.observations(16)
    ekf, their_ekf = ours(work, jf.EKF(integrator=ONE_STEP)), theirs(work)
    return {
        "single": duel("Lorenz-96", ekf, their_ekf, params, alone(ys)),
        "batch": duel("Lorenz-96", ekf, on_every_core(their_ekf, 1), params, ys),
        "first call": first_call(ours(work, jf.EKF()), params, alone(ys)),
    }
