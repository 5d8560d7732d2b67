"""Ready-made models."""

from jaxfilter.systems.chaotic import lorenz, lorenz96
from jaxfilter.systems.oscillators import van_der_pol
from jaxfilter.systems.reactors import batch_reactor
from jaxfilter.systems.scalar import cubic_sensor
from jaxfilter.systems.terpolymerization import terpolymer
from jaxfilter.systems.tracking import coordinated_turn

__all__ = [
    "batch_reactor",
    "coordinated_turn",
    "cubic_sensor",
    "lorenz",
    "lorenz96",
    "terpolymer",
    "van_der_pol",
]
