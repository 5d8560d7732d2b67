"""Switches at known times, as the starts of periods.

Many rates are piecewise in time, with thresholds that the conditions give. Between thresholds each
such comparison is a constant, and a solver that need not watch it compiles several times sooner.
"""

import dataclasses
import math
from collections.abc import Sequence

from jaxfilter.files.petab.plan import Plan, Stage, stage_at
from jaxfilter.files.petab.statement import Measurement
from jaxfilter.files.sbml.comparisons import line_in_time
from jaxfilter.files.sbml.formula import (
    COMPARISONS,
    TIME,
    Formula,
    Node,
    apply,
    as_condition,
    rewritten,
    substituted,
)


def with_switches_as_periods(plan: Plan, rows: Sequence[Measurement]) -> Plan:
    network = plan.network
    drifts = {state: network.written_out(drift) for state, drift in network.drifts.items()}
    rates = [*drifts.values(), *(f for noise in network.noises for f in noise.values())]
    every = [stage for own in plan.stages.values() for stage in own]
    resting = {tuple(s.constants.values()): s for s in every if s.start == -math.inf}.values()
    switches: dict[Formula, str] = {}

    def named(part: Formula) -> Formula | None:
        if not isinstance(part, Node) or TIME not in part.names:
            return part
        if part.operation not in COMPARISONS or part.names & drifts.keys():
            return None
        is_known = part in switches or (
            all(_threshold(part, stage) is not None for stage in every)
            and not any(_disturbs(part, stage, rates) for stage in resting)
        )
        if not is_known:
            return None
        return as_condition(switches.setdefault(part, f"(switch {len(switches)})"))

    drifts = {state: rewritten(drift, named) for state, drift in drifts.items()}
    noises = tuple({s: rewritten(f, named) for s, f in noise.items()} for noise in network.noises)
    if not switches:
        return plan
    initial = network.initial | dict.fromkeys(switches.values(), 0.0)
    network = dataclasses.replace(network, initial=initial, drifts=drifts, noises=noises)
    last: dict[str, float] = {}
    for row in rows:
        last[row.experiment] = max(row.time, last.get(row.experiment, row.time))
    stages = {name: _split(own, last[name], switches) for name, own in plan.stages.items()}
    readings = [
        reading._replace(stage=stage_at(stages[row.experiment], row.time))
        for row, reading in zip(rows, plan.readings, strict=True)
    ]
    return Plan(network, stages, readings)


def _threshold(comparison: Formula, stage: Stage) -> float | None:
    """The time at which it changes: None if that is not known, and -inf if it never does."""
    assert isinstance(comparison, Node)
    line = line_in_time(substituted(apply("minus", *comparison.arguments), stage.constants))
    if line is None or not isinstance(offset := line[1], float):
        return None
    return -offset / line[0] if line[0] and math.isfinite(offset) else -math.inf


def _disturbs(comparison: Formula, stage: Stage, rates: Sequence[Formula]) -> bool:
    """Whether it changes a rate on the way to an initial steady state, where time runs from 0."""

    def held(rate: Formula, truth: float) -> Formula:
        fixed = rewritten(rate, lambda part: truth if part is comparison else None)
        return substituted(fixed, stage.constants)

    is_ahead = (_threshold(comparison, stage) or 0) > 0
    return is_ahead and any(held(rate, 0.0) != held(rate, 1.0) for rate in rates)


def _split(stages: list[Stage], last: float, switches: dict[Formula, str]) -> list[Stage]:
    """`last` is the time of the experiment's last measurement."""
    parts = []
    for stage, end in zip(stages, [*(stage.start for stage in stages[1:]), last], strict=True):
        thresholds = {_threshold(comparison, stage) or 0.0 for comparison in switches}
        rests = stage.start == -math.inf
        inner = [] if rests else sorted(t for t in thresholds if stage.start < t < min(end, last))
        for start in [stage.start, *inner]:
            after = 0.0 if rests else start
            before = min([*(t for t in thresholds if t > after), after + 1 + abs(after)])
            now = stage.constants | {TIME: (after + before) / 2}
            truths = {name: substituted(comparison, now) for comparison, name in switches.items()}
            states = stage.states if start == stage.start else {}
            parts.append(Stage(start, stage.constants | truths, states))
    return parts
