"""What impulse control carries from one time to the next. Runs are on the last axis."""

from typing import Any, NamedTuple, Self

import jax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxfilter.backend.lanes import Lanes, select
from jaxfilter.inference.gaussian.belief import GaussianBelief
from jaxfilter.inference.recursion import AbstractBelief


class Phase:
    """A run watches for the threshold, waits for a train's next pulse, or is within a pulse."""

    WATCHING, WAITING, PULSING = range(3)


class AbstractState(AbstractBelief):
    def replace_where(self, chosen: Bool[Array, " lanes"], **parts: Any) -> Self:
        """Replace some fields in the `chosen` runs only."""
        old = {name: getattr(self, name) for name in parts}
        new = select(chosen, parts, old)
        return self.replace(**jax.tree.map(lambda a, b: a.astype(b.dtype), new, old))


class PulseStart(NamedTuple):
    time: Float[Array, "*pulses lanes"]
    """Since the start of the run."""
    intensity: Float[Array, "*pulses lanes"]
    variance: Float[Array, "*pulses lanes"]


class PulseEnd(NamedTuple):
    variance: Float[Array, "*pulses lanes"]
    reading: Float[Array, "*pulses m lanes"]
    mean: Float[Array, "*pulses n lanes"]


class TriggerState(AbstractState):
    phase: Int[Array, " lanes"]
    wait: Lanes
    """The time left of a wait or of a pulse."""
    count: Int[Array, " lanes"]
    """How many pulses have begun."""
    in_train: Bool[Array, " lanes"]
    """Whether another pulse is to follow the latest, without waiting for the threshold."""
    lowest: Lanes
    """The variance after the train's last pulse that made progress."""
    stalls: Int[Array, " lanes"]
    """How many pulses have ended since that one."""
    effort: Lanes
    reading: Float[Array, "m lanes"]
    """These two are the latest pulse's. A simulated reading accumulates over the width."""
    requested: PulseStart
    """The latest pulse that was due, even if the run failed instead of firing it."""
    floor: Float[Array, "n n lanes"]
    """The covariance that an infinite intensity would have left then."""
    starts: PulseStart
    ends: PulseEnd
    """These two have a row for each of `max_firings` pulses, which is zero until it is used."""


class PlantState(AbstractState):
    state: Float[Array, "n lanes"]
    step: Lanes
    """The size of the SDE solver's next step; infinite until one has been tried."""
    draws: UInt32[Array, " lanes"]
    readings: UInt32[Array, " lanes"]
    """These two count the draws so far of the system's noise and of the sensor's."""


class ControllerBelief(AbstractState):
    filter: GaussianBelief
    trigger: TriggerState
    plant: PlantState | None
    """The simulated system, if there is one."""
    clock: Lanes
    """The time from the start of the run to the latest node."""
