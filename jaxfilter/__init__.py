"""Estimate the state and the parameters of continuous-time stochastic systems."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that the command line's help needs no JAX.
_SUBPACKAGES = ("spec", "engine", "filters", "studies", "identification", "impulse", "files")


def __getattr__(name: str) -> Any:
    if name == "systems":
        return importlib.import_module("jaxfilter.systems")
    if not name.startswith("_"):
        for subpackage in _SUBPACKAGES:
            try:
                module = importlib.import_module(f"jaxfilter.{subpackage}")
            except ModuleNotFoundError:
                continue
            if name in getattr(module, "__all__", ()):
                return getattr(module, name)
    raise AttributeError(f"module 'jaxfilter' has no attribute {name!r}")
