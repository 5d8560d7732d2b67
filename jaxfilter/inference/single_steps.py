"""A Gaussian filter's steps one at a time, for one run, from a `Gaussian` to a `Gaussian`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.backend.runs import map_runs, shared
from jaxfilter.backend.sparse import SparseRows
from jaxfilter.inference.driver import Method, Task
from jaxfilter.inference.gaussian.belief import GaussianBelief
from jaxfilter.inference.gaussian.covariance import CovarianceMatrix
from jaxfilter.inference.gaussian.recursion import condition
from jaxfilter.inference.gaussian.sensor import LinearisedObservation, residual
from jaxfilter.inference.loop import unless_failed
from jaxfilter.inference.timeline import Node, Segment
from jaxfilter.spec.checks import as_floats, check_finite, is_traced
from jaxfilter.spec.failures import report_failures
from jaxfilter.spec.gaussian import Gaussian
from jaxfilter.spec.model import Model
from jaxfilter.spec.nans import compiled
from jaxfilter.spec.status import Status, first_failure, status_if
from jaxfilter.symbolic.equations import read_model


class LinearisedSensor(eqx.Module):
    """A sensor as y = mean + jacobian (x - m) + N(0, noise_cov), near a belief's mean m.

    Args:
        mean: The predicted observation, shape (m,).
        jacobian: Shape (m, n).
        noise_cov: Shape (m, m). From a filter's `linearise` it includes the error of the fit.
        angles: The indices of the channels that are angles in radians.
    """

    mean: Float[Array, " m"]
    jacobian: Float[Array, "m n"]
    noise_cov: Float[Array, "m m"]
    angles: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, mean: Any, jacobian: Any, noise_cov: Any, angles: Sequence[int] = ()
    ) -> None:
        self.mean = jnp.atleast_1d(as_floats(mean, "mean"))
        self.jacobian = jnp.atleast_2d(as_floats(jacobian, "jacobian"))
        noise_cov, m = as_floats(noise_cov, "noise_cov"), len(self.mean)
        self.noise_cov = noise_cov.reshape(1, 1) if noise_cov.size == 1 else noise_cov
        self.angles = tuple(angles)
        shapes = (self.mean.shape, self.jacobian.shape[:-1], self.noise_cov.shape)
        if shapes != ((m,), (m,), (m, m)) or not set(self.angles) <= set(range(m)):
            raise ValueError(
                "mean, jacobian and noise_cov must have the shapes (m,), (m, n) and (m, m), and "
                f"angles must be indices below m, got {self.mean.shape}, {self.jacobian.shape}, "
                f"{self.noise_cov.shape} and {self.angles}."
            )

    def innovation(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        """`y - mean`, the short way round for angles, and zero where `y` is NaN."""
        return jnp.where(jnp.isnan(y), 0, residual(y, self.mean, self.angles))

    def innovation_cov(self, belief: Gaussian) -> Float[Array, "m m"]:
        """H P Hᵀ + R."""
        product = jnp.matmul(self.jacobian, belief.cov, precision="highest")
        return jnp.matmul(product, self.jacobian.T, precision="highest") + self.noise_cov

    def replace(self, **parts: Any) -> "LinearisedSensor":
        """A copy with some of the constructor's arguments replaced."""
        return dataclasses.replace(self, **parts)


def kalman_update(
    belief: Gaussian, y: Any, sensor: LinearisedSensor, *, throw: bool = True
) -> tuple[Gaussian, Float[Array, ""]]:
    """The belief given the sample `y`, and the sample's log density.

    Any of `y` may be NaN, for missing, and the noise may be singular. An update that fails gives
    NaN; outside `jit` it raises `FilterError`, unless `throw` is False.
    """
    if not isinstance(sensor, LinearisedSensor):
        raise TypeError(
            f"sensor must be a jaxfilter.LinearisedSensor, got {type(sensor).__name__}."
        )
    check_belief(belief, sensor.jacobian.shape[1], "the sensor's jacobian")
    return reported(*_kalman_update(belief, sample_of(y, len(sensor.mean)), sensor), np.nan, throw)


@compiled
def _kalman_update(belief: Gaussian, y: Array, sensor: LinearisedSensor) -> tuple[Any, Array]:
    def kernel(args: Any, reverse: bool) -> tuple[Array, ...]:
        belief, y, own = _widened(args[0], args), *args[1:]
        prior = GaussianBelief(belief.mean, CovarianceMatrix.of(belief.cov), jnp.zeros(1))
        observation = LinearisedObservation(own.mean, SparseRows(own.jacobian, None), own.noise_cov)
        result = condition(prior, observation, residual(y, own.mean, own.angles), ~jnp.isnan(y))
        return belief.mean + result.shift, result.cov.matrix, result.log_likelihood, result.status

    return _one_run(kernel, (belief, y, sensor), belief.cov.size)


@compiled
def step(method: Method, model: Model, belief: Gaussian, node: Node) -> tuple[Any, Array]:
    """The belief, log density and status after the node's sample, or else after its segment."""
    task = Task(len(node.inputs), ramps=node.segment.input_slope is not None)
    equations, values = read_model(model, task.n_inputs)
    check_belief(belief, equations.n, "the model")
    if node.y is not None:
        sample_of(node.y, equations.m)
    recursion, constants = method._prepare(model, equations, task)

    def kernel(args: Any, reverse: bool) -> tuple[Array, ...]:
        constants, prior, node = args
        belief, status = recursion.start(prior.mean, prior.cov, constants), np.int32(Status.OK)
        belief = _widened(belief, args)
        if node.y is None:
            alive = jnp.ones(1, bool)
            belief, status, *_ = recursion.predict(belief, constants, node.segment, alive, reverse)
            status = first_failure(
                status_if(jnp.isnan(node.segment.span), Status.NOT_FINITE), status
            )
        result = recursion.update(_widened(belief, args), constants, node, False)
        status = first_failure(status, result.status)
        return *recursion.moments(result.belief, constants), result.log_likelihood, status

    return _one_run(kernel, (values | constants, belief, node), recursion.floats_per_run)


def node_of(t0: Array, t1: Array, u: Array, slope: Array | None, y: Array | None) -> Node:
    span = jnp.where(t1 >= t0, t1 - t0, jnp.nan)
    return Node(Segment(t0, span, u, slope, None), t1, u if slope is None else u + slope * span, y)


def _widened(tree: Any, args: Any) -> Any:
    return jax.tree.map(lambda array: linalg.widen(array, linalg.lane_count(args)), tree)


def _one_run(kernel: Callable, args: Any, floats: int) -> tuple[Any, Array]:
    """`kernel` gives a mean, a covariance, a log density and a status."""

    def checked(args: Any, reverse: bool) -> tuple[Any, Array]:
        *results, status = kernel(args, reverse)
        finite = [jnp.isfinite(a).reshape(-1, a.shape[-1]).all(axis=0) for a in results]
        broken = ~(finite[0] & finite[1] & finite[2])
        status = first_failure(status, status_if(broken, Status.NOT_FINITE))
        return unless_failed(results, status == Status.OK), status

    results = map_runs(checked, shared(args), floats_per_run=floats)
    (mean, cov, log_density), status = jax.tree.map(lambda array: array[0], results)
    return (Gaussian(mean, cov), log_density), status


def reported(result: Any, status: Array, time: Any, throw: bool) -> Any:
    if throw and not is_traced((status, time)) and status != Status.OK:
        report_failures(status, time, result)
    return result


def check_belief(belief: Any, n: int, source: str) -> None:
    if not isinstance(belief, Gaussian):
        raise TypeError(f"belief must be a jaxfilter.Gaussian, got {type(belief).__name__}.")
    if belief.mean.shape != (n,):
        raise ValueError(
            f"The belief must have {n} states, as {source} has, but its mean has shape "
            f"{belief.mean.shape}. For many runs, use jax.vmap."
        )


def sample_of(y: Any, m: int | None = None) -> Float[Array, " m"]:
    y = as_floats(y if y is None or isinstance(y, list | tuple) or np.ndim(y) else [y], "y")
    if m is not None and y.shape != (m,):
        raise ValueError(f"y must have shape ({m},), a value for each channel, got {y.shape}.")
    check_finite(y, "y", nan_is_missing=True)
    return y
