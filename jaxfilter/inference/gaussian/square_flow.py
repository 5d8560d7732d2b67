"""The moment equations of a single run, on the whole covariance matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.backend.fusion import computed_once
from jaxfilter.backend.lanes import Lanes
from jaxfilter.moments.rule import COVARIANCE, Linearisation
from jaxfilter.solvers.steps import State
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.evaluate import Evaluator


@dataclasses.dataclass(eq=False)
class SquareFlow:
    """dP/dt a row at a time, for a state that holds the mean and then all of P.

    That is n pieces of code in place of one for each entry of the triangle, so it compiles far
    sooner, and runs a little slower. The rate avoids lookups, whose gradients make JAX 0.10 break
    up the loop of stages.
    """

    drift: Linearisation
    noise: graph.Entries
    packed_tolerance: Callable[[State, State, float], State]
    is_tiny: bool = False

    def squared(self, packed: State) -> State:
        n = len(self.noise)
        return linalg.rows(packed, np.append(np.arange(n), n + linalg.triangle(n)[2]))

    def packed(self, state: State) -> State:
        n = len(self.noise)
        row, column, _ = linalg.triangle(n)
        return linalg.rows(state, np.append(np.arange(n), n + row * n + column))

    def rate(self, time: Lanes, state: State, args: Any) -> list[Array]:
        constants, segment = args
        n, slope = len(self.noise), self.drift.slope
        mean, *rows = lax.split(state, (n,) * (n + 1))
        triangle = lax.concatenate([row[: i + 1] for i, row in enumerate(rows)], 0)
        moments = {graph.STATE: mean, COVARIANCE: triangle}
        evaluate = Evaluator(constants | segment.symbols(time) | moments)
        used = np.argwhere(graph.nonzero(slope))
        values = evaluate.each(np.concatenate([self.drift.value, slope[tuple(used.T)]]))
        products = [jnp.zeros_like(mean)] * n
        for (i, k), value in zip(used, values[n:], strict=True):
            products[i] = products[i] + value * rows[k]
        half = computed_once(lax.concatenate(products, 0)).reshape(n, n, -1)
        # Fused with the flattening, the transpose would find each index by a division.
        cov_rate = computed_once(half + linalg.transpose(half) + self._noise(evaluate))
        return [*values[:n], cov_rate.reshape(n * n, -1)]

    def _noise(self, evaluate: Evaluator) -> Float[Array, "n n 1"]:
        if not graph.is_diagonal(self.noise):
            return evaluate(self.noise)
        return linalg.diagonal_matrix(evaluate(np.diagonal(self.noise)))

    def tolerance(self, old: State, new: State, rtol: float) -> State:
        return self.squared(self.packed_tolerance(self.packed(old), self.packed(new), rtol))
