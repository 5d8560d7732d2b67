"""Lets a command take a group of options as one dataclass, which typer cannot do itself."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass argument, and gather their values for the call."""
    groups: dict[str, Any] = {}
    shown: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        group: Any = parameter.annotation
        if isinstance(group, type) and dataclasses.is_dataclass(group):
            groups[parameter.name] = group
            shown += inspect.signature(group).parameters.values()
        else:
            shown.append(parameter)

    @functools.wraps(command)
    def gathered(**values: Any) -> None:
        built = {
            name: group(**{part.name: values.pop(part.name) for part in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        command(**values, **built)

    shown = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in shown]
    gathered.__signature__ = inspect.Signature(shown)  # pyright: ignore[reportAttributeAccessIssue]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return gathered
