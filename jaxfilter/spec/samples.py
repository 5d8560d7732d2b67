"""Observations at separate instants."""

from typing import Any

from jaxtyping import Array, Float

from jaxfilter.spec.checks import as_table, check_finite
from jaxfilter.spec.doses import Doses, checked_doses
from jaxfilter.spec.inputs import Inputs, input_knots
from jaxfilter.spec.record import AbstractRecord
from jaxfilter.spec.times import Times, start_time


class Samples(AbstractRecord):
    """Measurements `y = observe(t, x, u, p) + N(0, noise_cov)` at separate times.

    Args:
        ts: Non-decreasing times, shape (T,). They may be irregular or repeated. Pass clock
            times as a float64 NumPy array, whatever the working precision.
        ys: Shape (T, channels), or (runs, T, channels) for a batch, or (T,) for a single
            channel. NaN marks a missing value.
        inputs: The known inputs, if the model has any.
        t0: The time at which the prior sits; by default `ts[0]`.
        doses: Known amounts that are added to the state, from `t0` on.
    """

    times: Times
    ys: Float[Array, "*runs T m"]
    inputs: Inputs | None
    start: Times
    knots: Times
    doses: Doses | None

    def __init__(
        self,
        ts: Any,
        ys: Any,
        *,
        inputs: Inputs | None = None,
        t0: Any = None,
        doses: Doses | None = None,
    ) -> None:
        self.times = Times.grid(ts)
        self.ys = as_table(ys, len(self.times), "ys", "channel")
        check_finite(self.ys, "ys", nan_is_missing=True)
        self.inputs = inputs
        self.start = start_time(t0, self.times)
        self.knots = input_knots(inputs, self.start, self.times, self.ys.shape[:-2])
        self.doses = checked_doses(doses, self.start, self.ys.shape[:-2])
