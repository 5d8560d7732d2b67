"""Telling an ODE from a model's structure, and never from a value that a fit may move."""

import jax

from jaxfilter.spec.checks import is_traced
from jaxfilter.spec.gaussian import ExactStart, Gaussian
from jaxfilter.spec.model import Model, trace_model
from jaxfilter.symbolic import graph, reader
from jaxfilter.symbolic.equations import Equations
from jaxfilter.symbolic.values import as_entries, constant


def is_ode(model: Model, equations: Equations, n_inputs: int) -> bool:
    """Whether the state's covariance is zero at all times, whatever the parameters."""
    is_noisy = graph.nonzero(equations.diffusion).any() or equations.has_jump_noise
    return not is_noisy and equations.step is None and _starts_exactly(model, n_inputs)


def _starts_exactly(model: Model, n_inputs: int) -> bool:
    if isinstance(model.prior, Gaussian):
        return isinstance(model.prior, ExactStart)
    prior = trace_model(model, n_inputs)["prior"]

    def unknown(index: int, array: jax.Array) -> graph.Node:
        return graph.symbol(f"unknown{index}", array.shape)

    arguments = [unknown(index, aval) for index, aval in enumerate(prior.in_avals)]
    constants = [
        unknown(-1 - index, array) if is_traced(array) else constant(array)
        for index, array in enumerate(prior.consts)
    ]
    _, cov = reader.read(prior.jaxpr, arguments, constants, [])
    return not graph.nonzero(as_entries(cov)).any()
