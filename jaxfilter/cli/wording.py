"""The library's messages, with their options and times spelt as a shell user would type them."""

import dataclasses
import math

from jaxfilter.cli.options import FILTERS, Reading
from jaxfilter.cli.requests.times import user_time
from jaxfilter.files import Experiment
from jaxfilter.files.errors import show
from jaxfilter.spec.messages import Instant, Message, Option, message_of

# By an option's owner and name. A value that the message proposes follows the spelling. An empty
# spelling drops a clause that a shell user cannot act on.
SPELLINGS = {
    ("Integrator", "solver"): "--solver",
    ("Integrator", "rtol"): "--rtol",
    ("Integrator", "atol"): "--atol",
    ("Integrator", "substeps"): "--substeps",
    ("Integrator", "max_steps"): "--solver-steps",
    ("filter", "kind"): "--filter",
    ("fit", "max_steps"): "--max-steps",
    ("fit", "starts"): "--starts",
    ("fit", "free"): "Fix one with --fix",
    ("fit", "priors"): "",
    ("Fit", "model"): "the model that --save writes",
    ("Fit", "profile"): "--profile",
    ("ImpulseControl", "max_firings"): "--max-firings",
    ("ImpulseControl", "max_intensity"): "--max-intensity",
    ("ImpulseControl", "spacing"): "--spacing",
    ("ImpulseControl", "width"): "--width",
    ("Model", "with_params"): "--set",
    ("Model", "state_bounds"): "`bounds` for the states",
    ("Model", "noise_cov"): "the observations' noise",
    ("noise", "Rounded"): 'law = "Rounded", step =',
    ("Samples", "ys"): "rows with blank observations",
    ("configure", "float64"): "",
    ("Integrator", "stiff"): "",
    ("jax.numpy", "maximum"): "sqrt(max(x, 0))",
    **{
        ("read_data", field.name): f"with --{field.name.replace('_', '-')}"
        for field in dataclasses.fields(Reading)
    },
    ("read_data", "per_file"): "in Python",
    ("read_data", "day_first"): "with --day-first or --month-first",
}
_FILTER_NAMES = {title: name for name, title in FILTERS.items()} | {"filter": "NAME"}


def spelling(option: Option) -> str | None:
    """What the shell has for `option`, or None if only Python has it."""
    value = "" if option.value is None else str(option.value).lower()
    if (words := SPELLINGS.get((option.owner, option.name))) is not None:
        return f"{words} {value}" if words and value else words
    if name := _FILTER_NAMES.get(option.owner):
        return f"--filter {name}:{option.name}" + (f"={value}" if value else "")
    return None


def for_the_shell(message: str | BaseException, experiment: Experiment | None = None) -> str:
    """A message, or an error with its notes. Times are those of the `experiment`'s file, if any."""

    def spell(term: Option | Instant) -> str:
        if isinstance(term, Instant):
            return _place(term.time, experiment)
        return str(term) if (words := spelling(term)) is None else words

    parts = [message] if isinstance(message, str) else [message_of(message)]
    parts += getattr(message, "__notes__", ())
    return " ".join(part.spelt(spell) if isinstance(part, Message) else part for part in parts)


def _place(time: float, experiment: Experiment | None) -> str:
    if experiment is None or not math.isfinite(time):
        return f"model time {time:.12g}"  # a bare "t = 5" would pass for a time of the user's file
    place = f"{experiment.clock.column} = {user_time(experiment.clock, time)}"
    return f"{place} in experiment {show(experiment.label)}" if experiment.label else place
