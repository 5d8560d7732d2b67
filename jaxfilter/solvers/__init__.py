"""Ordinary and stochastic differential equations across one interval, by diffrax's methods.

It may read a model's equations. It knows nothing of filtering, and leaves storage and fusion to
the back end.
"""

from jaxfilter.solvers.integrator import Integrator
from jaxfilter.solvers.rosenbrock import Rodas5P

__all__ = ["Integrator", "Rodas5P"]
