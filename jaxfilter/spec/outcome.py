"""What every result of runs says about their success."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.spec.nans import expecting_nans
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
        times = self._failure.values
        with expecting_nans():
            where = np.where if isinstance(times, np.ndarray | np.generic) else jnp.where
            return where(self.ok, np.nan, times)
