"""Known amounts that are added to the state at known times."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.spec.checks import as_floats, as_table, check_finite, is_traced
from jaxfilter.spec.messages import Diagnosis, Instant, Message, Option
from jaxfilter.spec.times import Times


class Doses(eqx.Module):
    """Amounts that are added to the state, such as injections or batch additions.

    A sample, and the estimate reported with it, come before a dose at the same instant.

    Args:
        ts: The times, shape (K,), in any order. Doses at one time add up. None may be before the
            prior's time, and those after the last sample count in forecasts.
        amounts: What each dose adds to each state, shape (K, n), or (runs, K, n) for doses that
            differ between runs, or (K,) for a single state.
        durations: How long each dose takes, shape (K,), or one number for all. An infusion adds
            its amount at a constant rate over that time; a duration of 0 is a jump.
    """

    times: Times
    amounts: Float[Array, "*runs K n"]
    durations: Float[Array, " K"] | None

    def __init__(self, ts: Any, amounts: Any, *, durations: Any = None) -> None:
        self.times = Times.vector(ts, "The doses' ts")
        table = as_floats(amounts, "amounts")
        is_empty = table.ndim in (2, 3) and table.shape[-2] == len(self.times) == 0
        self.amounts = table if is_empty else as_table(table, len(self.times), "amounts", "state")
        check_finite(self.amounts, "The doses' amounts")
        self.durations = None if durations is None else _durations(durations, len(self.times))

    @property
    def ts(self) -> Float[Array | np.ndarray, " K"]:
        """The times of the doses."""
        return self.times.values


def _durations(given: Any, count: int) -> Float[Array, " K"]:
    durations = as_floats(given, "durations")
    if durations.shape not in ((), (count,)):
        raise ValueError(
            f"Expected one duration, or one for each of {count} doses, got shape {durations.shape}."
        )
    check_finite(durations, "The doses' durations")
    if not is_traced(durations) and (np.asarray(durations) < 0).any():
        raise ValueError(f"The doses' durations must not be negative, got {np.min(given):g}.")
    with jax.ensure_compile_time_eval():
        return jnp.broadcast_to(durations, (count,))


def checked_doses(doses: Doses | None, start: Times, runs: tuple[int, ...]) -> Doses | None:
    """A record's optional doses, checked against its prior's time and its runs."""
    if doses is None:
        return None
    if not isinstance(doses, Doses):
        raise TypeError(f"doses must be jaxfilter.Doses(ts, amounts), got {type(doses).__name__}.")
    if runs and doses.amounts.shape[:-2] not in ((), runs):
        raise ValueError(
            f"Expected doses for the data's {runs[0]} runs, or one set for all, got "
            f"{doses.amounts.shape[0]} runs."
        )
    if len(doses.times) and not is_traced((doses.times, start)):
        first, t0 = float(np.min(np.asarray(doses.ts))), float(start.values)
        if first < t0:
            cause = Message(
                "A dose at {} comes before the prior, which sits at {}.",
                Instant(first),
                Instant(t0),
            )
            remedy = Message(
                "Set {} to the first dose's time, or leave out the doses that the prior includes.",
                Option("Samples", "t0"),
            )
            raise ValueError(Diagnosis(cause, remedy))
    return doses
