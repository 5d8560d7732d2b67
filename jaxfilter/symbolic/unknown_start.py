"""Telling from a model's structure that its prior has an infinite variance."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from jaxfilter.spec.checks import is_traced, is_typed_key
from jaxfilter.spec.gaussian import Gaussian
from jaxfilter.spec.jaxprs import with_nested
from jaxfilter.spec.messages import Diagnosis
from jaxfilter.spec.model import Model
from jaxfilter.spec.tracing import jaxpr_of, prior_at
from jaxfilter.symbolic import reader
from jaxfilter.symbolic.values import constant


def has_unknown_start(model: Model) -> bool:
    def is_gaussian(node: Any) -> bool:
        return isinstance(node, Gaussian)

    # A prior that wraps another model's, as `augment` does, holds that one among its parts.
    parts = jax.tree.leaves(model.prior, is_gaussian)
    if any(part._is_improper for part in parts if is_gaussian(part)):
        return True
    if is_gaussian(model.prior):
        return False
    with model._version.context():
        prior = jaxpr_of(
            lambda params, prior: prior_at(prior, params).cov, model.params, model.prior
        )
    operands = [atom for equation in with_nested(prior.jaxpr.eqns) for atom in equation.invars]
    literals = [a.val for a in [*operands, *prior.jaxpr.outvars] if isinstance(a, core.Literal)]
    if not any(map(_has_infinity, [*literals, *prior.consts])):
        return False
    # An infinity may also be a limit, as in `clip`, so the covariance itself must show it.
    arrays = filter(eqx.is_array, jax.tree.leaves((model.params, model.prior)))
    arguments, constants = ([_stand_in(array) for array in some] for some in (arrays, prior.consts))
    (cov,) = reader.read(prior.jaxpr, arguments, constants, [])
    return isinstance(cov, np.ndarray) and cov.dtype != object and _has_infinity(np.diagonal(cov))


def refusal(subject: str, reason: str) -> ValueError:
    cause = f"{subject} cannot take a prior with an infinite variance: {reason}."
    remedy = (
        "Give that state a finite variance. An unknown start is for Samples with normal noise, "
        "under a Gaussian filter such as KalmanFilter, EKF or UKF."
    )
    return ValueError(Diagnosis(cause, remedy))


def _has_infinity(array: Any) -> bool:
    return not (is_traced(array) or is_typed_key(array)) and bool(np.isinf(array).any())


def _stand_in(array: Any) -> Any:
    if is_typed_key(array):
        return constant(jax.random.key(0) if is_traced(array) else array)
    return np.ones(array.shape, array.dtype) if is_traced(array) else np.asarray(array)
