"""How users hear that a target cannot be met."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilter.spec import FilterError, Status
from jaxfilter.spec.checks import is_traced
from jaxfilter.spec.messages import Diagnosis, Message, Option

_TOO_FINE = Diagnosis(
    "the target is lost in rounding error, either that of a very large mean or that of the "
    "covariance.",
    Message(
        "Count the states from a point near them,{} or raise the target; for the covariance, "
        "give {}.",
        Option("configure", "float64", text=" use float64,"),
        Option("filter", "square_root", True, "the filter `square_root=True`"),
    ),
)


def explanation(status: Status) -> Diagnosis:
    """The cause of a failure of impulse control, and what to try."""
    return _TOO_FINE if status == Status.ILL_CONDITIONED else status.explanation


class ImpulseError(FilterError):
    """Impulse control failed outside `jit`. `partial` holds the schedule up to then."""

    _subject = "impulse control"
    _explain = staticmethod(explanation)

    @property
    def diagnosis(self) -> Diagnosis:
        if self.partial is None or is_traced(self.partial):
            return super().diagnosis
        summary = self.partial.summary()
        return summary if isinstance(summary, Diagnosis) else super().diagnosis


class IntensityError(FilterError):
    """No single pulse reaches the target, for the `reason` given."""

    def __init__(
        self, status: Status, time: float, partial: Any = None, reason: Diagnosis | None = None
    ) -> None:
        super().__init__(status, time, partial)
        self._reason = reason or explanation(status)

    @property
    def diagnosis(self) -> Diagnosis:
        return self._reason.after("No pulse will do: ")


def _hidden_direction(floor: Any, weights: Any) -> Float[np.ndarray, " n"]:
    """The unit combination of states that holds most of the watched variance in `floor`."""
    values, vectors = np.linalg.eigh(np.asarray(weights, float))
    root = vectors * np.sqrt(np.maximum(values, 0))
    direction = root @ np.linalg.eigh(root.T @ np.asarray(floor, float) @ root)[1][:, -1]
    return direction / np.linalg.norm(direction) * np.sign(direction[np.argmax(np.abs(direction))])


def unreachable(floor: Any, weights: Any, target: float, names: Sequence[str]) -> Diagnosis:
    """Why `target` is out of reach, given the covariance `floor` left by an infinite intensity."""
    least = float(np.sum(np.asarray(floor) * np.asarray(weights)))
    if least < target:
        return Diagnosis(
            f"the target {target:g} is out of reach: no intensity was found that gets there.",
            "If the pulse has a width, narrow it, or raise the target.",
        )
    direction = _hidden_direction(floor, weights)
    terms = [(v, name) for v, name in zip(direction, names, strict=True) if abs(v) >= 0.05]
    written = " ".join(f"{'-' if v < 0 else '+'} {abs(v):.2f} {name}" for v, name in terms)
    named = terms[0][1] if len(terms) == 1 else written.removeprefix("+ ")
    return Diagnosis(
        f"the target {target:g} is out of reach: even an infinite intensity leaves a variance of "
        f"{least:.4g}, most of it in the direction {named}, which the sensor does not see at "
        "one instant.",
        Status.TARGET_UNREACHABLE.explanation.remedy,
    )
