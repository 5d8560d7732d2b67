"""Simulation, and the comparison of filters on simulated runs."""

from jaxfilter.studies.simulation import Simulation, simulate

__all__ = ["Simulation", "simulate"]
