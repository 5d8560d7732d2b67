"""Random paths of a model's Itô equation, for simulation and the sampling filters."""

from jaxfilter.solvers.sde.paths import SDE, Path

__all__ = ["SDE", "Path"]
