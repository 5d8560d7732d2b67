"""The function that a fit minimises, and the one compiled program behind it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.filters.base import AbstractFilter
from jaxfilter.filters.choice import chosen_filter
from jaxfilter.filters.particle import ParticleFilter
from jaxfilter.filters.sampling import AbstractSamplingFilter
from jaxfilter.identification.parameters.coordinates import Vector
from jaxfilter.identification.parameters.layout import Layout, with_slots
from jaxfilter.identification.parameters.priors import (
    Priors,
    checked_priors,
    log_prior_and_gradient,
)
from jaxfilter.identification.records import Stack, stacks
from jaxfilter.identification.search.batch import Point
from jaxfilter.inference.estimate import Estimate
from jaxfilter.spec.checks import float_dtype
from jaxfilter.spec.model import Model


def is_rough(method: AbstractFilter) -> bool:
    """Whether the likelihood jumps: by resampling, or as adaptive steps draw other noise."""
    return isinstance(method, ParticleFilter) or (
        isinstance(method, AbstractSamplingFilter) and method.integrator.substeps is None
    )


class Objective:
    """Minus the log-likelihood and log prior of each data set, in the search coordinates.

    Args:
        data_sets: For each independent fit, the records of its experiments.
        searches: How many searches will ask for values at once.
    """

    def __init__(
        self,
        layout: Layout,
        data_sets: Sequence[Sequence[Any]],
        method: AbstractFilter | None,
        priors: Priors | None,
        searches: int = 1,
    ) -> None:
        self.layout, self.data_sets = layout, data_sets
        self.filter = chosen_filter(method, layout.model, data_sets[0][0].inputs)
        self.is_rough = is_rough(self.filter)
        self.priors = checked_priors(priors, layout)
        self._experiments = len(data_sets[0])
        self._stacks = stacks([record for records in data_sets for record in records])
        self._lanes = _lane_count(searches * self._experiments)

    def __call__(
        self, z: Float[np.ndarray, "points free"], data_sets: Int[np.ndarray, " points"]
    ) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "points free"]]:
        """Values and gradients. A failure is infinite; a rough likelihood gives no gradient."""
        layout = self.layout
        with np.errstate(all="ignore"):
            values = layout.coordinates.values(z)
            total, gradient = self._log_likelihood(values, data_sets)
            for row in range(len(z)) if self.priors else ():
                density, slope = log_prior_and_gradient(self.priors, layout, values[row])
                total[row] += density
                gradient[row] += slope
            gradient *= layout.coordinates.slope(z)
        fine = np.isfinite(total) & np.isfinite(gradient).all(axis=1)
        return np.where(fine, -total, np.inf), np.where(fine[:, None], -gradient, 0)

    def at(self, data_set: int, z: Vector) -> Point:
        values, gradients = self(z[None], np.array([data_set]))
        return Point(z, float(values[0]), gradients[0])

    def log_prior(self, values: Vector) -> float:
        return log_prior_and_gradient(self.priors, self.layout, values)[0] if self.priors else 0.0

    def estimate(self, values: Vector, data_set: int, experiment: int) -> Estimate:
        """The filter's results for one record. Those of a stack share one compilation."""
        index = data_set * self._experiments + experiment
        stack = next(stack for stack in self._stacks if index in stack.members)
        record = stack.one(int(np.searchsorted(stack.members, index)))
        found = self.filter.filter(self.layout.model_at(values, experiment), record)
        rows = len(self.data_sets[data_set][experiment].times)
        return jax.tree.map(lambda a: np.asarray(a)[:rows] if a.ndim else a, found)

    def _log_likelihood(self, values: np.ndarray, data_sets: np.ndarray) -> tuple[Any, Any]:
        point, experiment = np.divmod(np.arange(len(values) * self._experiments), self._experiments)
        record = data_sets[point] * self._experiments + experiment
        # The fixed slots' gradients fall into a last, spare column.
        total, gradient = np.zeros(len(values)), np.zeros((len(values), values.shape[1] + 1))
        for stack in self._stacks:
            jobs = np.flatnonzero(np.isin(record, stack.members))
            for begin in range(0, len(jobs), self._lanes):
                some = jobs[begin : begin + self._lanes]
                slots = self.layout.slots(values[point[some]], experiment[some])
                value, slope = self._run(stack, slots, np.searchsorted(stack.members, record[some]))
                np.add.at(total, point[some], value)
                columns = self.layout.source[experiment[some]]
                np.add.at(gradient, (point[some, None], columns), slope)
        return total, gradient[:, :-1]

    def _run(self, stack: Stack, slots: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        model, names, count = self.layout.model, self.layout.names, len(rows)
        slots = slots.astype(float_dtype())
        if self._lanes == 1:
            found = _on_lanes(self.filter, model, names, slots[0], None, stack.one(rows[0]))
            return [np.asarray(part)[None] for part in found]
        fill = np.minimum(np.arange(self._lanes), count - 1)
        varying = stack.rows(rows[fill])
        found = _on_lanes(self.filter, model, names, slots[fill], varying, stack.common)
        return [np.asarray(part)[:count] for part in found]


def _lane_count(runs: int) -> int:
    """One of a few sizes, so that compiled code is reused. On a CPU a tiny batch gains nothing."""
    if jax.default_backend() != "cpu":
        return min(1 << (runs - 1).bit_length(), 4096)
    if runs < 8:
        return 1
    return 16 if runs <= 64 else 32 * min(jax.local_device_count(), runs // 64)


@eqx.filter_jit
def _on_lanes(
    method: AbstractFilter,
    model: Model,
    names: tuple[str, ...],
    slots: Float[Array | np.ndarray, "*lanes slots"],
    varying: Any,
    common: Any,
) -> tuple[Float[Array, "*lanes"], Float[Array, "*lanes slots"]]:
    def value(slots: Any, varying: Any) -> Array:
        record = common if varying is None else eqx.combine(varying, common)
        return method.log_likelihood(with_slots(model, names, slots), record, throw=False)

    def one(slots: Any, varying: Any) -> tuple[Array, Array]:
        if is_rough(method):
            return value(slots, varying), jnp.zeros_like(slots)
        return jax.value_and_grad(value)(slots, varying)

    return (one if slots.ndim == 1 else jax.vmap(one))(slots, varying)
