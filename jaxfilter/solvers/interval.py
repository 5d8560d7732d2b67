"""What a solver needs to know of the stretch of time that it crosses."""

from typing import Protocol

from jaxtyping import Array

from jaxfilter.backend.lanes import Lanes


class Interval(Protocol):
    """A pytree with runs last. The model's inputs are smooth within it."""

    @property
    def span(self) -> Lanes: ...

    def symbols(self, elapsed: Lanes) -> dict[str, Array]:
        """The time and the inputs, `elapsed` into the interval."""
        ...
