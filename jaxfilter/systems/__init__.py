"""Ready-made models."""

from jaxfilter.systems.chaotic import lorenz
from jaxfilter.systems.scalar import cubic_sensor
from jaxfilter.systems.terpolymerization import terpolymer

__all__ = ["cubic_sensor", "lorenz", "terpolymer"]
