"""From `--filter` and the solver's options to a filter."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Any, get_args

import diffrax
import jax

from jaxfilter import filters
from jaxfilter.cli import values
from jaxfilter.cli.options import FILTERS, SOLVERS, Filtering, Solving
from jaxfilter.cli.requests.filters import Choice, choice
from jaxfilter.cli.session import Session
from jaxfilter.cli.work import own_filters
from jaxfilter.files.errors import listing, show
from jaxfilter.filters.choice import chosen_filter, kalman_or_extended
from jaxfilter.filters.gaussian import AbstractGaussianFilter
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.spec import Inputs, Model
from jaxfilter.spec.messages import Message

# These arguments of a filter come from the solver's options and from --seed.
_NOT_TYPED = ("integrator", "key")
_SWITCHES = {"all": True, "jumps": "jumps", "none": False}


def default_filter(model: Model, inputs: Inputs | None) -> str:
    """The name of the filter that `fit` would choose."""
    title = type(chosen_filter(None, model, inputs)).__name__
    return next(name for name in FILTERS if FILTERS[name] == title)


def chosen(
    session: Session, filtering: Filtering, inputs: Inputs | None, *, external: bool = False
) -> tuple[str, Any]:
    """The label of the filter to use, and the filter. `external` admits an `ExternalFilter`."""
    usual = "imm" if session.contents.modes else default_filter(session.model, inputs)
    typed = choice(filtering.filter or usual)
    method = build_filter(session, typed, filtering, filtering.seed)
    if not (external or isinstance(method, filters.AbstractFilter)):
        raise ValueError(
            f"{typed.place} is an ExternalFilter, which gives only the states at the samples. Use "
            "it in compare, or in filter without --at, --every and --predictions. For the rest, "
            "write it as an AbstractStepFilter."
        )
    return typed.label, method


def build_filter(session: Session, typed: Choice, solving: Solving, seed: int) -> Any:
    if (typed.source, typed.name) == (None, "imm"):
        return _over_modes(session, typed, solving)
    method = _made(session, typed, solving, seed)
    if session.contents.modes and not isinstance(method, filters.IMM):
        session.note(f"{typed.place} knows no modes, and takes the values under [parameters].")
    return method


def _over_modes(session: Session, typed: Choice, solving: Solving) -> filters.IMM:
    """`filter=NAME` names the filter of each mode, which gets all options but `mixings`."""
    if (switching := session.file.switching) is None:
        raise ValueError(
            f"{typed.place} needs the model file to have modes, each as a table such as "
            "[modes.fouled] with set = { k = 0.2 } and rates = { clean = 0.1 }."
        )
    options = dict(typed.options)
    usual = kalman_or_extended(session.model, len(session.contents.inputs)).__name__
    inner, mixings = choice(options.pop("filter", usual)), options.pop("mixings", None)
    own = {} if mixings is None else {"mixings": values.literal(mixings)}
    try:
        if not issubclass(getattr(filters, FILTERS.get(inner.name, "IMM")), AbstractGaussianFilter):
            raise ValueError(
                f"filter must be a Gaussian one, such as ekf or ukf, not {inner.label}."
            )
        each = _made(session, inner._replace(options=options), solving, 0)
        return filters.IMM(switching, filter=each, **own)  # pyright: ignore
    except ValueError as error:
        raise ValueError(Message("{}: {}", typed.place, error)) from error


def _made(session: Session, typed: Choice, solving: Solving, seed: int) -> Any:
    """Make the filter from its class or function, unless the user's module has made it."""
    maker = (
        own_filters.load(session, typed) if typed.source else getattr(filters, FILTERS[typed.name])
    )
    is_made = isinstance(maker, own_filters.TYPES)
    parameters = {} if is_made else _parameters(maker)
    if is_made and typed.options:
        raise ValueError(
            f"{typed.place} is made already, so it takes no option but a label. Name its class, "
            "or a function that returns it."
        )
    settings = _settings(typed, parameters)
    if "key" in parameters:
        settings["key"] = jax.random.key(seed)
    if _given(solving) and "integrator" in parameters:
        settings["integrator"] = build_integrator(solving)
    elif _given(solving):
        session.warn(
            f"{typed.place} takes no `integrator`, so the solver's options do not reach it."
        )
    try:
        method = maker if is_made else maker(**settings)
    except (TypeError, ValueError) as error:
        cause = session.user_code.fault(error) or error
        raise ValueError(Message("{}: {}", typed.place, cause)) from error
    if not isinstance(method, own_filters.TYPES):
        raise ValueError(f"{typed.place} must return a filter, but returned {show(method)}.")
    return method


def _parameters(maker: Callable[..., Any]) -> Mapping[str, Parameter]:
    try:
        return inspect.signature(maker, eval_str=True).parameters
    except NameError:  # an annotation names something that only a type checker imports
        return inspect.signature(maker).parameters


def _settings(typed: Choice, parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """The typed options as values, once it is certain that the filter takes them and lacks none."""
    named = {
        key: parameter
        for key, parameter in parameters.items()
        if key not in _NOT_TYPED
        and parameter.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    }
    takes_any = any(parameter.kind == Parameter.VAR_KEYWORD for parameter in parameters.values())
    settings = {}
    for key, text in typed.options.items():
        if takes_any and key not in parameters:
            settings[key] = values.literal(text)
        else:
            parameter = named[values.known(key, named, typed.place, "option")]
            settings[key] = _setting(text, parameter, typed)
    lacking = [
        key for key in named if named[key].default is Parameter.empty and key not in settings
    ]
    if lacking[:1] == ["model"]:
        raise ValueError(
            f"{typed.place} takes a model. If it filters one run, as run(model, samples), name "
            f"jaxfilter.ExternalFilter({typed.name}) in your module, and give that name here."
        )
    if lacking:
        raise ValueError(
            f"{typed.place} needs {listing(lacking)}, as in {typed.place}:{lacking[0]}=1."
        )
    return settings


def _setting(text: str, parameter: Parameter, typed: Choice) -> Any:
    """The value of an option, of the type that its annotation or else its default has."""
    value, annotation = values.literal(text), parameter.annotation
    kinds = get_args(annotation) or (annotation,)
    if not any(kind in (bool, int, float, str) for kind in kinds):
        # The other arguments of our own filters are arrays, which a single number can stand for.
        default = parameter.default if typed.source else 0.0
        kinds = (int, float) if type(default) is int else (type(default),)
    if value is None and (parameter.default is None or type(None) in kinds):
        return None
    if type(value) in kinds:
        return value
    if type(value) is int and float in kinds:
        return float(text)
    if str in kinds:
        return text
    for kind, wanted in ((bool, "true or false"), (float, "a number"), (int, "a whole number")):
        if kind in kinds:
            raise ValueError(f"{typed.place}: {parameter.name} must be {wanted}, not {show(text)}.")
    return value


def build_integrator(solving: Solving) -> Integrator:
    settings = _given(solving)
    if "solver_steps" in settings:
        settings["max_steps"] = settings.pop("solver_steps")
    if solving.solver is not None:
        name = values.known(solving.solver.lower(), SOLVERS, "--solver", "solver")
        settings["solver"] = getattr(diffrax, name.capitalize())()
    if solving.switches is not None:
        settings["switches"] = _SWITCHES[
            values.known(solving.switches, _SWITCHES, "--switches", "choice")
        ]
    return Integrator(**settings)


def _given(solving: Solving) -> dict[str, Any]:
    settings = {field.name: getattr(solving, field.name) for field in dataclasses.fields(Solving)}
    return {name: value for name, value in settings.items() if value is not None}
