"""Many formulas as few JAX operations: those of one shape are traced once, for all of them."""

import functools
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.files.sbml.formula import (
    Formula,
    Node,
    Scope,
    apply,
    as_number,
    is_whole_exponent,
    names_in,
    substituted,
)
from jaxfilter.spec.checks import float_dtype
from jaxfilter.symbolic.powers import POWERS

Place = tuple[int, int] | float
"""Which of the source vectors holds a name's value, and where; or the value itself."""


class _NumPy:
    """`jax.numpy`, but with finite derivatives where a species under a root is zero."""

    def __getattr__(self, name: str) -> Any:
        return POWERS.get("pow" if name == "power" else name) or getattr(jnp, name)


def _slot(index: int) -> str:
    return f"[{index}]"


def _shape_of(formula: Formula, is_slot: Callable[[Formula], bool]) -> tuple[Formula, list]:
    """The formula with a numbered slot for each such part, and the parts."""
    parts: dict[Formula, str] = {}

    @functools.cache
    def visit(part: Formula) -> Formula:
        if is_slot(part):
            return parts.setdefault(as_number(part), _slot(len(parts)))
        if not isinstance(part, Node):
            return part
        if part.operation == "power" and is_whole_exponent(part.arguments[1]):
            return apply("power", visit(part.arguments[0]), part.arguments[1])
        # Conditions are told from numbers by the constants 0 and 1, so those stay.
        is_choice = part.operation in ("piecewise", "neq")
        kept = [a if is_choice and a in (0.0, 1.0) else visit(a) for a in part.arguments]
        return apply(part.operation, *kept)

    return visit(formula), list(parts)


class FormulaArray:
    """A vector of formulas, as a function of the vectors that hold their names' values.

    `place(index, name)` says where the formula at `index` finds a name.
    """

    def __init__(self, formulas: Sequence[Formula], place: Callable[[int, str], Place]) -> None:
        shape_of = functools.cache(lambda f: _shape_of(f, lambda part: not isinstance(part, Node)))
        groups: dict[tuple, dict[tuple, int]] = {}
        members = []
        for index, formula in enumerate(formulas):
            shape, leaves = shape_of(formula)
            places = [place(index, leaf) if isinstance(leaf, str) else leaf for leaf in leaves]
            sources = tuple(at[0] if isinstance(at, tuple) else None for at in places)
            entries = tuple(at[1] if isinstance(at, tuple) else at for at in places)
            group = groups.setdefault((shape, sources), {})
            members.append(((shape, sources), group.setdefault(entries, len(group))))
        offsets = dict(zip(groups, np.cumsum([0, *map(len, groups.values())]), strict=False))
        self._groups = [(*key, np.array(list(group), float).T) for key, group in groups.items()]
        self._order = np.array([offsets[key] + row for key, row in members], int)

    def __call__(self, *vectors: Array) -> Float[Array, " formulas"]:
        results = [jnp.zeros(0, float_dtype())]
        for shape, sources, entries in self._groups:
            values: dict[str, Any] = {}
            for source in dict.fromkeys(sources):
                slots = [k for k, own in enumerate(sources) if own == source]
                table = entries[slots]
                rows = table if source is None else vectors[source][table.astype(int)]
                values |= zip(map(_slot, slots), jnp.asarray(rows, float_dtype()), strict=True)
            value = Scope(values.__getitem__, _NumPy())(shape)
            results.append(jnp.broadcast_to(value, entries.shape[1:]))
        return jnp.concatenate(results)[self._order]


class Cases:
    """Formulas in the `variables`, of which one at a time applies, as one formula.

    Attributes:
        inputs: For each formula, the values that select it and fill in its other parts.
        formula: In terms of the variables, and of the names that `names` gives for the inputs.
    """

    def __init__(self, formulas: Sequence[Formula], variables: Container[str], label: str) -> None:
        def is_input(part: Formula) -> bool:
            return not any(name in variables for name in names_in(part))

        shape_of = functools.cache(lambda formula: _shape_of(formula, is_input))
        split = [shape_of(formula) for formula in formulas]
        kinds = {shape: float(k) for k, shape in enumerate(dict.fromkeys(s for s, _ in split))}
        width = max(len(parts) for _, parts in split)
        self.inputs = [[kinds[s], *parts, *[1.0] * (width - len(parts))] for s, parts in split]
        self.names = [f"{label} {k}" for k in range(1 + width)]
        *others, last = kinds
        pieces = [f for s in others for f in (s, apply("eq", self.names[0], kinds[s]))]
        own = {_slot(k): name for k, name in enumerate(self.names[1:])}
        self.formula = substituted(apply("piecewise", *pieces, last), own)
