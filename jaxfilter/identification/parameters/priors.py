"""Prior densities of parameters."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal, norm
from jaxtyping import Array, Float

from jaxfilter.identification.parameters.coordinates import Vector
from jaxfilter.identification.parameters.layout import Layout, flatten, known_names, traced_flatten
from jaxfilter.spec.gaussian import Gaussian

Priors = Mapping[str, Any]


def checked_priors(priors: Priors | None, layout: Layout) -> dict[str, Any]:
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"priors must be a dictionary by parameter, got {type(priors).__name__}.")
    priors = dict(priors or {})
    known_names(priors, layout.free)
    for name, prior in priors.items():
        if isinstance(prior, Gaussian):
            size = flatten(layout.model.params[name]).size
            if prior.mean.size not in (1, size):
                raise ValueError(
                    f"The prior of {name!r} must have 1 or {size} entries, got {prior.mean.size}."
                )
        elif hasattr(prior, "logpdf") or not (hasattr(prior, "log_prob") or callable(prior)):
            raise TypeError(
                f"The prior of {name!r} must be a jaxfilter.Gaussian, a JAX function that gives "
                f"the log density, or have a log_prob method, got {type(prior).__name__}. For "
                "SciPy's distributions use jax.scipy.stats in a function."
            )
    return priors


def log_prior(priors: Priors, layout: Layout, values: Vector) -> tuple[float, Vector]:
    """The log density of the free vector, and its gradient."""
    value, gradients = _log_prior(layout.tree(values), priors, layout.per_experiment)
    gradient = np.zeros(len(values))
    places = layout.tree(np.arange(len(values), dtype=float), fixed=-1)
    for name in priors:
        place = flatten(places[name]).astype(int)
        gradient[place[place >= 0]] = flatten(gradients[name])[place >= 0]
    return float(value), gradient


@eqx.filter_jit
@eqx.filter_value_and_grad
def _log_prior(params: dict[str, Any], priors: Priors, repeated: tuple[str, ...]) -> Array:
    """The `repeated` parameters have a leading axis of experiments, each with the same prior."""
    total = jnp.zeros(())
    for name, prior in priors.items():
        density = eqx.Partial(_log_density, prior)
        total += jnp.sum((eqx.filter_vmap(density) if name in repeated else density)(params[name]))
    return total


def _log_density(prior: Any, value: Any) -> Float[Array, "..."]:
    if not isinstance(prior, Gaussian):
        return jnp.asarray(getattr(prior, "log_prob", prior)(value))
    flat = traced_flatten(value)
    if prior.mean.size == 1:
        return norm.logpdf(flat, prior.mean[0], prior.std[0])
    return jnp.asarray(multivariate_normal.logpdf(flat, prior.mean, prior.cov))
