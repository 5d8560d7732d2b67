"""Where a model's jumps fall among the edges of the Cramér-Rao bound's intervals."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfilter.inference.infusions import has_infusions
from jaxfilter.inference.timeline import build_timeline
from jaxfilter.spec import Model
from jaxfilter.spec.events import with_parts
from jaxfilter.spec.nans import compiled
from jaxfilter.studies import arguments
from jaxfilter.symbolic import graph

_REMEDY = "Use a ParticleFilter as the reference."


def planned(
    model: Model, record: Any
) -> tuple[Model, Float[np.ndarray, " edges"], Int[np.ndarray, "jumps edges"]]:
    """The model, the edges, and how often each event, and then a discrete step, acts at each.

    The model's events get their times, so that they stay put when the intervals are divided.
    """
    if any(event.kind == "when" for event in model.events):
        raise ValueError(
            "The Cramér-Rao bound needs paths that depend smoothly on the state, which an event "
            f"on a condition breaks. {_REMEDY}"
        )
    if has_infusions(record.doses):
        raise ValueError(
            "The Cramér-Rao bound takes no doses that last. State their rate as an input."
        )
    stops = np.append(float(record.t0), np.asarray(record.ts, np.float64))
    if model.step is None and not model.events and record.doses is None:
        edges = np.unique(np.append(stops, np.asarray(record.knots.values)))
        return model, edges, np.zeros((0, len(edges)), int)
    timeline = jax.device_get(compiled(build_timeline)(record, model))
    starts = np.append(stops[0], np.asarray(timeline.times.values, np.float64))[:-1]
    jumps, edges = timeline.nodes.segment.jumps, np.unique(np.append(stops, starts))
    times = [
        starts[jumps.fired[k][0]] if jumps and k in jumps.fired else starts[:0]
        for k in range(len(model.events))
    ]
    dosed = starts[jumps.dosed[0]] if jumps and jumps.dosed is not None else starts[:0]
    if model.step is not None:
        # Whatever happens between two samples comes before the step.
        edges = np.unique(stops)
        times.append(edges[:-1])

    def counts(instants: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(edges, instants, "right") - 1, minlength=len(edges))

    firings = np.array([counts(each) for each in times], int).reshape(len(times), len(edges))
    _check_order(model, record, firings, counts(dosed))
    if model.step is None:
        events = [with_parts(event, at=at) for event, at in zip(model.events, times, strict=True)]
        model = model.replace(events=events)
    return model, edges, firings


def _check_order(model: Model, record: Any, firings: np.ndarray, doses: np.ndarray) -> None:
    """The simulated states at an edge are those before all of its jumps."""
    equations = arguments.equations_of(model, record)
    if model.step is not None and model.events:
        raise ValueError(f"The Cramér-Rao bound of a discrete model takes no events. {_REMEDY}")
    earlier = np.zeros_like(doses) if model.step is None else doses
    for (name, effect), counts in zip(equations.effects().items(), firings, strict=True):
        earlier = earlier + counts
        if graph.max_degree(effect) > 1 and ((counts > 0) & (earlier > 1)).any():
            raise ValueError(
                f"The Cramér-Rao bound cannot take the model's {name}, which is not linear, "
                f"straight after another jump. {_REMEDY}"
            )
