"""How the free parameters, of any shape and for any experiments, make up one vector."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.identification.parameters.constraints import (
    WITH_PARAMS,
    Bounded,
    Free,
    as_constraint,
)
from jaxfilter.identification.parameters.coordinates import Coordinates, Vector
from jaxfilter.spec.checks import unknown_name
from jaxfilter.spec.messages import Diagnosis, Message
from jaxfilter.spec.model import Model, checked_model

# Fixed parameters of up to this many numbers get slots too, so that fixing or freeing one does
# not compile the filter again.
_SMALL = 128


def flatten(value: Any) -> Float[np.ndarray, " size"]:
    return np.concatenate([np.zeros(0), *(np.ravel(leaf) for leaf in float_leaves(value))])


def unflatten(like: Any, flat: Any) -> Any:
    """`like` with its numbers taken from the last axis of `flat`, whose other axes lead."""
    used = 0

    def take(leaf: Any) -> Any:
        nonlocal used
        if not eqx.is_inexact_array(leaf):
            return leaf
        used += leaf.size
        return flat[..., used - leaf.size : used].reshape(flat.shape[:-1] + leaf.shape)[()]

    return jax.tree.map(take, like)


def with_slots(model: Model, names: Sequence[str], slots: Any) -> Model:
    """The model with these parameters read from one vector."""
    values = unflatten([model.params[name] for name in names], slots)
    params = model.params | dict(zip(names, values, strict=True))
    return eqx.tree_at(lambda m: m.params, model, params)


class Layout:
    """Maps the free vector to each experiment's *slots*.

    The slots are the vector of parameter values, free or fixed, that the compiled likelihood takes.

    Attributes:
        labels: A name for each entry of the free vector, such as "k", "A[0,1]" or "x0[run 2]".
        owners: The parameter to which each belongs.
        names: The parameters that have slots.
        source: For each experiment and slot, its place in the free vector; -1 if it is fixed.
        known: For each experiment, the slots' values before the fit.
    """

    def __init__(
        self,
        model: Model,
        free: Free,
        experiments: Sequence[str] = ("0",),
        per_experiment: Collection[str] = (),
        experiment_params: Sequence[Mapping[str, Any]] | None = None,
    ) -> None:
        self.model = checked_model(model)
        if not isinstance(free, Mapping) or not free:
            raise (ValueError if isinstance(free, Mapping) else TypeError)(
                "free must name at least one parameter and its constraint, as in "
                f'{{"k": jaxfilter.Positive()}}, got {free!r}.'
            )
        names = known_names(free, model.params, "parameter")
        self.free = {name: as_constraint(name, free[name]) for name in names}
        self.per_experiment = known_names(per_experiment, self.free)
        own = experiment_params or [{}] * len(experiments)
        varied = {name for values in own for name in values}
        if clash := sorted(varied & set(self.free) - set(self.per_experiment)):
            raise ValueError(
                f"{clash[0]!r} is fitted as one value for all experiments, so experiment_params "
                "cannot set it. Name it in per_experiment, or leave it out of free."
            )
        sizes = {name: flatten(value).size for name, value in sorted(model.params.items())}
        self.names = tuple(n for n in sizes if sizes[n] <= _SMALL or n in varied or n in self.free)
        ends = np.cumsum([sizes[name] for name in self.names])
        self._slots = {n: slice(e - sizes[n], e) for n, e in zip(self.names, ends, strict=True)}
        self.known = np.stack([self._slots_with(values) for values in own])
        self.source = np.full(self.known.shape, -1)
        self.labels: list[str] = []
        self.owners: list[str] = []
        limits = [self._add(name, experiments) for name in self.free]
        low, high, typical, log = np.concatenate(limits, axis=1)
        start = self.gathered(self.known)
        # A network's weights share their layer's scale, as a single weight may be near zero.
        scale = np.where(np.isnan(typical), np.abs(start), typical)
        self.coordinates = Coordinates(low, high, np.where(scale > 0, scale, 1), log == 1, log == 0)
        self.start = self._checked_start(start)

    def chosen(self, names: Collection[str]) -> Int[np.ndarray, " chosen"]:
        """The entries that these parameters or labels name; all, if there are none."""
        pairs = list(zip(self.labels, self.owners, strict=True))
        for name in names:
            if not any(name in pair for pair in pairs):
                raise unknown_name("free parameter", name, self.free)
        return np.flatnonzero([not names or bool(set(pair) & set(names)) for pair in pairs])

    def slots(self, values: Any, experiment: Any) -> Any:
        """The slots of one experiment, or of a row of experiments for each row of `values`."""
        source = self.source[experiment]
        taken = np.take_along_axis(values, np.maximum(source, 0), axis=-1)
        return np.where(source >= 0, taken, self.known[experiment])

    def model_at(self, values: Vector, experiment: int) -> Model:
        params = with_slots(self.model, self.names, self.slots(values, experiment)).params
        return self.model.with_params(**{name: params[name] for name in self.names})

    def tree(self, values: Any, fixed: float | None = None) -> dict[str, Any]:
        """Vectors as free parameters by name. Fixed entries keep their values, or get `fixed`."""
        params = {}
        for name in self.free:
            source, known = self.entries(name)
            rest = known if fixed is None else fixed
            flat = np.where(source >= 0, values[..., np.maximum(source, 0)], rest)
            params[name] = unflatten(self.model.params[name], flat)
        return params

    def entries(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A free parameter's `source` and `known`, with an axis of experiments if it has one."""
        place = (slice(None) if name in self.per_experiment else 0, self._slots[name])
        return self.source[place], self.known[place]

    def start_from(self, params: Mapping[str, Any]) -> Vector:
        """The coordinates of the start, with some free parameters given other values."""
        if not isinstance(params, Mapping):
            raise TypeError(f"Each start must be a dictionary of values, got {params!r}.")
        known, given = self.known.copy(), self._slots_with(params)
        for name in known_names(params, self.free):
            known[:, self._slots[name]] = given[self._slots[name]]
        return self._checked_start(self.gathered(known))

    def _slots_with(self, changes: Mapping[str, Any]) -> Float[np.ndarray, " slots"]:
        """The model's slots after some changes. Only floats have slots, so no other may change."""
        old, new = self.model.params, self.model.with_params(**changes).params
        for name in changes:
            if not eqx.tree_equal(_without_floats(old[name]), _without_floats(new[name])):
                raise ValueError(
                    "Experiments and starts can differ only in floating-point values, but "
                    f"{name!r} differs in an integer array, a Boolean, a function or its "
                    "structure. Write its values as floats."
                )
        return flatten([new[name] for name in self.names])

    def _add(self, name: str, experiments: Sequence[str]) -> np.ndarray:
        """Append a parameter to the free vector; give its entries' limits, sizes and `log`."""
        value, rule = self.model.params[name], self.free[name]
        what = f"Each limit and `where` of {name!r}"
        chosen = broadcast_over(True if rule.where is None else rule.where, value, what) != 0
        if not chosen.any():
            raise ValueError(f"Parameter {name!r} has no free floating-point entry to fit.")
        slots = self._slots[name].start + np.flatnonzero(chosen)
        labels = np.array(entry_labels(name, value))[chosen]
        copies = {"": slice(None)}
        if name in self.per_experiment:
            copies = {f"[{experiment}]": row for row, experiment in enumerate(experiments)}
        for suffix, rows in copies.items():
            self.source[rows, slots] = len(self.labels) + np.arange(len(slots))
            self.labels += [name + suffix + label[len(name) :] for label in labels]
            self.owners += [name] * len(slots)
        typical = np.full(len(chosen), np.nan)
        if isinstance(value, eqx.Module):
            leaves = map(np.asarray, float_leaves(value))
            typical = flatten([np.full(a.shape, np.sqrt(np.mean(a**2))) for a in leaves])
        limits = [broadcast_over(limit, value, what) for limit in (rule.low, rule.high)]
        log = rule.log if isinstance(rule, Bounded) and rule.log is not None else np.nan
        return np.tile(
            np.stack([*limits, typical, np.full(len(chosen), log)])[:, chosen], len(copies)
        )

    def gathered(self, slots: np.ndarray) -> Vector:
        """The free vector that the experiments' slots hold."""
        values = np.zeros(len(self.labels))
        values[self.source[self.source >= 0]] = slots[self.source >= 0]
        return values

    def _checked_start(self, values: Vector) -> Vector:
        z = self.coordinates.of(self.coordinates.inside(values))
        for index in np.flatnonzero(~np.isfinite(z))[:1]:
            low, high = self.coordinates.low[index], self.coordinates.high[index]
            cause = f"{self.labels[index]} must start inside its limits, {low:g} to {high:g}"
            remedy = Message("Give it a rough value with {}.", WITH_PARAMS)
            raise ValueError(Diagnosis(f"{cause}, got {values[index]:g}.", remedy))
        return z


def known_names(
    given: Collection[str], known: Collection[str], kind: str = "free parameter"
) -> tuple[str, ...]:
    """One name or several as a tuple, or an error if any is not `known`."""
    names = (given,) if isinstance(given, str) else tuple(given)
    for name in names:
        if name not in known:
            raise unknown_name(kind, name, known)
    return names


def _without_floats(value: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.shape if eqx.is_inexact_array(leaf) else leaf, value)


def traced_flatten(value: Any) -> Float[Array, " size"]:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in float_leaves(value)])


def float_leaves(value: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(value) if eqx.is_inexact_array(leaf)]


def broadcast_over(setting: Any, value: Any, what: str) -> Float[np.ndarray, " size"]:
    """A setting, such as a limit, with one number for each floating-point entry of `value`."""
    setting = np.asarray(setting, float)
    try:
        return flatten([np.broadcast_to(setting, leaf.shape) for leaf in float_leaves(value)])
    except ValueError:
        shapes = ", ".join(str(leaf.shape) for leaf in float_leaves(value))
        raise ValueError(
            f"{what} must be a single value or have its shape, {shapes}, got {setting.shape}."
        ) from None


def entry_labels(name: str, value: Any) -> list[str]:
    return [
        name + jax.tree_util.keystr(path) + (f"[{','.join(map(str, index))}]" if index else "")
        for path, leaf in jax.tree.leaves_with_path(value)
        if eqx.is_inexact_array(leaf)
        for index in np.ndindex(leaf.shape)
    ]
