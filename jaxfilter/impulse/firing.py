"""What the controller does as a pulse begins and as it ends."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import Lanes
from jaxfilter.impulse.plant import Plant
from jaxfilter.impulse.pulses import MAX_POWER, TARGET, WIDTH, Pulses
from jaxfilter.inference.recursion import Belief, Constants
from jaxfilter.inference.timeline import Segment
from jaxfilter.spec.status import Status, first_failure, status_if

THRESHOLD, SPACING, ALLOWED, READINGS, PERIODIC, FIRST = (
    f"impulse.{n}" for n in ("threshold", "spacing", "allowed", "readings", "periodic", "first")
)
"""`ALLOWED` limits the firings. A `PERIODIC` run is one train at the cap, from the time `FIRST`."""

WATCHING, WAITING, PULSING = range(3)

# A train has stalled once this many pulses in a row have gained next to nothing.
_PATIENCE = 10


def chosen(where: Array, new: Belief, old: Belief) -> Belief:
    """`old`, with the parts in `new` for some runs."""
    return old | {k: jnp.where(where, v, old[k]).astype(old[k].dtype) for k, v in new.items()}


@dataclasses.dataclass(eq=False)
class Trigger:
    """Readings come from the `plant`, or from the table `READINGS`, or are as predicted."""

    pulses: Pulses
    plant: Plant | None
    max_firings: int

    def start(self, n: int, constants: Constants) -> Belief:
        zero, none = jnp.zeros_like(constants[TARGET][:1]), jnp.zeros(1, jnp.int32)

        def zeros(*shape: int) -> Array:
            return jnp.zeros((*shape, 1), zero.dtype)

        return {
            "phase": jnp.where(constants[PERIODIC], WAITING, WATCHING).astype(jnp.int32),
            "wait": constants[FIRST],
            "count": none,
            "more": none > 0,
            "stale": none,
            "best": zero + jnp.inf,
            "power": zero + 1,
            "reading": zeros(self.pulses.m),
            # The time and the intensity of the pulse that a run stopped at, and its floor.
            "refused": zeros(2),
            "floor": zeros(n, n),
            # Of each pulse: time, intensity and variance; then variance, reading and mean.
            "starts": zeros(self.max_firings, 3),
            "ends": zeros(self.max_firings, 1 + self.pulses.m + n),
        }

    def fire(
        self,
        now: Belief,
        constants: Constants,
        here: Segment,
        time: Lanes,
        due: Array,
        reverse: bool,
    ) -> Belief:
        pulses, periodic, cap = self.pulses, constants[PERIODIC], constants[MAX_POWER]
        before = pulses.watched(now, constants)
        # While a train waited, its variance may have fallen to the target unaided.
        needless = due & ~periodic & (before <= constants[TARGET])
        now = chosen(needless, {"phase": jnp.asarray(WATCHING)}, now)
        due &= ~needless
        choice = pulses.choose(now, constants, here, due & ~periodic, reverse, in_stages=True)
        # Pulses that are spread in time may yet reveal what no single one can.
        hopeful = jnp.isfinite(cap) & (constants[SPACING] + constants[WIDTH] > 0)
        forced = periodic | (hopeful & (choice.status == Status.TARGET_UNREACHABLE))
        power = jnp.where(due, jnp.where(forced, cap, choice.power), 1)
        status = first_failure(
            jnp.where(forced, 0, choice.status),
            status_if(now["count"] >= constants[ALLOWED], Status.TOO_MANY_FIRINGS),
        )
        refused = jax.lax.stop_gradient(_rows(time, jnp.sqrt(power)))
        now = chosen(due, {"status": status, "refused": refused, "floor": choice.floor}, now)
        due &= status == Status.OK

        new: Belief = {
            "starts": _noted(now["starts"], now["count"], _rows(time, jnp.sqrt(power), before)),
            "count": now["count"] + 1,
            "more": forced | ~choice.suffices,
            "best": jnp.where(now["phase"] == WATCHING, jnp.inf, now["best"]),
            "power": power,
            "phase": jnp.asarray(PULSING),
            "wait": constants[WIDTH],
            "reading": jnp.zeros_like(now["reading"]),
        }
        if READINGS in constants:
            index = jnp.minimum(now["count"], self.max_firings - 1)
            new["reading"] = linalg.transpose(linalg.rows(constants[READINGS][..., 0], index))
        elif self.plant is None:
            expected: Any = pulses.look(now, constants, here).observed
            new["reading"] = expected.observation_mean
        elif not pulses.wide:
            new["reading"] = self.plant.read(now, constants, here, 1 / power, None)
            new["reads"] = now["reads"] + 1
        if pulses.wide:
            return chosen(due, new, now)
        update = pulses.jump(now, constants, here, new["reading"], 1 / power)
        new |= {"status": update.status, "gained": now["gained"] + update.log_likelihood}
        return self.finish(chosen(due, update.belief | new, now), constants, due)

    def finish(self, now: Belief, constants: Constants, due: Array) -> Belief:
        periodic, after = constants[PERIODIC], self.pulses.watched(now, constants)
        mean = self.pulses.filter.moments(now, constants)[0]
        row = jnp.concatenate([after[None], now["reading"], mean])
        gains = now["best"] - after > (after - constants[TARGET]) / self.max_firings
        stale = jnp.where(gains, 0, now["stale"] + 1)
        timed = constants[SPACING] + constants[WIDTH] > 0
        stalled = now["more"] & timed & ~periodic & (stale >= _PATIENCE)
        spent = periodic & (now["count"] >= constants[ALLOWED])
        new = {
            "ends": _noted(now["ends"], now["count"] - 1, row),
            "phase": jnp.where(now["more"], WAITING, WATCHING),
            "wait": jnp.where(spent, jnp.inf, constants[SPACING]),
            "stale": stale,
            "best": jax.lax.stop_gradient(jnp.where(gains, after, now["best"])),
            "status": first_failure(now["status"], status_if(stalled, Status.TRAIN_STALLED)),
        }
        return chosen(due, new, now)


def _rows(*rows: Lanes) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*rows))


def _noted(table: Array, index: Array, row: Array) -> Array:
    return jnp.where((jnp.arange(len(table))[:, None] == index[None])[:, None], row[None], table)
