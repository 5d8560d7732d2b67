"""Solves and steps that diffrax itself takes, one run at a time.

They serve every solver that is more than a tableau, and every step-size controller and adjoint.
"""

from jaxfilter.solvers.delegated.solve import solve_interval, take_step

__all__ = ["solve_interval", "take_step"]
