"""Ordinary and stochastic differential equations across one interval, through diffrax.

It may read a model's equations, and knows nothing of filtering.
"""

from jaxfilter.solvers.integrator import Integrator

__all__ = ["Integrator"]
