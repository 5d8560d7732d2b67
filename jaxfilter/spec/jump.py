"""What happens to the state at one instant, as a user's own filter is told of it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfilter.spec.checks import as_floats, float_dtype
from jaxfilter.spec.events import is_scheduled, with_parts
from jaxfilter.spec.functions import Parameters
from jaxfilter.spec.model import Model


class Jump(eqx.Module):
    """The events that act at an instant, in the order of the model's list, and then a dose.

    Attributes:
        t: The time.
        u: The inputs, shape (inputs,).
        fired: Whether each of `model.events` acts.
        dose: What is added to the state, shape (n,).
    """

    t: Float[Array, ""]
    u: Float[Array, " inputs"]
    fired: Bool[Array, " events"]
    dose: Float[Array, " n"]

    @staticmethod
    def none(model: Model, u: Any) -> "Jump":
        """A jump that changes nothing, shaped like the others. `u` is a vector of inputs."""
        zero, fired = jnp.zeros((), float_dtype()), jnp.zeros(len(model.events), bool)
        return Jump(zero, as_floats(u, "u"), fired, jnp.zeros_like(model.initial().mean))

    def apply(
        self, model: Model, x: Float[Array, " n"], key: PRNGKeyArray | None = None
    ) -> Float[Array, " n"]:
        """One state after the jump. The events' noise is drawn only if there is a `key`."""
        for index, event in enumerate(model.events):

            def jumped(x: Array, event: Any = event, index: int = index) -> Array:
                arguments = (self.t, x, self.u, Parameters(model.params))
                new = jnp.asarray(event.effect(*arguments), x.dtype).reshape(x.shape)
                if key is None or event.cov is None:
                    return new
                cov = jnp.asarray(event.cov(*arguments), x.dtype).reshape(len(x), len(x))
                own = jax.random.fold_in(key, index)
                return jax.random.multivariate_normal(own, new, cov, dtype=x.dtype, method="svd")

            x = jax.lax.cond(self.fired[index], jumped, lambda x: x, x)
        return x + self.dose


def unscheduled(model: Model) -> Model:
    """The model with no times left to its scheduled events, for steps that are told of them."""
    if not any(map(is_scheduled, model.events)):
        return model
    events = [with_parts(e, at=np.zeros(0)) if is_scheduled(e) else e for e in model.events]
    return eqx.tree_at(lambda model: model.events, model, tuple(events))
