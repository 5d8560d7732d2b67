"""What a continuous observation adds to the moment equations."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.inference.gaussian.sensor import Channels, Sensor
from jaxfilter.inference.timeline import SignalPiece
from jaxfilter.moments.rule import COVARIANCE, AbstractRule
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.equations import Equations
from jaxfilter.symbolic.evaluate import Evaluator


class SignalRates(NamedTuple):
    """Terms to add to the rates. Those of the anchor belong to the smoother, and may be None."""

    mean: Float[Array, "n lanes"]
    cov: Float[Array, "n n lanes"]
    log_likelihood: Float[Array, " lanes"]
    root: Float[Array, "n n lanes"] | None
    anchor_mean: Float[Array, "n lanes"] | None
    anchor_cov: Float[Array, "n n lanes"] | None


class SignalTerms:
    """The Kalman-Bucy terms K (y - ĥ) and -K R Kᵀ, for an interpolated signal.

    An equation driven by an interpolated noise tends to the Stratonovich solution. Where the
    gain depends on the mean, the Wong-Zakai term is subtracted to give Itô's.
    """

    def __init__(self, equations: Equations, rule: AbstractRule) -> None:
        if graph.max_degree(equations.noise_cov) > 0:
            raise ValueError(
                "A Signal needs a noise_cov that does not depend on the state: the roughness of "
                "such a signal would itself reveal the state, which no Gaussian filter models."
            )
        self.sensor = Sensor.of(equations, rule, sampled=False)
        self.function, self.n = equations.signal, equations.n
        self.needs_correction = graph.max_degree(equations.observe) > 1 and self.function is None

    def rates(
        self, evaluate: Evaluator, piece: SignalPiece, elapsed: Array, root: Array | None
    ) -> SignalRates:
        channels, cross, gain = self._gain(evaluate, piece, elapsed)
        residual, noise = channels.residuals[:, 0], channels.variances
        mean = linalg.total(gain * residual[:, None])
        # How far each channel moves across the signal's interval, once made independent.
        rise = channels.residuals[:, 1]
        if self.needs_correction:
            # Increments are as rough as their density says; rates, as rough as they look.
            roughness = noise if piece.slope is None else piece.width[None] * rise**2 / 2
            mean -= self._wong_zakai(evaluate, piece, elapsed, gain, roughness)
        explained = linalg.diagonal(channels.slope.times(linalg.transpose(cross)))
        # The density of the signal's mean over each interval, in the limit of short intervals.
        # The term in `rise` restores the variance that linear interpolation smooths away.
        terms = (residual**2 + rise**2 / 6 + explained) / noise
        terms += jnp.log(2 * math.pi * noise / piece.width[None]) / piece.width[None]
        log_likelihood = -linalg.total(jnp.where(channels.present, terms, 0)) / 2
        cov = -linalg.matmul(linalg.transpose(gain), cross)
        if root is None:
            return SignalRates(mean, cov, log_likelihood, None, None, None)
        seen = channels.slope.times(root)
        anchor_gain = linalg.transpose(seen / noise[:, None])
        return SignalRates(
            mean,
            cov,
            log_likelihood,
            root=-linalg.matmul(linalg.transpose(gain), seen),
            anchor_mean=linalg.matvec(anchor_gain, residual),
            anchor_cov=-linalg.matmul(anchor_gain, seen),
        )

    def _gain(
        self, evaluate: Evaluator, piece: SignalPiece, elapsed: Array
    ) -> tuple[Channels, Float[Array, "m n lanes"], Float[Array, "m n lanes"]]:
        y, rise = piece.rate, jnp.zeros_like(piece.rate)
        if self.function is not None:
            y = y + evaluate(self.function)
        if piece.slope is not None:
            y, rise = y + piece.slope * elapsed[None], piece.slope * piece.width[None]
        reading = self.sensor.read(evaluate)
        both = jnp.stack(jnp.broadcast_arrays(self.sensor.residual(y, reading.value), rise), axis=1)
        channels = reading.independent(both, ~jnp.isnan(y), self.n)
        cross = channels.slope.times(linalg.unpack(evaluate.symbols[COVARIANCE], self.n))
        return channels, cross, cross / channels.variances[:, None]

    def _wong_zakai(
        self, evaluate: Evaluator, piece: SignalPiece, elapsed: Array, gain: Array, roughness: Array
    ) -> Float[Array, "n lanes"]:
        def gain_at(mean: Array) -> Array:
            return self._gain(Evaluator({**evaluate.symbols, graph.STATE: mean}), piece, elapsed)[2]

        def own_change(channel: Array, direction: Array) -> Array:
            change = jax.jvp(gain_at, (evaluate.symbols[graph.STATE],), (direction,))[1]
            return linalg.rows(change, channel)

        changes = jax.vmap(own_change)(jnp.arange(len(gain)), gain)
        return linalg.total(roughness[:, None] * changes) / 2
