"""The laws at states that are given exactly, as particles and simulated paths are."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxfilter.backend import linalg, streams
from jaxfilter.backend.lanes import Lanes, over_lanes
from jaxfilter.inference.gaussian.sensor import residual
from jaxfilter.inference.laws.sensor import Group, LawSensor, PerChannel, Sample, noise_given
from jaxfilter.spec.noise import Normal
from jaxfilter.spec.status import Status
from jaxfilter.symbolic.evaluate import Evaluator


def log_likelihood(
    sample: Sample,
    locations: PerChannel,
    noise: PerChannel | Float[Array, "m m lanes"],
    angles: tuple[int, ...],
) -> Lanes:
    """That of the values that are not ordinary, given the others. `noise` is the normal part."""
    y, innovation = sample.y, residual(sample.y, locations, angles)
    for j in angles:
        y = jnp.broadcast_to(y, innovation.shape).at[j].set(locations[j] + innovation[j])
    if noise.ndim == 3:
        regression, left = noise_given(noise, sample.ordinary)
        locations += linalg.matvec(regression, jnp.where(sample.ordinary, innovation, 0))
        noise = linalg.diagonal(left)
    used, total = ~jnp.isnan(sample.y) & ~sample.ordinary, jnp.zeros_like(locations[0])
    for group in sample.groups:
        rows, scale = np.array(group.channels), sample.scale
        if group.kind is Normal:
            # A limit without noise is a step in the likelihood.
            scale = jnp.maximum(linalg.safe_sqrt(noise), jnp.finfo(noise.dtype).tiny ** 0.25)
        parts = (y, _location(group, locations), scale, sample.argument)
        parts = [jnp.where(used[rows], part[rows], 1) for part in parts]
        signs = None if sample.censored is None else jnp.where(used, sample.censored, 0)[rows]
        total += linalg.total(jnp.where(used[rows], _terms(group, signs, *parts), 0))
    return total


def _terms(
    group: Group, signs: Any, y: Array, location: Array, scale: Array, argument: Array
) -> Array:
    def terms(signs: Any) -> Array:
        return group.kind.with_argument(argument).log_likelihood(y, location, scale, signs)

    if signs is None:
        return terms(None)
    # A tail costs a quadrature for each point, which most samples can do without.
    return lax.cond(signs.any(), jax.checkpoint(terms), lambda _: terms(None), signs)


def draw(
    sensor: LawSensor,
    evaluate: Evaluator,
    normal: PerChannel,
    seed: streams.Seed,
    counter: UInt32[Array, " lanes"],
) -> tuple[PerChannel, Array]:
    """A sample from each law in place of the `normal` ones, and a status."""
    locations = evaluate(sensor.locations)
    sample, y = sensor.sample(jnp.ones_like(normal), None, evaluate), normal
    valid = sample.status == Status.OK
    for group in sample.groups:
        rows = np.array(group.channels)

        def one_run(key: Array, argument: Array, *rest: Array, group: Group = group) -> Array:
            key = jax.random.wrap_key_data(key, impl="threefry2x32")
            return group.kind.with_argument(argument).sample(key, *rest)

        # JAX's samplers loop until they accept, so they get nothing that is not finite.
        parts = (sample.argument[rows], _location(group, locations)[rows], sample.scale[rows])
        finite = valid & jnp.isfinite(parts[0] + parts[1] + parts[2])
        key = streams.law_key(seed, counter, group.channels[0])
        values = over_lanes(one_run, key, *(jnp.where(finite, part, 1) for part in parts))
        y = y.at[rows].set(jnp.where(finite, values, jnp.nan))
    return y, sample.status


def _location(group: Group, predicted: PerChannel) -> PerChannel:
    if not group.logarithmic:
        return predicted
    return jnp.exp(jnp.minimum(predicted, np.log(jnp.finfo(predicted.dtype).max).item() - 1))
