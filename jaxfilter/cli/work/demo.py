"""`demo`: three filters on the terpolymerisation reactor, and a gradient through one of them."""

import jax
import numpy as np
from jaxtyping import Array

from jaxfilter import studies
from jaxfilter.cli.delivery import deliver
from jaxfilter.cli.session import Session
from jaxfilter.cli.work.comparing import study_result
from jaxfilter.filters import EKF, UKF, PolynomialFilter
from jaxfilter.report.content import Table, number
from jaxfilter.spec import Samples


def demo(session: Session, runs: int, seed: int) -> None:
    model, ts, key = session.model, 0.1 * np.arange(100), jax.random.key(seed)
    methods = {"EKF": EKF(), "UKF": UKF(), "polynomial": PolynomialFilter()}
    session.tell("Comparing", f"{', '.join(methods)} on {runs:,} simulated runs of the reactor")
    study = studies.monte_carlo(model, methods, ts, runs=runs, key=key, progress=session.progress)

    def log_likelihood(rates: dict[str, float], data: Samples) -> tuple[Array, Array]:
        value = methods["EKF"].log_likelihood(model.with_params(**rates), data)
        return value, value

    session.tell("Differentiating", "the first run's log-likelihood, through the EKF")
    with session.working("Compiling the gradient"):
        rates = {name: value for name, value in session.params.items() if name.startswith("K")}
        data = studies.simulate(model, ts, key=key).data
        # For one evaluation forward mode is quicker, as it compiles sooner.
        slopes, value = jax.jit(jax.jacfwd(log_likelihood, has_aux=True))(rates, data)
        gradient = {name: float(slope) for name, slope in slopes.items()}

    result = study_result(study, "Three filters on the terpolymerisation reactor", seed)
    result.summary.update(log_likelihood=float(value), gradient=gradient)
    result.report.facts["times"] = f"{len(ts)}, from 0 to {ts[-1]:g}"
    result.report.tables.append(
        Table(
            f"Gradient of the first run's log-likelihood, {float(value):.2f}",
            ["rate constant", "derivative"],
            [[name, number(slope, 4)] for name, slope in gradient.items()],
            "By automatic differentiation. For a model of your own: jaxfilter template",
        )
    )
    deliver(session, result)
