"""How users hear that a target cannot be met."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilter.spec.checks import is_traced
from jaxfilter.spec.status import FilterError, Status

_TOO_FINE = (
    "the target is lost in rounding error, either that of a very large mean or that of the "
    "covariance. Count the states from a point near them, use float64, or raise the target; for "
    "the covariance, give the filter `square_root=True`."
)


def explanation(status: Status) -> str:
    """The cause of a failure of impulse control, and what to try."""
    return _TOO_FINE if status == Status.ILL_CONDITIONED else status.explanation


class ImpulseError(FilterError):
    """Impulse control failed outside `jit`. `partial` holds the schedule up to then."""

    _subject = "impulse control"
    _explain = staticmethod(explanation)

    def __str__(self) -> str:
        return super().__str__() if is_traced(self.partial) else str(self.partial)


class IntensityError(FilterError):
    """No single pulse reaches the target, for the `reason` given."""

    def __init__(self, status: Status, time: float, partial: Any = None, reason: str = "") -> None:
        super().__init__(status, time, partial)
        self._reason = reason or explanation(status)

    def __str__(self) -> str:
        return f"No pulse will do: {self._reason}"


def _hidden_direction(floor: Any, weights: Any) -> Float[np.ndarray, " n"]:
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
    direction = _hidden_direction(floor, weights)
    terms = [(v, name) for v, name in zip(direction, names, strict=True) if abs(v) >= 0.05]
    written = " ".join(f"{'-' if v < 0 else '+'} {abs(v):.2f} {name}" for v, name in terms)
    named = terms[0][1] if len(terms) == 1 else written.removeprefix("+ ")
    return (
        f"the target {target:g} is out of reach: even an infinite intensity leaves a variance of "
        f"{least:.4g}, most of it in the direction {named}, which the sensor does not see at "
        "one instant. Raise the target, watch only what is seen, or add a sensor."
    )
