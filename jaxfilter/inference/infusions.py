"""Doses that last: each adds a constant rate to the drift, which reads it from further inputs."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.spec.doses import Doses
from jaxfilter.spec.functions import ModelFunction
from jaxfilter.spec.model import Model, mapped_functions


def has_infusions(doses: Doses | None) -> bool:
    return doses is not None and doses.durations is not None and len(doses.times) > 0


def infused(model: Model, doses: Doses | None, n_inputs: int) -> tuple[Model, int]:
    """The model and its number of inputs, with a rate for each state after its own inputs."""
    if not has_infusions(doses):
        return model, n_inputs
    if model.step is not None:
        raise ValueError("A discrete model has no drift for a dose with a duration to add to.")
    if model.input_names is not None and len(model.input_names) != n_inputs:
        return model, n_inputs  # Reading the model then says what is wrong.
    parts = mapped_functions(model, lambda f, name: _Infused(f, n_inputs, name == "drift"))
    names = model.input_names or tuple(f"u{index}" for index in range(n_inputs))
    names += tuple(f"infusion into state {index}" for index in range(len(model.initial().mean)))
    return model.replace(**parts, input_names=names, default_inputs=None), len(names)


class _Infused(eqx.Module):
    function: ModelFunction
    own: int = eqx.field(static=True)
    is_drift: bool = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, u: Array, p: Any) -> Any:
        value = self.function(t, x, u[: self.own], p)
        if not self.is_drift or jnp.size(jnp.asarray(value)) != len(x):
            return value
        return jnp.asarray(value) + u[self.own :]
