"""What every result of runs says about their success."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.spec.status import Status
from jaxfilter.spec.times import Times


class AbstractOutcome(eqx.Module):
    """A result with a `Status` for each run, and the time of any failure."""

    status: eqx.AbstractVar[Int[Array, "*runs"]]
    _failure: eqx.AbstractVar[Times]

    @property
    def ok(self) -> Bool[Array, "*runs"]:
        """Whether the run succeeded."""
        return self.status == Status.OK

    @property
    def failure_time(self) -> Float[Array | np.ndarray, "*runs"]:
        """When the run failed; NaN if it did not."""
        return self._failure.values
