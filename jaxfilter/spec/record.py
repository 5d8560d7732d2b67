"""What every kind of observation record has."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.spec.doses import Doses
from jaxfilter.spec.inputs import Inputs
from jaxfilter.spec.times import Times


class AbstractRecord(eqx.Module):
    """Observations over time, with the inputs and the doses that drove the system."""

    times: eqx.AbstractVar[Times]
    start: eqx.AbstractVar[Times]
    inputs: eqx.AbstractVar[Inputs | None]
    doses: eqx.AbstractVar[Doses | None]
    knots: eqx.AbstractVar[Times]

    @property
    def ts(self) -> Float[Array | np.ndarray, " T"]:
        """The times at which a filter reports."""
        return self.times.values

    @property
    def t0(self) -> Float[Array | np.ndarray, ""]:
        """The time at which the prior sits."""
        return self.start.values
