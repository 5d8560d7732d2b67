"""A whole model as entries, with its shapes checked."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.spec.checks import float_dtype, index_of, is_traced
from jaxfilter.spec.inputs import Inputs
from jaxfilter.spec.model import Model, Parameters, checked_model
from jaxfilter.symbolic import graph, reader
from jaxfilter.symbolic.graph import Entries
from jaxfilter.symbolic.values import Value, as_entries, constant

TIME, INPUTS, SMALL_PARAMETERS = "t", "u", "p"

# Parameters up to this size share one vector, which keeps the loops' arguments few.
_MAX_PACKED = 128


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """A model's functions as entries in the symbols x, t, u and those of the parameters."""

    drift: Entries
    diffusion: Entries
    observe: Entries
    noise_cov: Entries
    state_names: tuple[str, ...]
    channel_names: tuple[str, ...]
    state_angles: tuple[int, ...] = ()
    channel_angles: tuple[int, ...] = ()
    state_bounds: tuple[tuple[int, float, float], ...] = ()
    signal: Entries | None = None
    """The rate of a signal that was given as a function of time."""

    @property
    def n(self) -> int:
        return len(self.drift)

    @property
    def m(self) -> int:
        return len(self.observe)

    def functions(self) -> dict[str, Entries]:
        names = ("drift", "diffusion", "observe", "noise_cov")
        return {name: getattr(self, name) for name in names}


def read_model(
    model: Model, n_inputs: int, signal: Callable | None = None
) -> tuple[Equations, dict[str, Array]]:
    """A model's equations, and the values (for one run) of its parameters' symbols.

    Those values include whatever traced arrays the functions close over.
    """
    n = checked_model(model).initial().mean.shape[0]
    if model.input_names is not None and len(model.input_names) != n_inputs:
        raise ValueError(
            f"The model has {len(model.input_names)} inputs ({', '.join(model.input_names)}), "
            f"but the record brings {n_inputs}. Pass inputs=jaxfilter.Inputs(ts, us) with a "
            "column for each."
        )
    functions = {
        "drift": model.drift,
        "diffusion": model.diffusion or (lambda t, x, u, p: jnp.zeros((n, 0))),
        "observe": model.observe,
        "noise_cov": model.noise_cov,
    }
    if signal is not None:
        functions["signal"] = lambda t, x, u, p: signal(t)
    traced = {
        name: _trace(name, function, model.params, n, n_inputs)
        for name, function in functions.items()
    }
    leaves = jax.tree.leaves(eqx.filter(model.params, eqx.is_array))
    closed_over = [c for jaxpr in traced.values() for c in jaxpr.consts if is_traced(c)]
    symbols, values = _parameter_symbols(leaves + closed_over)
    arguments = [graph.symbol(TIME, ()), graph.symbol(graph.STATE, (n,))]
    arguments += [graph.symbol(INPUTS, (n_inputs,)), *symbols[: len(leaves)]]
    hoisted = iter(symbols[len(leaves) :])
    entries = {}
    for name, jaxpr in traced.items():
        constants = [next(hoisted) if is_traced(c) else constant(c) for c in jaxpr.consts]
        try:
            entries[name] = as_entries(reader.read(jaxpr.jaxpr, arguments, constants)[0])
        except IndexError as error:
            raise ValueError(f"In the model's {name}, {error}.{_sizes(n, n_inputs)}") from None
    return _assemble(model, entries, n, n_inputs), values


def input_count(model: Model, inputs: Inputs | None) -> int:
    """How many inputs the model's functions get: a record's, or else the model's defaults."""
    values = model.default_inputs if inputs is None else inputs.us
    return 0 if values is None else values.shape[-1]


def _trace(name: str, function: Callable, params: dict, n: int, n_inputs: int) -> Any:
    arrays, rest = eqx.partition(params, eqx.is_array)

    def evaluate(t: Array, x: Array, u: Array, arrays: dict) -> Array:
        result = function(t, x, u, Parameters(eqx.combine(arrays, rest)))
        if result is None:
            raise ValueError(f"The model's {name} must return an array, got None.")
        result = jnp.asarray(result)
        if jnp.iscomplexobj(result):
            raise ValueError(f"The model's {name} must return real numbers, got {result.dtype}.")
        return result.astype(float_dtype())

    shapes = [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in ((), (n,), (n_inputs,))]
    try:
        return jax.make_jaxpr(evaluate)(*shapes, arrays)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"The model's {name} must be written in JAX: use jax.numpy in place of numpy or math, "
            "and jnp.where in place of `if`."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        if str(error).startswith(("Unknown parameter", "The model's")):
            raise
        raise ValueError(
            f"Calling the model's {name} as {name}(t, x, u, p) failed: "
            f"{str(error).rstrip('.')}.{_sizes(n, n_inputs)}"
        ) from error


def _sizes(n: int, n_inputs: int) -> str:
    inputs = f"u has shape ({n_inputs},)" if n_inputs else "u is empty, as no inputs were given"
    return f" Here x has shape ({n},), from the prior, and {inputs}."


def _parameter_symbols(arrays: list[Any]) -> tuple[list[Value], dict[str, Array]]:
    def is_packed(array: Any) -> bool:
        return jnp.issubdtype(array.dtype, jnp.floating) and array.size <= _MAX_PACKED

    small = [jnp.ravel(array).astype(float_dtype()) for array in arrays if is_packed(array)]
    values = {SMALL_PARAMETERS: jnp.concatenate(small) if small else jnp.zeros(0)}
    packed = iter(graph.items(graph.symbol(SMALL_PARAMETERS, values[SMALL_PARAMETERS].shape)))
    symbols: list[Value] = []
    for array in arrays:
        if is_packed(array):
            symbols.append(graph.entries_of((next(packed) for _ in range(array.size)), array.shape))
        else:
            name = f"{SMALL_PARAMETERS}{len(values)}"
            values[name] = jnp.asarray(array)
            symbols.append(graph.symbol(name, array.shape))
    return symbols, values


def _assemble(model: Model, entries: dict[str, Entries], n: int, n_inputs: int) -> Equations:
    def shaped(name: str, shape: tuple[int, ...], meaning: str) -> Entries:
        given = entries[name]
        if given.shape != shape and not (given.size == 1 and set(shape) == {1}):
            hint = _sizes(n, n_inputs)
            if len(shape) == 2 and given.ndim < 2:
                hint = " For independent noises return jnp.diag(...), or a multiple of jnp.eye."
            raise ValueError(
                f"The model's {name} must have shape {shape}, {meaning}, got {given.shape}.{hint}"
            )
        return given.reshape(shape)

    m = max(entries["observe"].size, 1)
    noises = entries["diffusion"].shape[-1] if entries["diffusion"].ndim > 1 else n
    drift = shaped("drift", (n,), "a rate for each state")
    diffusion = shaped("diffusion", (n, noises), "a row for each state and a column for each noise")
    observe = shaped("observe", (m,), "a vector of channels")
    states = _names(model.state_names, n, "x", "state")
    channels = _names(model.channel_names, m, "y", "channel")
    return Equations(
        drift=drift,
        diffusion=diffusion,
        observe=observe,
        noise_cov=shaped("noise_cov", (m, m), "a row and a column for each channel of observe"),
        signal=shaped("signal", (m,), "a rate for each channel") if "signal" in entries else None,
        state_names=states,
        channel_names=channels,
        state_angles=tuple(index_of(key, states, "state") for key in model.state_angles),
        channel_angles=tuple(index_of(key, channels, "channel") for key in model.channel_angles),
        state_bounds=tuple(
            (index_of(key, states, "state"), *limits) for key, limits in model.state_bounds
        ),
    )


def _names(names: tuple[str, ...] | None, count: int, prefix: str, kind: str) -> tuple[str, ...]:
    if names is not None and len(names) != count:
        raise ValueError(f"Expected {count} {kind}_names, one for each {kind}, got {len(names)}.")
    return names or tuple(f"{prefix}{index}" for index in range(count))


def first_beyond(entries: Entries, degree: float) -> str | None:
    """What takes `entries` beyond a polynomial of this degree in the state, if anything does."""
    for entry in entries.flat:
        if graph.degree(entry) == np.inf:
            return f"applies `{_OPERATION_NAMES.get(entry.culprit, entry.culprit)}` to the state"
    highest = graph.max_degree(entries)
    return f"has degree {highest} in the state" if highest > degree else None


_OPERATION_NAMES = {
    "div": "division (div)",
    "pow": "a non-integer power (pow)",
    "logistic": "sigmoid",
}
