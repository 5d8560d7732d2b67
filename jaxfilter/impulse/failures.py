"""How users hear that a target cannot be met."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilter.engine.status import FilterError, Status


class ImpulseError(FilterError):
    """Impulse control failed outside `jit`. `partial` holds the schedule up to then."""

    def __init__(self, status: Status, time: float, partial: Any = None, message: str = "") -> None:
        super().__init__(status, time, partial)
        self.message = message

    def __str__(self) -> str:
        return self.message


def hidden_direction(floor: Any, weights: Any) -> Float[np.ndarray, " n"]:
    """The unit combination of states that holds most of the watched variance in `floor`."""
    values, vectors = np.linalg.eigh(np.asarray(weights, float))
    root = vectors * np.sqrt(np.maximum(values, 0))
    direction = root @ np.linalg.eigh(root.T @ np.asarray(floor, float) @ root)[1][:, -1]
    return direction / np.linalg.norm(direction) * np.sign(direction[np.argmax(np.abs(direction))])


def unreachable(floor: Any, weights: Any, target: float, names: Sequence[str]) -> str:
    least = float(np.sum(np.asarray(floor) * np.asarray(weights)))
    if least < target:
        return (
            f"the target {target:g} is out of reach: no intensity was found that gets there. "
            "If the pulse has a width, narrow it, or raise the target."
        )
    direction = hidden_direction(floor, weights)
    terms = [(v, name) for v, name in zip(direction, names, strict=True) if abs(v) >= 0.05]
    written = " ".join(f"{'-' if v < 0 else '+'} {abs(v):.2f} {name}" for v, name in terms)
    named = terms[0][1] if len(terms) == 1 else written.removeprefix("+ ")
    return (
        f"the target {target:g} is out of reach: even an infinite intensity leaves a variance of "
        f"{least:.4g}, most of it in the direction {named}, which the sensor does not see. Raise "
        "the target, watch only what is seen, or add a sensor."
    )
