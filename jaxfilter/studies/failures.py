"""How users hear that a simulation failed."""

from jaxfilter.spec.failures import FilterError
from jaxfilter.spec.messages import Diagnosis, Message, Option
from jaxfilter.spec.status import IMPLICIT_SOLVER, SUBSTEPS, Status

_EXPLANATIONS = {
    Status.NOT_FINITE: Diagnosis(
        "the model gave a value that is not finite (NaN or infinity).",
        Message(
            "The prior or the noise may have carried the state out of the domain of a square "
            "root, logarithm or division: guard it, as in {}. With fixed steps, use more {}.",
            Option("jax.numpy", "maximum", text="jnp.sqrt(jnp.maximum(x, 0))"),
            SUBSTEPS,
        ),
    ),
    Status.TOO_MANY_STEPS: Diagnosis(
        "the solver ran out of steps in one interval.",
        Message(
            "The model may be stiff, or have fast noise that shifts its slow states: raise the "
            "limit with {}, or pass an implicit solver, {}, which leaves out that shift.",
            Option("Integrator", "max_steps", text="integrator=Integrator(max_steps=...)"),
            IMPLICIT_SOLVER,
        ),
    ),
}


def explanation(status: Status) -> Diagnosis:
    """The cause of a simulation's failure, and what to try."""
    return _EXPLANATIONS.get(status, status.explanation)


class SimulationError(FilterError):
    """A single simulated run failed outside `jit`."""

    _subject, _runs = "simulation", "simulated runs"
    _explain = staticmethod(explanation)
