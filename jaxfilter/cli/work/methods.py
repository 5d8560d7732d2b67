"""From `--filter` and the solver's options to a filter."""

import dataclasses
import inspect
from typing import Any, get_args

import diffrax
import jax

from jaxfilter import filters
from jaxfilter.cli import values
from jaxfilter.cli.options import FILTERS, SOLVERS, Filtering, Solving
from jaxfilter.files.errors import show
from jaxfilter.filters.choice import chosen_filter
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.spec import Inputs, Model
from jaxfilter.spec.messages import Message

# These arguments of a filter come from the solver's options and from --seed.
_NOT_TYPED = ("integrator", "key")


def default_filter(model: Model, inputs: Inputs | None) -> str:
    """The name of the filter that `fit` would choose."""
    title = type(chosen_filter(None, model, inputs)).__name__
    return next(name for name in FILTERS if FILTERS[name] == title)


def chosen(filtering: Filtering, model: Model, inputs: Inputs | None) -> tuple[str, Any]:
    """The name of the filter to use, and the filter."""
    name = filtering.filter or default_filter(model, inputs)
    return name, build_filter(name, filtering, filtering.seed)


def build_filter(typed: str, solving: Solving, seed: int) -> Any:
    """The filter for a name, with any options, such as "ukf:alpha=0.5,beta=2"."""
    name, _, options = typed.partition(":")
    spellings = {title.lower(): short for short, title in FILTERS.items()}
    name = name.strip().lower().replace("_", "-")
    name = values.known(spellings.get(name, name), FILTERS, "--filter", "filter")
    kind = getattr(filters, FILTERS[name])
    parameters = inspect.signature(kind).parameters
    allowed = [key for key in parameters if key not in _NOT_TYPED]
    settings: dict[str, Any] = {}
    for key, text in values.pairs(values.listed([options]), f"--filter {name}").items():
        key = values.known(key.replace("-", "_"), allowed, f"--filter {name}", "option")
        settings[key] = _setting(text, parameters[key], f"--filter {name}: {key}")
    if "key" in parameters:
        settings["key"] = jax.random.key(seed)
    if _given(solving):
        if "integrator" not in parameters:
            raise ValueError(f"--filter {name} takes none of the options of the solver.")
        settings["integrator"] = build_integrator(solving)
    try:
        return kind(**settings)
    except (TypeError, ValueError) as error:
        raise ValueError(Message("--filter {}: {}", typed, error)) from None


def _setting(text: str, parameter: inspect.Parameter, place: str) -> Any:
    value, kinds = values.literal(text), get_args(parameter.annotation) or (parameter.annotation,)
    if value is None and parameter.default is None:
        return None
    if bool in kinds and not isinstance(value, bool):
        raise ValueError(f"{place} must be true or false, not {show(text)}.")
    if bool not in kinds and type(value) not in (int, float):
        raise ValueError(f"{place} must be a number, not {show(text)}.")
    return value


def build_integrator(solving: Solving) -> Integrator:
    settings = _given(solving)
    if "solver_steps" in settings:
        settings["max_steps"] = settings.pop("solver_steps")
    if solving.solver is not None:
        name = values.known(solving.solver.lower(), SOLVERS, "--solver", "solver")
        settings["solver"] = getattr(diffrax, name.capitalize())()
    return Integrator(**settings)


def _given(solving: Solving) -> dict[str, Any]:
    settings = {field.name: getattr(solving, field.name) for field in dataclasses.fields(Solving)}
    return {name: value for name, value in settings.items() if value is not None}
