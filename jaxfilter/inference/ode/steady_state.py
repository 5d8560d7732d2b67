"""Solving an ODE over ever longer horizons, until its state and its sensitivities are at rest.

The state is at rest if it hardly changed over the last horizon, and each rate is lost among the
terms that it sums: |f_i| ≪ Σ_j |∂f_i/∂x_j| |x_j|. Neither test depends on units, and the second
tells a slow drift from rest. No Jacobian is inverted, so it may be singular.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import linalg
from jaxfilter.backend.runs import Preferences
from jaxfilter.backend.tangents import from_tangents, worst
from jaxfilter.inference.gaussian.belief import GaussianBelief
from jaxfilter.inference.ode.flow import Drift, leverage, unpacked
from jaxfilter.inference.ode.recursion import MeanRecursion
from jaxfilter.inference.recursion import (
    AbstractBelief,
    AbstractRecursion,
    Constants,
    Prediction,
    Update,
)
from jaxfilter.inference.timeline import Node, Segment
from jaxfilter.solvers.scales import relative_sensitivity
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.derivatives import jacobian
from jaxfilter.symbolic.equations import INPUTS, TIME, Equations
from jaxfilter.symbolic.evaluate import Evaluator

# The horizons, in units of the shortest time constant at the start.
_HORIZONS = 10 * 5.0 ** np.arange(28)
_OF_PEAK = 1e-4
_LOOSER = 100
_FAR_FUTURE = 1e30


def horizons(
    equations: Equations, constants: Constants, x0: Array, t0: Array, inputs: Array | None
) -> Float[Array, " horizons"]:
    """The times after `t0` at which to look for rest."""
    point = constants | {
        graph.STATE: x0,
        TIME: t0,
        INPUTS: jnp.zeros(0) if inputs is None else inputs,
    }
    evaluate = Evaluator(
        {name: lax.stop_gradient(value)[..., None] for name, value in point.items()}
    )
    fastest = jnp.abs(evaluate(np.diagonal(jacobian(equations.drift, equations.n)))).max()
    # A time constant that is long at the start may be short later on.
    return jnp.asarray(_HORIZONS, x0.dtype) / jnp.where(
        jnp.isfinite(fastest) & (fastest > 1), fastest, 1
    )


class _Settling(AbstractBelief):
    inner: GaussianBelief
    is_steady: Bool[Array, " lanes"]


@dataclasses.dataclass(eq=False)
class UntilSteady(AbstractRecursion[_Settling]):
    """It skips the segments of a run that is at rest, until a jump disturbs it."""

    inner: MeanRecursion

    def __post_init__(self) -> None:
        self.floats_per_run, self.drift = (
            self.inner.floats_per_run,
            Drift(self.inner.equations.drift),
        )
        # Only forward sensitivities can be seen to have come to rest.
        self.preferences = Preferences(self.inner.preferences.cpu_lanes, math.inf)

    def start(self, mean: Array, cov: Array, constants: Constants) -> _Settling:
        return _Settling(self.inner.start(mean, cov, constants), jnp.zeros(1, bool))

    def predict(
        self, belief: _Settling, constants: Constants, segment: Segment, alive: Array, reverse: bool
    ) -> Prediction[_Settling]:
        idle = (
            belief.is_steady if segment.jumps is None else belief.is_steady & ~segment.jumps.any()
        )
        segment = segment._replace(span=jnp.where(idle, 0, segment.span))
        predicted: Any = self.inner.predict(belief.inner, constants, segment, alive, reverse)
        is_steady = lax.cond(
            idle.all(),
            lambda: idle,
            lambda: idle | self._is_at_rest(belief.inner, predicted.belief, (constants, segment)),
        )
        return predicted._replace(belief=_Settling(predicted.belief, is_steady))

    def update(
        self, belief: _Settling, constants: Constants, node: Node, report: bool
    ) -> Update[_Settling]:
        updated: Any = self.inner.update(belief.inner, constants, node, report)
        return updated._replace(belief=belief.replace(inner=updated.belief))

    def moments(self, belief: _Settling, constants: Constants) -> tuple[Array, Array]:
        return self.inner.moments(belief.inner, constants)

    def _is_at_rest(self, old: GaussianBelief, new: GaussianBelief, args: Any) -> Array:
        x, span, eps = new.mean, args[1].span, linalg.epsilon(new.mean)
        small_change, small_rate = max(1e-7, 100 * eps), max(1e-11, 10 * eps)
        _, scales = unpacked(new.step)
        sizes = jnp.abs(self.drift.jacobian(*lax.stop_gradient((span, x, args))))
        (rate,) = self.drift.rate(span, x, args)
        if TIME in graph.sources(self.drift.entries):
            # A forcing that has yet to begin or to end must be waited for.
            (last,) = self.drift.rate(jnp.full_like(span, _FAR_FUTURE), x, args)
            rate = jnp.where(jnp.abs(last) > jnp.abs(rate), last, rate)

        def is_still(change: Array, rate: Array, size: Array, sizes: Array, looser: float) -> Array:
            moves = jnp.abs(change) > looser * small_change * size
            moves |= jnp.abs(rate) > looser * small_rate * self.drift.pattern.times(sizes, size)
            return jnp.where(linalg.any_of(moves), 0, 1).astype(x.dtype)

        def sensitivity_is_still(tangents: Any, given: Any) -> Array:
            (value, change, rate), (size, sizes, peak, highest, leverage) = tangents, given
            size = relative_sensitivity(peak, highest, leverage) * size
            return is_still(
                change, rate, size + jnp.abs(value) + _OF_PEAK * highest, sizes, _LOOSER
            )

        moving, size = (x, x - old.mean, rate), jnp.abs(x) + _OF_PEAK * scales.peak
        given = (size, sizes, scales.peak, scales.sensitivity_peak, leverage(args[0], False))
        still = is_still(*moving[1:], size, sizes, 1)
        still *= from_tangents(sensitivity_is_still, moving, given, jnp.ones_like(still))
        return (worst(1 - still) == 0) & (span > 0)
