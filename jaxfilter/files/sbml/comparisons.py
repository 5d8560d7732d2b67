"""The comparisons in events' triggers: each is a time that passes, or a crossing of zero."""

import functools
from collections.abc import Mapping, Sequence

from jaxfilter.files.errors import FileError
from jaxfilter.files.sbml.formula import (
    COMPARISONS,
    TIME,
    Formula,
    Node,
    apply,
    names_in,
    rewritten,
    text_of,
)
from jaxfilter.files.sbml.network import Trigger


class Comparisons:
    """Those that can change between events, each under a name of its own.

    Attributes:
        times: The `c` of each `time >= c`, and whether the comparison is strict.
        crossings: Likewise the `g` of each `g >= 0`.
        conditions: The triggers in terms of those names.
    """

    def __init__(self, triggers: Sequence[Trigger], drifts: Mapping[str, Formula]) -> None:
        self._states = set(drifts)
        self._moving = {TIME, *(name for name, drift in drifts.items() if drift != 0.0)}
        self._names: dict[tuple[Formula, bool, bool], str] = {}
        self.times: dict[str, tuple[Formula, bool]] = {}
        self.crossings: dict[str, tuple[Formula, bool]] = {}
        self.conditions = [
            rewritten(trigger.condition, functools.partial(self._named, trigger))
            for trigger in triggers
        ]

    def directions(self, name: str) -> list[int]:
        """The ways in which a comparison can change so that a trigger turns true."""
        return sorted(set().union(*(_senses(condition, name) for condition in self.conditions)))

    def _named(self, trigger: Trigger, part: Formula) -> Formula | None:
        if not isinstance(part, Node) or part.operation not in COMPARISONS:
            return None
        if not part.names & self._moving:
            return part
        difference, operation = apply("minus", *part.arguments), part.operation
        line = None if part.names & self._states else line_in_time(difference)
        rate, offset = line or (0.0, 0.0)
        if is_timed := bool(rate):
            difference = apply("divide", offset, -rate)
            if rate < 0:
                operation = operation.translate(str.maketrans("lg", "gl"))
        elif operation in ("eq", "neq"):
            raise FileError(
                f"{trigger.name}: a test for equality with something that moves, "
                f"{text_of(part)[:80]}, is not supported. Use >= or <=."
            )

        def named(strict: bool) -> str:
            name = self._names.setdefault((difference, strict, is_timed), f"({len(self._names)})")
            (self.times if is_timed else self.crossings)[name] = difference, strict
            return name

        if operation in ("eq", "neq"):
            result = apply("and", named(False), apply("not", named(True)))
        else:
            result = named(operation in ("gt", "leq"))
        return result if operation in ("eq", "geq", "gt") else apply("not", result)


def line_in_time(formula: Formula) -> tuple[float, Formula] | None:
    """`(a, b)` if the formula is `a * time + b` with a known number `a`."""
    if TIME not in names_in(formula):
        return 0.0, formula
    if not isinstance(formula, Node):
        return 1.0, 0.0
    lines = [line for line in map(line_in_time, formula.arguments) if line]
    if len(lines) < len(formula.arguments):
        return None
    rates, offsets = zip(*lines, strict=True)
    others = [offset for rate, offset in lines if not rate]
    is_scaled = len(others) == len(lines) - 1 and all(isinstance(o, float) for o in others)
    if formula.operation in ("plus", "negate"):
        rate = apply(formula.operation, *rates)
    elif is_scaled and (
        formula.operation == "times" or (formula.operation == "divide" and rates[0])
    ):
        rate = apply(formula.operation, sum(rates), *others)
    else:
        return None
    return (rate, apply(formula.operation, *offsets)) if isinstance(rate, float) else None


def _senses(condition: Formula, name: str) -> set[int]:
    if name not in names_in(condition):
        return set()
    if not isinstance(condition, Node):
        return {1}
    senses = set().union(*(_senses(argument, name) for argument in condition.arguments))
    if condition.operation == "not":
        return {-sense for sense in senses}
    is_monotone = condition.operation in ("and", "or") or condition.arguments == (name, 0.0)
    return senses if is_monotone else {-1, 1}
