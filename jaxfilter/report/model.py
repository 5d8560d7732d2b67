"""A model file as tables."""

from collections.abc import Mapping

from jaxfilter.files.model.contents import Contents
from jaxfilter.files.model.equations import State, Uncertainty
from jaxfilter.report.content import Table, number


def model_tables(file: Contents, params: Mapping[str, float]) -> list[Table]:
    """The equations as they were understood, and the values `params` that were used."""
    states = [
        [name, s.drift.text, _diffusion(s), s.mean.text, _size(s.uncertainty), _range(s), s.unit]
        for name, s in file.states.items()
    ]
    observations = [
        [name, o.value.text, _size(o.uncertainty), o.column if o.column != name else "", o.unit]
        for name, o in file.observations.items()
    ]
    inputs = [
        [name, i.hold, "" if i.default is None else i.default, i.unit]
        for name, i in file.inputs.items()
    ]
    definitions = [[name, expression.text] for name, expression in file.definitions.items()]
    values = [[name, number(value, 10), file.param_units[name]] for name, value in params.items()]
    header = ["state", "drift", "diffusion", "prior mean", "prior uncertainty", "range", "unit"]
    tables = [
        Table("States", header, states, "Each obeys dx = drift dt + diffusion dW (Itô)."),
        Table("Expressions and reaction rates", ["name", "value"], definitions),
        Table("Observations", ["observation", "value", "noise", "column", "unit"], observations),
        Table("Inputs", ["input", "hold", "default", "unit"], inputs),
        Table("Parameter values", ["parameter", "value", "unit"], values),
    ]
    return [table.without_empty_columns() for table in tables if table.rows]


def _diffusion(state: State) -> str:
    if state.diffusion is not None:
        return state.diffusion.text
    return ", ".join(f"{noise}: {size.text}" for noise, size in state.shared_diffusion.items())


def _size(given: Uncertainty) -> str:
    size = f"{'variance' if given.is_variance else 'sd'} {given.size.text}"
    links = (f"correlation {value.text} with {name}" for name, value in given.correlations.items())
    return ", ".join([size, *links])


def _range(state: State) -> str:
    bounds = f"{state.bounds[0]:g} to {state.bounds[1]:g}" if state.bounds else ""
    return ", ".join(filter(None, (bounds, "an angle" * state.angle)))
