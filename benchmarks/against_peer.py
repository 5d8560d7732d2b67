"""jaxfilter beside cd-dynamax, like for like."""

import functools

import diffrax
import jax
import numpy as np
import peer
from jax.sharding import Mesh, PartitionSpec
from timing import race, race_first_calls, relative_error, require_agreement, seconds
from workloads import ONE_STEP, ours

import jaxfilter as jf

# Under JAX 0.10 the benchmark hangs when every core runs one of the peer's largest blocks.
_PEER_BLOCKS = (16, 64, 256) if jax.__version_info__ >= (0, 12) else (16, 64)
_PEER_BLOCKS_OF_FEW = (1, 8) if jax.__version_info__ >= (0, 12) else (1,)
# The peer's settings to try: its limit on steps, and the loop that diffrax builds for it.
_FORWARD = ({"spare": 1}, {"spare": 0, "adjoint": diffrax.DirectAdjoint()})
_REVERSE = ({"spare": 1}, {"spare": 0})


def theirs(work, method="EKF", steps=1, **tuning):
    return lambda params, ys: peer.log_likelihood(
        work.model.with_params(**params), work.ts, ys, method=method, steps=steps, **tuning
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


def duel(what, mine, others, *args, tolerance=1e-6, budget=3.0):
    """Our time and the peer's best, and which of its settings gave that."""
    mine, *others = (compiled(function, *args) for function in (mine, *others))
    for other in others:
        require_agreement(mine(), other(), what, tolerance)
    our_time, *their_times = race(mine, *others, budget=budget)
    return [our_time, min(their_times)], int(np.argmin(their_times))


def compare(work, in_full):
    """Our time and the peer's for each row of the tables."""
    params, ys = work.model.params, work.observations(work.runs)
    ekf, one, rows = ours(work, jf.EKF(integrator=ONE_STEP)), alone(ys), {}
    rows["single"], best = duel("one run", ekf, [theirs(work, **t) for t in _FORWARD], params, one)
    tuning, sizes = _FORWARD[best], blocks_for(work)
    their_ekf = theirs(work, **tuning)
    batches = [on_every_core(their_ekf, size) for size in sizes]
    rows["batch"], best = duel("batch", ekf, batches, params, ys, budget=6)
    block, gradients = sizes[best], [jax.grad(theirs(work, **t)) for t in _REVERSE]
    # The peer adds 1e-9 to each innovation variance, which a gradient feels more.
    rows["gradient"], best = duel("gradient", jax.grad(ekf), gradients, params, one, tolerance=1e-5)
    if not in_full:
        return rows
    ukf, their_ukf = ours(work, jf.UKF(integrator=ONE_STEP)), theirs(work, "UKF", **tuning)
    rows["ukf"] = duel("UKF", ukf, [on_every_core(their_ukf, block)], params, ys)[0]
    their_default = on_every_core(theirs(work, steps=None), block)
    rows["defaults"] = duel("defaults", ours(work, jf.EKF()), [their_default], params, ys)[0]
    rows["first call"] = race_first_calls([ekf, their_ekf], params, one)
    rows["first gradient"] = race_first_calls([jax.grad(ekf), gradients[best]], params, one)
    return rows


def blocks_for(work):
    """The sizes of block to try for the peer."""
    if jax.default_backend() != "cpu":
        return [work.runs]
    share = work.runs // jax.local_device_count()
    return [size for size in _PEER_BLOCKS if size <= share] or list(_PEER_BLOCKS_OF_FEW)


def time_against_error(work):
    params, ys = work.model.params, work.observations(work.runs)

    def ekf(**options):
        return ours(work, jf.EKF(integrator=jf.Integrator(**options)))

    exact = compiled(ekf(rtol=1e-11), params, ys)()

    def point(label, function):
        call = compiled(function, params, ys)
        error = relative_error(call(), exact)
        return f"{label:g}", min(seconds(call), seconds(call)), error

    return {
        "jaxfilter, error control": [point(r, ekf(rtol=r)) for r in (1e-4, 1e-6, 1e-8)],
        "jaxfilter, fixed steps": [point(count, ekf(substeps=count)) for count in (1, 2, 4)],
        "cd-dynamax, fixed steps": [
            point(count, on_every_core(theirs(work, steps=count, **_FORWARD[1]), 64))
            for count in (1, 2, 4)
        ],
    }
