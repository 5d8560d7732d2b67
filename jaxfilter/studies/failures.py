"""How users hear that a simulation failed."""

from jaxfilter.spec.status import FilterError, Status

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


def explanation(status: Status) -> str:
    """The cause of a simulation's failure, and what to try."""
    return _EXPLANATIONS.get(status, status.explanation)


class SimulationError(FilterError):
    """A single simulated run failed outside `jit`."""

    _subject, _runs = "simulation", "simulated runs"
    _explain = staticmethod(explanation)
