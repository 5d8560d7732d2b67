"""How users hear that a simulation failed."""

import collections
import warnings
from typing import Any

import numpy as np

from jaxfilter.engine.status import FilterError, FilterWarning, Status

_EXPLANATIONS = {
    Status.NOT_FINITE: (
        "the model gave a value that is not finite (NaN or infinity). The prior or the noise may "
        "have carried the state out of the domain of a square root, logarithm or division: guard "
        "it, as in jnp.sqrt(jnp.maximum(x, 0)). With fixed steps, use more substeps."
    ),
    Status.TOO_MANY_STEPS: (
        "the solver ran out of steps in one interval. The model may be stiff: raise the limit "
        "with integrator=Integrator(max_steps=...), or pass an implicit solver, "
        "Integrator(solver=diffrax.Kvaerno5()), which does not resolve the noise in the modes "
        "that it steps over."
    ),
}


class SimulationError(FilterError):
    """A single simulated run failed outside `jit`."""

    def __str__(self) -> str:
        return f"The simulation failed at t = {self.time:.12g}: {explanation(self.status)}"


def explanation(status: Status) -> str:
    return _EXPLANATIONS.get(status, status.explanation)


def report(status: Any, times: Any, partial: Any) -> None:
    """Raise for a failed single run, or warn with a count for a batch."""
    status, times = np.asarray(status), np.asarray(times)
    if status.ndim == 0:
        raise SimulationError(Status(int(status)), float(times), partial)
    failed = np.flatnonzero(status)
    counts = collections.Counter(Status(code).name for code in status[failed].tolist())
    first = failed[0]
    warnings.warn(
        f"{len(failed)} of {len(status)} simulated runs failed ({listed(counts)}), and are NaN "
        f"from then on. The first is run {first}, at t = {times[first]:.12g}: "
        f"{explanation(Status(int(status[first])))}",
        FilterWarning,
        stacklevel=3,
    )


def listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items())
