"""Modes of a model, and the Markov chain by which they switch."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.spec.checks import as_floats, check_finite, index_of, is_traced, unknown_name
from jaxfilter.spec.model import Model

Modes = Sequence[Mapping[str, Any]] | Mapping[str, Mapping[str, Any]]

# Probabilities and rates may be given to about six digits.
_ROUNDING = 1e-5


class _Parameter(eqx.Module):
    """Stands for the value of one of the model's parameters."""

    name: str = eqx.field(static=True)

    def of(self, model: Model) -> Any:
        if self.name not in model.params:
            raise unknown_name("parameter", self.name, model.params)
        return model.params[self.name]


class Switching(eqx.Module):
    """Modes, each a change of a model's parameters, that switch as a continuous-time Markov chain.

    A mode's value, or a rate in a dictionary, may be the name of one of the model's parameters.
    It then has that parameter's value, which `fit` can estimate.

    Args:
        modes: For each mode, the parameters that differ from the model's: a list of dictionaries,
            or a dictionary of them by the modes' names.
        rates: The chain's generator: entry [i, j] is the rate of switching from mode i to mode j,
            per unit of time, and each row sums to zero. Or the rates that are not zero, by name
            or index, as `{"clean": {"fouled": 0.01}}`.
        probabilities: Those of the modes at the prior's time; by default equal.
    """

    modes: tuple[dict[str, Any], ...]
    rates: Float[Array, "modes modes"]
    probabilities: Float[Array, " modes"]
    names: tuple[str, ...] = eqx.field(static=True)
    named_rates: tuple[tuple[int, int, str], ...] = eqx.field(static=True)

    def __init__(self, modes: Modes, *, rates: Any, probabilities: Any = None) -> None:
        listed = list(modes.values()) if isinstance(modes, Mapping) else modes
        is_list = isinstance(listed, list | tuple) and len(listed) > 0
        if not (is_list and all(isinstance(mode, Mapping) for mode in listed)):
            raise TypeError(
                "modes must hold a dictionary of parameters for each mode, such as "
                f'[{{"omega": 0.0}}, {{"omega": 0.3}}], got {modes!r}.'
            )
        count = len(listed)
        names = modes if isinstance(modes, Mapping) else (f"mode{i}" for i in range(count))
        self.names = tuple(map(str, names))
        self.modes = tuple({name: _value(v, name) for name, v in mode.items()} for mode in listed)
        self.named_rates = ()
        if isinstance(rates, Mapping):
            rates, self.named_rates = _from_dictionary(rates, self.names)
        self.rates = _generator(rates, count)
        given = np.full(count, 1 / count) if probabilities is None else probabilities
        self.probabilities = _probabilities(given, count)

    def generator(self, model: Model) -> Float[Array, "modes modes"]:
        """The generator at the model's present parameter values."""
        rates = self._between(model)
        return rates - jnp.diag(rates.sum(axis=1))

    def _between(self, model: Model) -> Float[Array, "modes modes"]:
        """The generator without its diagonal."""
        rates = jnp.where(np.eye(len(self.names), dtype=bool), 0, as_floats(self.rates, "rates"))
        for i, j, name in self.named_rates:
            if np.shape(rate := _Parameter(name).of(model)) != ():
                raise ValueError(f"The rate {name!r} must be one number, got shape {rate.shape}.")
            rates = rates.at[i, j].set(rate)
        return rates

    def models(self, model: Model) -> list[Model]:
        """The model in each mode."""

        def resolved(value: Any) -> Any:
            return value.of(model) if isinstance(value, _Parameter) else value

        return [
            model.with_params(**{name: resolved(value) for name, value in mode.items()})
            for mode in self.modes
        ]

    def _stacked(self, model: Model) -> dict[str, Any]:
        """The parameters that some mode changes, with a first axis of modes on their arrays."""
        models, stacked = self.models(model), {}
        for name in sorted({name for mode in self.modes for name in mode}):
            parts = [eqx.partition(each.params[name], eqx.is_array) for each in models]
            layouts = [(jax.tree.map(jnp.shape, arrays), rest) for arrays, rest in parts]
            if not eqx.tree_equal(*layouts):
                raise ValueError(f"The modes may differ only in the numbers of {name!r}.")
            arrays = jax.tree.map(lambda *each: jnp.stack(each), *(arrays for arrays, _ in parts))
            stacked[name] = eqx.combine(arrays, parts[0][1])
        return stacked


def checked_switching(value: Any) -> Switching | None:
    if not isinstance(value, Switching | None):
        raise TypeError(
            "switching must be a jaxfilter.Switching, such as an IMM's attribute `switching`, got "
            f"{type(value).__name__}."
        )
    return value


def _value(value: Any, name: str) -> Any:
    """Numbers become arrays, so that a new value never recompiles."""
    if isinstance(value, str):
        return _Parameter(value)
    if isinstance(value, int | float | list) and not isinstance(value, bool):
        leaves = jax.tree.leaves(value)
        if all(isinstance(leaf, int | float) for leaf in leaves):
            value = as_floats(value, f"A mode's {name}")
            check_finite(value, f"A mode's {name}")
    return value


def _from_dictionary(rates: Mapping, names: tuple[str, ...]) -> tuple[Any, tuple]:
    """The generator of the rates that are numbers, and the places of those that are names."""
    rows: list[list[Any]] = [[0.0] * len(names) for _ in names]
    named = []
    for source, targets in rates.items():
        if not isinstance(targets, Mapping):
            raise TypeError(
                f"Give rates by the modes that they lead from and to, as in {{{names[0]!r}: "
                f"{{{names[-1]!r}: 0.1}}}}, got {targets!r} for {source!r}."
            )
        for target, rate in targets.items():
            i, j = index_of(source, names, "mode"), index_of(target, names, "mode")
            if i == j:
                raise ValueError(f"Mode {names[i]!r} takes no rate to itself.")
            if isinstance(rate, str):
                named.append((i, j, rate))
            elif as_floats(rate, "A rate").ndim:
                raise ValueError(f"A rate must be one number or a parameter's name, got {rate!r}.")
            else:
                rows[i][j] = rate
    for i, row in enumerate(rows):
        row[i] = -sum(row)
    return rows, tuple(named)


def _generator(rates: Any, count: int) -> Float[Array, "modes modes"]:
    rates = as_floats(rates, "rates")
    if rates.shape != (count, count):
        raise ValueError(
            f"rates must have shape {(count, count)} for {count} modes, got {rates.shape}."
        )
    check_finite(rates, "rates")
    if is_traced(rates):
        return rates
    host = np.asarray(rates, np.float64)
    if len(negative := np.argwhere((host < 0) & ~np.eye(count, dtype=bool))):
        i, j = negative[0]
        raise ValueError(f"rates[{i}, {j}] must not be negative, got {host[i, j]:g}.")
    sums = host.sum(axis=1)
    if len(wrong := np.flatnonzero(np.abs(sums) > _ROUNDING * np.abs(host).max(axis=1))):
        hint = "Its diagonal holds minus the rate of leaving each mode."
        if np.allclose(sums, 1):
            hint = "For the probabilities M of switching within dt, pass scipy.linalg.logm(M) / dt."
        raise ValueError(
            f"rates must be a generator, whose rows sum to zero, but row {wrong[0]} sums to "
            f"{sums[wrong[0]]:g}. {hint}"
        )
    return rates


def _probabilities(given: Any, count: int) -> Float[Array, " modes"]:
    probabilities = as_floats(given, "probabilities")
    if probabilities.shape != (count,):
        raise ValueError(
            f"probabilities must have shape ({count},), one for each mode, got "
            f"{probabilities.shape}."
        )
    if not is_traced(probabilities):
        host = np.asarray(probabilities, np.float64)
        if not ((host >= 0).all() and abs(host.sum() - 1) <= _ROUNDING):
            raise ValueError(f"probabilities must not be negative, and sum to 1, got {host}.")
    return probabilities
