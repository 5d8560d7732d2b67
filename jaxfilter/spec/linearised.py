"""A model linearised at a point."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.spec.checks import as_floats, check_finite
from jaxfilter.spec.functions import ModelFunction
from jaxfilter.spec.model import Model, checked_model, mapped_functions


def linearise(model: Model, point: Any) -> Model:
    """The linear model that touches `model` at a fixed state, ready for `KalmanFilter`.

    The drift or the step, the sensor and the events become their tangents there, and the noises
    take their values there. Time, inputs and parameters act as before. The result is not
    periodic, so it has no `state_angles`.

    Args:
        model: Any model that is differentiable at the point.
        point: The state, shape (n,), or one number for all its components.
    """
    point = state_point(point, len(checked_model(model).initial().mean), "point")

    def linear(function: ModelFunction, name: str) -> ModelFunction:
        is_noise = name in ("diffusion", "noise_cov", "step_cov", "cov")
        return (_Frozen if is_noise else _Tangent)(function, point)

    return model.replace(**mapped_functions(model, linear), state_angles=())


def state_point(point: Any, n: int, name: str) -> Float[Array, " n"]:
    """A point among `n` states, from a vector or from one number for all."""
    point = as_floats(point, name)
    if point.shape not in ((), (n,)):
        raise ValueError(
            f"{name} must be a number or have shape ({n},), a value for each state, got "
            f"{point.shape}."
        )
    check_finite(point, name)
    return jnp.broadcast_to(point, (n,))


class _Frozen(eqx.Module):
    function: ModelFunction
    point: Float[Array, " n"]

    def __call__(self, t: Array, x: Array, u: Array, p: Any) -> Any:
        return self.function(t, self.point, u, p)


class _Tangent(eqx.Module):
    function: ModelFunction
    point: Float[Array, " n"]

    def __call__(self, t: Array, x: Array, u: Array, p: Any) -> Array:
        def twice(state: Array) -> tuple[Array, Array]:
            value = jnp.asarray(self.function(t, state, u, p), state.dtype)
            return value, value

        # With the Jacobian formed first, the result is plainly linear whatever the function is.
        jacobian, value = jax.jacfwd(twice, has_aux=True)(self.point)
        return value + jacobian @ (x - self.point)
