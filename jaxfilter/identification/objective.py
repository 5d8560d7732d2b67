"""The function that a fit minimises, and the one compiled program behind it."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.backend.histories import reusable_batch_size
from jaxfilter.filters import AbstractFilter, AbstractStepFilter, ParticleFilter
from jaxfilter.filters.choice import chosen_filter
from jaxfilter.filters.sampling import AbstractSamplingFilter
from jaxfilter.identification import derivatives
from jaxfilter.identification.parameters.coordinates import Vector
from jaxfilter.identification.parameters.layout import Layout, with_slots
from jaxfilter.identification.parameters.priors import Priors, checked_priors, log_prior
from jaxfilter.identification.records import Stack, stacks
from jaxfilter.identification.search.batch import Point, lowest
from jaxfilter.inference.estimate import Estimate
from jaxfilter.spec.checks import float_dtype
from jaxfilter.spec.model import Model
from jaxfilter.spec.nans import compiled


def is_rough(method: AbstractFilter, model: Model) -> bool:
    """Whether the likelihood jumps: by resampling, or as adaptive steps draw other noise."""
    if isinstance(method, AbstractSamplingFilter):
        return isinstance(method, ParticleFilter) or method.integrator.substeps is None
    # A user's random filter may resample, and its gradient would then be silently biased.
    if getattr(method, "key", None) is not None:
        return True
    return isinstance(method, AbstractStepFilter) and _uses_its_key(method, model)


def _uses_its_key(method: AbstractStepFilter, model: Model) -> bool:
    traced = jax.make_jaxpr(lambda key: eqx.filter(method.init(model, key), eqx.is_array))
    jaxpr = traced(jax.random.key(0)).jaxpr
    used = [*jaxpr.outvars, *(operand for equation in jaxpr.eqns for operand in equation.invars)]
    return any(variable is jaxpr.invars[0] for variable in used)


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
        self.is_rough = is_rough(self.filter, layout.model)
        modes = () if self.is_rough else (derivatives.reverse_mode, derivatives.forward_mode)
        modes += (derivatives.no_gradient,)
        self._compiled = derivatives.FirstThatWorks(_compiled, self.filter, *modes)
        self.priors = checked_priors(priors, layout)
        self._experiments = len(data_sets[0])
        self._stacks = stacks([record for records in data_sets for record in records])
        self._batch_size = reusable_batch_size(searches * self._experiments)

    @property
    def has_gradient(self) -> bool:
        """Whether the likelihood is smooth and JAX can differentiate it; known after one call."""
        return self._compiled.mode is not derivatives.no_gradient

    def __call__(
        self, z: Float[np.ndarray, "points free"], data_sets: Int[np.ndarray, " points"]
    ) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "points free"]]:
        """Values and gradients. The value is infinite where the filter fails."""
        layout = self.layout
        with np.errstate(all="ignore"):
            values = layout.coordinates.values(z)
            total, gradient = self._log_likelihood(values, data_sets)
            for row in range(len(z)) if self.priors else ():
                density, prior_gradient = log_prior(self.priors, layout, values[row])
                total[row] += density
                gradient[row] += prior_gradient
            gradient *= layout.coordinates.derivative(z)
        finite = np.isfinite(total) & np.isfinite(gradient).all(axis=1)
        return np.where(finite, -total, np.inf), np.where(finite[:, None], -gradient, 0)

    def at(self, data_set: int, z: Vector) -> Point:
        return lowest(z[None], *self(z[None], np.array([data_set])))

    def log_prior(self, values: Vector) -> float:
        return log_prior(self.priors, self.layout, values)[0] if self.priors else 0.0

    def estimate(self, values: Vector, data_set: int, experiment: int) -> Estimate:
        """The filter's results for one record. Those of a stack share one compilation."""
        index = data_set * self._experiments + experiment
        stack = next(stack for stack in self._stacks if index in stack.members)
        estimate = self.filter.filter(self.layout.model_at(values, experiment), stack.one(index))
        rows = len(self.data_sets[data_set][experiment].times)
        return jax.tree.map(lambda a: np.asarray(a)[:rows] if a.ndim else a, estimate)

    def _log_likelihood(self, values: np.ndarray, data_sets: np.ndarray) -> tuple[Any, Any]:
        point, experiment = np.divmod(np.arange(len(values) * self._experiments), self._experiments)
        record = data_sets[point] * self._experiments + experiment
        # The fixed slots' gradients have the index -1, and so go to a last column that is dropped.
        total, gradient = np.zeros(len(values)), np.zeros((len(values), values.shape[1] + 1))
        for stack in self._stacks:
            jobs = np.flatnonzero(np.isin(record, stack.members))
            for begin in range(0, len(jobs), self._batch_size):
                some = jobs[begin : begin + self._batch_size]
                slots = self.layout.slots(values[point[some]], experiment[some])
                value, by_slot = self._run(stack, slots, record[some])
                np.add.at(total, point[some], value)
                columns = self.layout.source[experiment[some]]
                np.add.at(gradient, (point[some, None], columns), by_slot)
        return total, gradient[:, :-1]

    def _run(self, stack: Stack, slots: np.ndarray, records: np.ndarray) -> list[np.ndarray]:
        slots, count = slots.astype(float_dtype()), len(records)
        if self._batch_size == 1:
            runs = (slots[0], None, stack.one(records[0]))
        else:
            # Copies of the last run fill up the batch.
            rows = np.minimum(np.arange(self._batch_size), count - 1)
            runs = (slots[rows], stack.varying_of(records[rows]), stack.common)
        try:
            results = self._compiled(self.filter, self.layout.model, self.layout.names, *runs)
        except eqx.EquinoxRuntimeError:
            # A user's solver can raise at a trial point. Only the runs that do so have failed.
            if count == 1:
                return [np.full(1, np.nan), np.zeros_like(slots)]
            alone = [self._run(stack, slots[[k]], records[[k]]) for k in range(count)]
            return [np.concatenate(parts) for parts in zip(*alone, strict=True)]
        value, gradient = map(np.asarray, results)
        return [np.atleast_1d(value)[:count], np.atleast_2d(gradient)[:count]]


@compiled
def _compiled(
    mode: derivatives.Mode,
    method: AbstractFilter,
    model: Model,
    names: tuple[str, ...],
    slots: Float[Array | np.ndarray, "*runs slots"],
    varying: Any,
    common: Any,
) -> tuple[Float[Array, "*runs"], Float[Array, "*runs slots"]]:
    """The log-likelihood of one run or of a batch, and its gradient."""

    def one(slots: Any, varying: Any) -> tuple[Array, Array]:
        record = common if varying is None else eqx.combine(varying, common)
        log_likelihood = functools.partial(method.log_likelihood, data=record, throw=False)
        return mode(lambda slots: log_likelihood(with_slots(model, names, slots)), slots)

    return (one if slots.ndim == 1 else jax.vmap(one))(slots, varying)
