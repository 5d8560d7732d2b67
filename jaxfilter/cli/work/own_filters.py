"""Finding the filter that `--filter FILE.py:NAME` or `--filter MODULE:NAME` names."""

import functools
import inspect
from pathlib import Path
from types import ModuleType
from typing import Any

import jax

from jaxfilter.cli.requests.filters import Choice
from jaxfilter.cli.session import Session
from jaxfilter.files.errors import listing, show, suggest
from jaxfilter.filters import AbstractFilter
from jaxfilter.studies import ExternalFilter

TYPES = (AbstractFilter, ExternalFilter)


def load(session: Session, typed: Choice) -> Any:
    """A filter, a filter's class, or a function that may return a filter."""
    module = _module(session, typed)
    offered = [name for name, value in vars(module).items() if _is_own_filter(value)]
    if not typed.name:
        example = f"{typed.source}:{offered[0] if offered else 'NAME'}"
        choices = f" It has {listing(offered)}." if offered else ""
        raise ValueError(f"{typed.place} needs the filter's name, as in {example}.{choices}")
    try:
        target: Any = functools.reduce(getattr, typed.name.split("."), module)
    except AttributeError:
        hint = suggest(typed.name, offered, "Its filters are") or suggest(typed.name, vars(module))
        place = getattr(module, "__file__", None) or typed.source
        raise ValueError(f"{typed.place}: {place} has no {show(typed.name)}.{hint}") from None
    if inspect.isclass(target):
        is_usable, kind = issubclass(target, TYPES), "a class of another kind"
    else:
        is_function = inspect.isfunction(target) or inspect.ismethod(target)
        is_usable = is_function or isinstance(target, (*TYPES, functools.partial))
        kind = f"of type {type(target).__name__}"
    if not is_usable:
        raise ValueError(
            f"{typed.place} is no filter, but {kind}. Subclass jaxfilter.AbstractStepFilter, or "
            "wrap a function of one run in jaxfilter.ExternalFilter."
        )
    return target


def _module(session: Session, typed: Choice) -> ModuleType:
    try:
        module = session.user_code.module(str(typed.source))
    except ValueError as error:
        raise ValueError(f"{typed.place}: {error}") from error
    if file := getattr(module, "__file__", None):
        session.protect(Path(file))
    if not jax.config.values["jax_enable_x64"]:
        jax.config.update("jax_enable_x64", True)
        session.warn(f"{typed.source} switches JAX to float32, but commands work in float64.")
    return module


def _is_own_filter(value: Any) -> bool:
    """Whether a module's attribute is a filter, and not one of our classes that it imported."""
    if inspect.isclass(value):
        return issubclass(value, TYPES) and not value.__module__.startswith("jaxfilter.")
    return isinstance(value, TYPES)
