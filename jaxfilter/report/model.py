"""A model file as tables."""

from collections.abc import Mapping

from jaxfilter.files.model.contents import Contents
from jaxfilter.files.model.equations import Observation, State, Uncertainty
from jaxfilter.files.model.jumps import Change, Event
from jaxfilter.files.model.laws import COUNTS
from jaxfilter.report.content import Table, number

_EVENT_ORDER = "At one instant a sample comes first, then the events in this order, then any dose."


def model_tables(file: Contents, params: Mapping[str, float]) -> list[Table]:
    """The equations as they were understood, and the values `params` that were used."""
    states = [
        [name, s.drift.text, _diffusion(s), s.mean.text, _size(s.uncertainty), _range(s), s.unit]
        for name, s in file.states.items()
    ]
    observations = [
        [name, o.value.text, _noise(o), o.column if o.column != name else "", o.unit]
        for name, o in file.observations.items()
    ]
    inputs = [
        [name, i.hold, "" if i.default is None else i.default, i.unit]
        for name, i in file.inputs.items()
    ]
    definitions = [[name, expression.text] for name, expression in file.definitions.items()]
    values = [[name, number(value, 10), file.param_units[name]] for name, value in params.items()]
    header = ["state", "drift", "diffusion", "prior mean", "prior uncertainty", "range", "unit"]
    meaning = "Each obeys dx = drift dt + diffusion dW (Itô)."
    if file.step is not None:
        header[1:3], meaning = ["step", "step's sd"], "Each takes a step from a sample to the next."
        for row, name in zip(states, file.states, strict=True):
            value = file.step.values.get(name)
            row[1:3] = [name if value is None else value.text, _sd(file.step, name)]
    events = [[name, _trigger(e), *_changes(e.change)] for name, e in file.events.items()]
    order = _EVENT_ORDER if all(e.direction is not None for e in file.events.values()) else ""
    modes = [
        [name, _listed(mode.values, " = "), _listed(mode.rates, ": "), mode.probability]
        for name, mode in file.modes.items()
    ]
    tables = [
        Table("States", header, states, meaning),
        Table("Events", ["event", "happens", "sets", "adds noise with sd"], events, order),
        Table("Modes", ["mode", "sets", "rates to other modes", "first probability"], modes),
        Table("Expressions and reaction rates", ["name", "value"], definitions),
        Table("Observations", ["observation", "value", "noise", "column", "unit"], observations),
        Table("Inputs", ["input", "hold", "default", "unit"], inputs),
        Table("Parameter values", ["parameter", "value", "unit"], values),
    ]
    return [table.without_empty_columns() for table in tables if table.rows]


def _listed(values: Mapping[str, float | str], link: str) -> str:
    return ", ".join(f"{name}{link}{value}" for name, value in values.items())


def _trigger(event: Event) -> str:
    if event.when is not None:
        if event.direction is None:
            return f"when {event.when.text} turns true"
        way = {-1: "falls through", 0: "crosses", 1: "rises through"}[event.direction]
        return f"when {event.when.text} {way} 0"
    if not isinstance(event.at, tuple):
        return "after each sample"
    more = f" and {len(event.at) - 10:,} more" if len(event.at) > 10 else ""
    return f"at model time {', '.join(time.text for time in event.at[:10])}{more}"


def _changes(change: Change) -> tuple[str, str]:
    values = (f"{name} = {value.text}" for name, value in change.values.items())
    noises = (f"{name}: {_sd(change, name)}" for name in (*change.own_sd, *change.shared_sd))
    return ", ".join(values), "; ".join(noises)


def _sd(change: Change, name: str) -> str:
    if name in change.own_sd:
        return change.own_sd[name].text
    return ", ".join(f"{w}: {size.text}" for w, size in change.shared_sd.get(name, {}).items())


def _diffusion(state: State) -> str:
    if state.diffusion is not None:
        return state.diffusion.text
    return ", ".join(f"{noise}: {size.text}" for noise, size in state.shared_diffusion.items())


def _size(given: Uncertainty) -> str:
    size = f"{'variance' if given.is_variance else 'sd'} {given.size.text}"
    links = (f"correlation {value.text} with {name}" for name, value in given.correlations.items())
    return ", ".join([size, *links])


def _noise(observation: Observation) -> str:
    law, size = observation.law, _size(observation.uncertainty)
    if law.name in ("Normal", *COUNTS):
        return size if law.name == "Normal" else str(law)
    return f"{law}, {size.replace('sd', 'scale', 1) if size.startswith('sd') else size}"


def _range(state: State) -> str:
    bounds = f"{state.bounds[0]:g} to {state.bounds[1]:g}" if state.bounds else ""
    return ", ".join(filter(None, (bounds, "an angle" * state.angle)))
