"""Times that keep their differences exact in float32, however far they are from zero."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.spec.checks import as_floats, as_host_floats, check_finite, float_dtype, is_traced


class Times(eqx.Module):
    """Instants, each the sum `high + low`. In float64 `low` is not needed, and is None."""

    high: Float[Array, "..."]
    low: Float[Array, "..."] | None

    @staticmethod
    def of(values: Any, name: str = "ts") -> "Times":
        if isinstance(values, Times):
            return values
        single = float_dtype() == np.float32
        if is_traced(values):
            high = as_floats(values, name)
            return Times(high, jnp.zeros_like(high) if single else None)
        exact = as_host_floats(values, name)
        check_finite(exact, name)
        low = as_floats(exact - exact.astype(np.float32), name) if single else None
        return Times(as_floats(exact, name), low)

    @staticmethod
    def vector(values: Any, name: str) -> "Times":
        """Any number of times in any order; a single number is one time."""
        times = Times.of(values, name)
        if times.high.ndim > 1:
            raise ValueError(f"{name} must be a vector, got shape {times.high.shape}.")
        with jax.ensure_compile_time_eval():
            return times if times.high.ndim else times[None]

    @staticmethod
    def grid(values: Any, name: str = "ts") -> "Times":
        """Times that must form a non-empty, non-decreasing vector."""
        times = Times.of(values, name)
        if times.high.ndim != 1 or len(times) == 0:
            raise ValueError(
                f"{name} must be a vector of at least one time, got shape {times.high.shape}. "
                "For runs with different times, use jax.vmap."
            )
        if is_traced(times):
            return times
        host = np.asarray(times.values)
        steps = np.diff(host)
        if (steps < 0).any():
            k = int(np.argmax(steps < 0))
            raise ValueError(
                f"{name} must be non-decreasing, got {name}[{k}] = {host[k]:.15g} and then "
                f"{name}[{k + 1}] = {host[k + 1]:.15g}. Sort the times and their rows in "
                "increasing order."
            )
        if getattr(values, "dtype", None) == np.float32 and len(host) > 1:
            resolution = np.spacing(np.abs(host).max().astype(np.float32))
            if (steps == 0).any() and resolution > 0.1 * steps.mean() and resolution >= 1:
                raise ValueError(
                    f"{name} came as float32, which near {host[-1]:g} resolves only steps of "
                    f"{resolution:g}, and some times coincide. Pass a float64 NumPy array: its "
                    "differences stay exact even when the filter runs in float32."
                )
        return times

    @staticmethod
    def join(parts: Sequence["Times"]) -> "Times":
        return jax.tree.map(lambda *halves: jnp.concatenate([h.ravel() for h in halves]), *parts)

    @staticmethod
    def where(chosen: Any, first: "Times", second: "Times") -> "Times":
        return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), first, second)

    @property
    def values(self) -> Float[Array | np.ndarray, "..."]:
        """The times as one array: float64 whenever they are concrete."""
        if self.low is None:
            return self.high
        if is_traced(self):
            return self.high + self.low
        return np.asarray(self.high, np.float64) + np.asarray(self.low, np.float64)

    def __len__(self) -> int:
        return self.high.shape[-1]

    def __getitem__(self, index: Any) -> "Times":
        return jax.tree.map(lambda half: half[index], self)

    def __sub__(self, other: "Times") -> Float[Array, "..."]:
        if self.low is None or other.low is None:
            return self.high - other.high
        return (self.high - other.high) + (self.low - other.low)

    def later(self, elapsed: Float[Array, "..."]) -> "Times":
        if self.low is None:
            return Times(self.high + elapsed, None)
        return Times(jnp.broadcast_to(self.high, elapsed.shape), self.low + elapsed)

    def plus(self, elapsed: Float[Array, "..."]) -> "Times":
        """Like `later`, but with `high` the nearest float, so that the result can be sorted."""
        if self.low is None:
            return Times(self.high + elapsed, None)
        high = jax.lax.stop_gradient(self.high + (self.low + elapsed))
        return Times(high, (self.high - high) + (self.low + elapsed))

    def order(self) -> Int[Array, " times"]:
        """The stable order that sorts these times."""
        return jnp.lexsort(jax.lax.stop_gradient(jax.tree.leaves(self)[::-1]))

    def count_up_to(self, queries: "Times") -> Int[Array, " queries"]:
        """How many of these sorted times are at or before each query."""
        if self.low is None:
            return jnp.searchsorted(self.high, queries.high, side="right")
        order = Times.join([self, queries]).order()
        counts = jnp.cumsum(order < len(self))
        return jnp.zeros_like(counts).at[order].set(counts)[len(self) :]


def start_time(t0: Any, times: Times) -> Times:
    """Where the prior sits: `t0`, or else the first of `times`."""
    if t0 is None:
        if is_traced(times):
            return times[0]
        # On the host, since JAX would compile the indexing.
        return Times.of(np.asarray(times.values)[0])
    start = Times.of(t0, "t0")
    if start.high.ndim != 0:
        raise ValueError(f"t0 must be a single time, got shape {start.high.shape}.")
    if not is_traced((start, times)):
        first = np.asarray(times.values)[0]
        if float(start.values) > first:
            raise ValueError(
                f"t0 must not be after the first time, {first:.15g}, got "
                f"{float(start.values):.15g}."
            )
    return start
