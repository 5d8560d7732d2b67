"""How a filter's predictions respond to parameters, which is what information consists of.

Taken one channel after another, a record is a sequence of prediction errors e with variances s.
Its Fisher information is the expected sum of ∂e ∂eᵀ / s + ∂log s ∂log sᵀ / 2.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.filters.base import AbstractFilter
from jaxfilter.identification.parameters.layout import with_slots
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.spec.gaussian import Gaussian
from jaxfilter.spec.model import Model
from jaxfilter.spec.samples import Samples
from jaxfilter.studies.simulation import simulate_runs


class Setting(NamedTuple):
    """A filter and a model, with the moves of its slots that are of interest."""

    method: AbstractFilter
    model: Model
    names: tuple[str, ...]
    slots: Float[Any, " slots"]
    directions: Float[Any, "free slots"]

    def errors(self, slots: Array, data: Samples) -> tuple[Array, Array]:
        """The errors and the logarithms of their variances; zero where nothing is observed."""
        model = with_slots(self.model, self.names, slots)
        estimate = self.method.filter(model, data, throw=False)
        m = data.ys.shape[-1]
        present = ~jnp.isnan(data.ys).reshape(-1, m).T
        cov = jnp.moveaxis(estimate.innovation_cov.reshape(-1, m, m), 0, -1)
        cov = jnp.where(present[:, None] & present[None], cov, linalg.identity(m, cov.dtype))
        factors = linalg.factorise(cov)
        innovation = jnp.where(present, estimate.innovation.reshape(-1, m).T, 0)
        errors = factors.solve_lower(innovation[:, None])[:, 0]
        shape = (*data.ys.shape[:-2], -1)
        return errors.T.reshape(shape), jnp.log(factors.pivots).T.reshape(shape)


@eqx.filter_jit
def sampled_information(
    setting: Setting, data: Samples
) -> tuple[Float[Array, "runs free free"], Float[Array, "free free"]]:
    """Each run's information; and the part of their mean that is owed to the noise."""
    (_, log_variances), (errors, spreads) = jax.vmap(
        lambda move: jax.jvp(lambda slots: setting.errors(slots, data), (setting.slots,), (move,))
    )(setting.directions)
    errors *= jnp.exp(-log_variances / 2)
    each = jnp.einsum("irk,jrk->rij", errors, errors, precision="highest")
    of_spreads = jnp.einsum("irk,jrk->rij", spreads, spreads, precision="highest") / 2
    scatter = (errors - errors.mean(axis=1, keepdims=True)).reshape(len(errors), -1)
    return each + of_spreads, _gram(scatter) / (len(each) - 1) + of_spreads.mean(axis=0)


def nominal_information(
    setting: Setting, plan: Samples, steps: Float[Array, " free"]
) -> Float[Array, "free free"]:
    """The information in the predicted means of the record that would come without noise.

    The parameters move by finite `steps`, so that a gradient in the inputs is still a first
    derivative of the filter: a second one takes several times as long to compile.
    """
    present = ~jnp.isnan(plan.ys)
    path = _without_noise(setting.model, plan, getattr(setting.method, "integrator", Integrator()))
    data = eqx.tree_at(lambda data: data.ys, plan, jnp.where(present, path, jnp.nan))

    def standardised(move: Array) -> Array:
        model = with_slots(setting.model, setting.names, setting.slots + move)
        found = setting.method.filter(model, data, throw=False)
        return jnp.where(present, found.standardised_innovation, 0).ravel()

    errors = jax.vmap(standardised)(jnp.pad(steps[:, None] * setting.directions, ((1, 0), (0, 0))))
    return _gram((errors[1:] - errors[:1]) / steps[:, None])


def _without_noise(model: Model, plan: Samples, integrator: Integrator) -> Float[Array, "T m"]:
    mean, m = model.initial().mean, plan.ys.shape[-1]
    prior = Gaussian(mean, np.zeros((len(mean), len(mean))))
    quiet = model.replace(diffusion=None, noise_cov=np.zeros((m, m)), prior=prior)
    seed, number = jnp.zeros(2, jnp.uint32), np.zeros(1, np.uint32)
    return simulate_runs(quiet, plan, seed, number, integrator, False).data.ys


def _gram(rows: Float[Array, "free k"]) -> Float[Array, "free free"]:
    return jnp.matmul(rows, rows.T, precision="highest")
