"""Random paths of a model's Itô equation dx = f dt + g dW."""

from jaxfilter.solvers.sde.paths import SDE, Path

__all__ = ["SDE", "Path"]
