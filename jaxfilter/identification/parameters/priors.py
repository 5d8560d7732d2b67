"""Prior densities of parameters."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal, norm
from jaxtyping import Array, Float

from jaxfilter.identification.parameters.coordinates import Matrix, Vector
from jaxfilter.identification.parameters.layout import (
    Layout,
    flatten,
    known_names,
    traced_flatten,
    unflatten,
)
from jaxfilter.spec.gaussian import Gaussian
from jaxfilter.spec.nans import compiled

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


def log_prior(
    priors: Priors, layout: Layout, values: Vector, with_hessian: bool = False
) -> tuple[float, Vector, Matrix | None]:
    """The log density of the free vector, its gradient, and its Hessian if that is asked for."""
    parts = {name: (layout.model.params[name], *layout.entries(name)) for name in priors}
    value, gradient, hessian = _derivatives(values, priors, parts, with_hessian)
    return float(value), np.asarray(gradient, float), np.array(hessian) if with_hessian else None


@compiled
def _derivatives(values: Any, priors: Priors, parts: dict[str, Any], with_hessian: bool) -> Any:
    def total(values: Array) -> Array:
        result = jnp.zeros(())
        for name, (like, source, known) in parts.items():
            value = unflatten(like, jnp.where(source >= 0, values[source], known))
            density = eqx.Partial(_log_density, priors[name])
            # A parameter with a value for each experiment has the same prior in each.
            result += jnp.sum((eqx.filter_vmap(density) if source.ndim > 1 else density)(value))
        return result

    return *jax.value_and_grad(total)(values), jax.hessian(total)(values) if with_hessian else None


def _log_density(prior: Any, value: Any) -> Float[Array, "..."]:
    if not isinstance(prior, Gaussian):
        return jnp.asarray(getattr(prior, "log_prob", prior)(value))
    flat = traced_flatten(value)
    if prior.mean.size == 1:
        return norm.logpdf(flat, prior.mean[0], prior.std[0])
    return jnp.asarray(multivariate_normal.logpdf(flat, prior.mean, prior.cov))
