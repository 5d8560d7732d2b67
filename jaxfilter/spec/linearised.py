"""A model linearised at a point."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.spec.checks import as_floats, check_finite
from jaxfilter.spec.functions import ModelFunction
from jaxfilter.spec.model import Model, checked_model


def linearise(model: Model, point: Any) -> Model:
    """The linear model that touches `model` at a fixed state, ready for `KalmanFilter`.

    The drift and the sensor become their tangents there, and both noises take their values
    there. Time, inputs and parameters act as before. The result is not periodic, so it has no
    `state_angles`.

    Args:
        model: Any model that is differentiable at the point.
        point: The state, shape (n,), or one number for all its components.
    """
    point = state_point(point, len(checked_model(model).initial().mean), "point")
    return model.replace(
        drift=_Tangent(model.drift, point),
        diffusion=None if model.diffusion is None else _Frozen(model.diffusion, point),
        observe=_Tangent(model.observe, point),
        noise_cov=_Frozen(model.noise_cov, point),
        state_angles=(),
    )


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
