"""The likelihood that a filter gives records, and the one compiled program behind it."""

import functools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.backend.histories import reusable_batch_size
from jaxfilter.filters import AbstractFilter, AbstractStepFilter, ParticleFilter
from jaxfilter.filters.choice import chosen_filter
from jaxfilter.filters.sampling import AbstractSamplingFilter
from jaxfilter.filters.tracing import first_belief
from jaxfilter.identification import derivatives
from jaxfilter.identification.misfit import is_poor
from jaxfilter.identification.objective import (
    AbstractObjective,
    DataSets,
    Evaluated,
    Horizons,
    Values,
)
from jaxfilter.identification.parameters.coordinates import Vector
from jaxfilter.identification.parameters.layout import Layout, with_slots
from jaxfilter.identification.parameters.priors import Priors
from jaxfilter.identification.records import Stack, observation_count, stacks
from jaxfilter.identification.scoring import Score, score
from jaxfilter.inference.driver import Task
from jaxfilter.inference.estimate import Estimate
from jaxfilter.spec import FilterError
from jaxfilter.spec.checks import float_dtype
from jaxfilter.spec.failures import LostFilterWarning
from jaxfilter.spec.inputs import Inputs
from jaxfilter.spec.model import Model, trace_model
from jaxfilter.spec.nans import compiled
from jaxfilter.symbolic.equations import input_count

# The information takes a forward derivative for each free value of an experiment, and the history
# of each. Beyond so many, or so many numbers, reverse gradients and L-BFGS are the cheaper way.
_MOST_DIRECTIONS, _MOST_HISTORY = 64, 50_000_000
# The numbers in the histories of covariances that the starts of a fit may take unasked.
_STARTS_BUDGET, _MOST_STARTS = 1_000_000, 8
_MOST_HORIZONS = 7


def is_rough(method: AbstractFilter, model: Model, inputs: Inputs | None) -> bool:
    """Whether the likelihood jumps: by resampling, or as adaptive steps draw other noise."""
    if isinstance(method, AbstractSamplingFilter):
        return isinstance(method, ParticleFilter) or method.integrator.substeps is None
    # A user's random filter may resample, and its gradient would then be silently biased.
    if getattr(method, "key", None) is not None:
        return True
    return isinstance(method, AbstractStepFilter) and _uses_its_key(method, model, inputs)


def _uses_its_key(method: AbstractStepFilter, model: Model, inputs: Inputs | None) -> bool:
    task = Task(input_count(model, inputs))
    traced = jax.make_jaxpr(
        lambda k: eqx.filter(first_belief(method, model, k, task), eqx.is_array)
    )
    return _is_used(traced(jax.random.key(0)).jaxpr, 0)


def _is_used(jaxpr: Any, argument: int) -> bool:
    used = [*jaxpr.outvars, *(operand for equation in jaxpr.eqns for operand in equation.invars)]
    return any(variable is jaxpr.invars[argument] for variable in used)


class FilterObjective(AbstractObjective):
    """The likelihood of records under a filter.

    Args:
        data_sets: For each independent fit, the records of its experiments by name.
        searches: How many searches will ask for values at once.
        with_information: Whether to give it, where the filter and the sizes allow.
    """

    filter: AbstractFilter

    def __init__(
        self,
        layout: Layout,
        data_sets: Sequence[Mapping[str, Any]],
        method: AbstractFilter | None,
        priors: Priors | None,
        searches: int = 1,
        with_information: bool = True,
    ) -> None:
        super().__init__(layout, [list(named) for named in data_sets], priors)
        self._records = [record for named in data_sets for record in named.values()]
        if not any(map(observation_count, self._records)):
            raise ValueError("There is nothing to fit: every observation is missing (NaN).")
        self.filter = chosen_filter(method, layout.model, self._records[0].inputs)
        self.is_rough = is_rough(self.filter, layout.model, self._records[0].inputs)
        modes = () if self.is_rough else (derivatives.reverse_mode, derivatives.forward_mode)
        modes += (derivatives.no_gradient,)
        self._gradient = derivatives.FirstThatWorks(_gradient, self.filter, *modes)
        self._count, self._stacks = len(data_sets[0]), stacks(self._records)
        self._runs, self._free = searches * self._count, np.flatnonzero(layout.source[0] >= 0)
        size = len(self._free)
        # With a few numbers of directions, other choices of free values reuse the compiled code.
        self._directions = size if size < 3 else 4 * math.ceil(size / 4)
        history = size * max(record.ys.size * record.ys.shape[-1] for record in self._records)
        self._scoring = (
            with_information
            and not self.is_rough
            and type(self.filter).log_likelihood is AbstractFilter.log_likelihood
            and size <= _MOST_DIRECTIONS
            and history <= _MOST_HISTORY
        )
        self._untried, self._latest = self._scoring, {}

    def n_observations(self, data_set: int) -> int:
        return sum(observation_count(self.record(data_set, k)) for k in range(self._count))

    def record(self, data_set: int, experiment: int) -> Any:
        return self._records[data_set * self._count + experiment]

    def log_likelihood(self, values: Values, data_sets: DataSets) -> Evaluated:
        return self.leading_log_likelihood(values, data_sets, np.ones(len(values)))

    def leading_log_likelihood(
        self, values: Values, data_sets: DataSets, horizons: Horizons
    ) -> Evaluated:
        if self._untried:
            # A user's code may have no forward derivatives, or none that are finite.
            self._untried = False
            try:
                total, gradient, information = self._summed(values, data_sets, horizons)
                if np.isfinite(gradient).all(axis=1).any() or not np.isfinite(total).any():
                    return total, gradient, information
            except (TypeError, ValueError, NotImplementedError):
                pass
            self._scoring = False
        evaluated = self._summed(values, data_sets, horizons)
        self.has_gradient = self._gradient.mode is not derivatives.no_gradient
        return evaluated

    def estimate(self, values: Vector, data_set: int, experiment: int) -> Estimate:
        """The filter's results for one record. Those of a stack share one compilation."""
        index, estimate = data_set * self._count + experiment, None
        stack = next(stack for stack in self._stacks if index in stack.members)
        if self._scoring and self._batch_size == 1:
            slots = self.layout.slots(values, experiment)
            _, estimate = self._run(stack, slots[None], np.array([index]), np.ones(1))
        if estimate is None or not estimate.ok:
            # A fit judges its residuals in its own words.
            with warnings.catch_warnings(action="ignore", category=LostFilterWarning):
                estimate = self.filter.filter(self.model_at(values, experiment), stack.one(index))
        rows = len(self._records[index].times)
        return jax.tree.map(lambda a: np.asarray(a)[:rows] if a.ndim else a, estimate)

    def explain_failure(self, values: Vector) -> None:
        for index, name in enumerate(self.experiments[0]):
            try:
                self.estimate(values, 0, index)
            except FilterError as error:
                error.add_note(f"This is in experiment {name}.") if self._count > 1 else None
                raise

    def may_be_local(self, z: Values, data_sets: DataSets) -> np.ndarray:
        # Under a gate, the highest likelihood is that of setting every value aside.
        if not self._scoring or getattr(self.filter, "gate", None) or not self._shapes_the_mean():
            return super().may_be_local(z, data_sets)
        values, tables = self.layout.coordinates.values(z), [[] for _ in z]
        for points, records, result in self._results(values, data_sets, np.ones(len(z))):
            for point, index, *errors in zip(points, records, *result[3:], strict=True):
                ys = self._records[index].ys
                tables[point].append((ys, *(table[: len(ys)] for table in errors)))
        return np.array(list(map(is_poor, tables)), bool)

    def horizons(self, data_set: int) -> list[float]:
        """Halves, down to about as many observed values as there are free ones."""
        ratio = self.n_observations(data_set) / max(len(self.layout.start), 4)
        count = min(int(math.log2(max(ratio, 1))), _MOST_HORIZONS) if self._scoring else 0
        return [0.5**k for k in range(count, 0, -1)]

    def affordable_starts(self) -> int:
        rows = sum(len(record.times) for record in self._records)
        states = jax.eval_shape(lambda: self.layout.model.initial().mean).size
        cost = rows * states * (states + 3) // 2 * len(self._free)
        return int(np.clip(_STARTS_BUDGET // cost, 1, _MOST_STARTS)) if self._scoring else 1

    def _shapes_the_mean(self) -> bool:
        """Whether any free parameter does more than set a level of noise."""
        model = self.layout.model
        traced = trace_model(model, input_count(model, self._records[0].inputs))
        leaves = jax.tree.leaves_with_path(eqx.filter(model.params, eqx.is_array))
        free = [path[0].key in self.layout.free for path, _ in leaves]
        for name in traced.keys() - {"diffusion", "noise_cov"}:
            jaxpr, first = traced[name].jaxpr, 0 if name == "prior" else 3
            if any(_is_used(jaxpr, first + k) for k in np.flatnonzero(free)):
                return True
        return False

    @property
    def _batch_size(self) -> int:
        size = reusable_batch_size(self._runs)
        if not self._scoring or size == 1:
            return size
        return max(reusable_batch_size(self._runs * self._directions) // self._directions, 2)

    def _summed(self, values: Values, data_sets: DataSets, horizons: Horizons) -> Evaluated:
        count, size = values.shape
        total, gradient = np.zeros(count), np.zeros((count, size))
        information = np.zeros((count, size, size)) if self._scoring else None
        for points, records, result in self._results(values, data_sets, horizons):
            columns = self.layout.source[records % self._count][:, self._free]
            np.add.at(total, points, result.log_likelihood)
            np.add.at(gradient, (points[:, None], columns), result.gradient)
            if information is not None:
                place = (points[:, None, None], columns[:, :, None], columns[:, None])
                np.add.at(information, place, result.information)
        return total, gradient, information

    def _results(
        self, values: Values, data_sets: DataSets, horizons: Horizons
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
        """Batches of runs, one for each point and experiment: their points, records and scores."""
        point, experiment = np.divmod(np.arange(len(values) * self._count), self._count)
        record, size = data_sets[point] * self._count + experiment, self._batch_size
        for stack in self._stacks:
            jobs = np.flatnonzero(np.isin(record, stack.members))
            for begin in range(0, len(jobs), size):
                some = jobs[begin : begin + size]
                slots = self.layout.slots(values[point[some]], experiment[some])
                result, _ = self._run(stack, slots, record[some], horizons[point[some]])
                yield point[some], record[some], result

    def _run(
        self, stack: Stack, slots: np.ndarray, records: np.ndarray, horizons: np.ndarray
    ) -> tuple[Any, Estimate | None]:
        """The scores of some runs in their free slots; and the estimate, if there is no batch."""
        count, size, key = len(records), len(self._free), (slots.tobytes(), horizons.tobytes())
        single = self._batch_size == 1
        # The residuals are asked for where the search has just been.
        if single and self._scoring and self._latest.get(records[0], (None,))[0] == key:
            return self._latest[records[0]][1]
        # Copies of the last run fill up a batch.
        rows: Any = 0 if single else np.minimum(np.arange(self._batch_size), count - 1)
        data = (None, stack.one(records[0]))
        data = data if single else (stack.varying_of(records[rows]), stack.common)
        fixed = (self.filter, self.layout.model, self.layout.names)
        # Derivatives in relative changes stay within the range of float32.
        scale = np.abs(slots[:, self._free]) + (slots[:, self._free] == 0)
        directions = np.zeros((count, self._directions * self._scoring, slots.shape[1]))
        if self._scoring:
            directions[:, np.arange(size), self._free] = scale
        own = [array[rows].astype(float_dtype()) for array in (slots, directions, horizons)]
        try:
            if self._scoring:
                result, estimate = _scored(*fixed, *own, *data)
            else:
                result, estimate = self._gradient(*fixed, own[0], *data), None
            parts = [np.asarray(part, float) for part in result]
        except eqx.EquinoxRuntimeError:
            return self._after_error(stack, slots, records, horizons), None
        value, gradient, *rest = (part[None] if single else part[:count] for part in parts)
        if not self._scoring:
            return Score(value, gradient[:, self._free], *[value] * 3), None
        information = rest[0][:, :size, :size] / scale[:, None] / scale[:, :, None]
        scored = Score(value, gradient[:, :size] / scale, information, *rest[1:]), estimate
        if single:
            self._latest[records[0]] = key, scored
        return scored

    def _after_error(self, stack: Stack, slots: Any, records: Any, horizons: Any) -> Score:
        """A user's solver can raise at a trial point. Only the runs that do so have failed."""
        if len(records) == 1:
            size, table = len(self._free), stack.one(records[0]).ys.shape
            shapes = [(), (size,), (size, size), table, table] if self._scoring else [(), (size,)]
            return Score(*(np.full((1, *shape), np.nan) for shape in (shapes + [()] * 3)[:5]))
        each = zip(slots[:, None], records[:, None], horizons[:, None], strict=True)
        alone = [self._run(stack, *run)[0] for run in each]
        return Score(*map(np.concatenate, zip(*alone, strict=True)))


@compiled
def _scored(
    method: AbstractFilter,
    model: Model,
    names: tuple[str, ...],
    slots: Float[Array | np.ndarray, "*runs slots"],
    directions: Float[Array | np.ndarray, "*runs directions slots"],
    horizon: Float[Array | np.ndarray, "*runs"],
    varying: Any,
    common: Any,
) -> tuple[Score, Estimate | None]:
    """The score of one run with its estimate, or the scores of a batch."""

    def one(slots: Any, directions: Any, horizon: Any, varying: Any) -> tuple[Score, Estimate]:
        record = common if varying is None else eqx.combine(varying, common)

        def estimate_at(slots: Array) -> Estimate:
            return method.filter(with_slots(model, names, slots), record, throw=False)

        observed = ~jnp.isnan(record.ys).all(axis=1)
        counted = (jnp.cumsum(observed) - observed < horizon * observed.sum()) | (horizon >= 1)
        return score(estimate_at, slots, directions, counted)

    if slots.ndim == 1:
        return one(slots, directions, horizon, varying)
    return jax.vmap(lambda *run: one(*run)[0])(slots, directions, horizon, varying), None


@compiled
def _gradient(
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
