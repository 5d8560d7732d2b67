"""A model at one instant, outside any record."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.spec.checks import as_floats, check_finite
from jaxfilter.spec.model import Model, checked_model
from jaxfilter.symbolic.equations import INPUTS, TIME, Equations, read_model
from jaxfilter.symbolic.evaluate import Evaluator


def instant_arguments(model: Model, t: Any, inputs: Any) -> tuple[Array, Array]:
    """A checked time and vector of inputs, by default the model's own."""
    checked_model(model)
    if inputs is None:
        inputs = jnp.zeros(0) if model.default_inputs is None else model.default_inputs
    t, inputs = as_floats(t, "t"), as_floats(inputs, "inputs")
    if t.ndim != 0 or inputs.ndim > 1:
        raise ValueError(
            f"Expected one time and one vector of inputs, got shapes {t.shape} and {inputs.shape}."
        )
    check_finite(t, "t")
    check_finite(inputs, "inputs")
    return t, inputs.reshape(-1)


def instant_symbols(model: Model, t: Any, inputs: Any) -> tuple[Equations, dict[str, Array]]:
    """The equations, and the values for one run of the time, the inputs and the parameters."""
    t, inputs = instant_arguments(model, t, inputs)
    equations, values = read_model(model, len(inputs))
    return equations, values | {TIME: t, INPUTS: inputs}


def read_instant(
    model: Model, t: Any, inputs: Any
) -> tuple[Equations, Callable[[Mapping[str, Array]], Evaluator]]:
    """The equations, and what evaluates them at this instant once given the other symbols."""
    equations, values = instant_symbols(model, t, inputs)
    known = {name: value[..., None] for name, value in values.items()}
    return equations, lambda others: Evaluator({**known, **others})
