"""`demo`: three filters on the terpolymerisation reactor, and a gradient through one of them."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import tomlkit
from jaxtyping import Array

from jaxfilter import studies
from jaxfilter.cli.delivery import deliver
from jaxfilter.cli.session import Session
from jaxfilter.cli.work.comparing import study_result
from jaxfilter.files import ModelFile, model_template
from jaxfilter.files.model.contents import parse_contents
from jaxfilter.filters import EKF, UKF, PolynomialFilter
from jaxfilter.report.content import Table, number
from jaxfilter.spec import Samples

_HEAT = "(K11*muP + K21*muQ + K31*muR)*Cm1 + (K12*muP + K22*muQ)*Cm2 + K13*muP*Cm3"


def reactor() -> ModelFile:
    """The template with only two sensors: the heat of reaction, and the total polymer.

    With all ten states measured the filters tie. The heat is a sum of products of states, whose
    variance the EKF ignores and the UKF's points, which lie on axes, catch only in part.
    """
    document: Any = tomlkit.parse(model_template("terpolymer").text)
    document["observations"] = {
        "heat": {"value": _HEAT, "sd": "r"},
        "polymer": {"value": "lambda100 + lambda010 + lambda001", "sd": "r"},
    }
    document["parameters"]["r"] = 0.005
    for state in document["states"].values():
        state["sd"] = 0.2
    return ModelFile(parse_contents(tomlkit.dumps(document), "terpolymer"), None)


def demo(session: Session, runs: int, seed: int) -> None:
    session.file = reactor()
    session.params = session.file.params
    model, ts, key = session.model, 0.05 * np.arange(100), jax.random.key(seed)
    methods = {"EKF": EKF(), "UKF": UKF(), "polynomial": PolynomialFilter()}
    session.tell("Comparing", f"{', '.join(methods)} on {runs:,} simulated runs of the reactor")

    def log_likelihood(rates: dict[str, float], data: Samples) -> tuple[Array, Array]:
        value = methods["EKF"].log_likelihood(model.with_params(**rates), data)
        return value, value

    with session.working("Simulating one run"):
        rates = {name: value for name, value in session.params.items() if name.startswith("K")}
        data = studies.simulate(model, ts, key=key).data
        # For one evaluation forward mode is quicker, as it compiles sooner.
        lowered = jax.jit(jax.jacfwd(log_likelihood, has_aux=True)).lower(rates, data)
    # A compilation keeps one core busy, so the gradient's goes on beside the study's.
    with ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(lowered.compile)
        options: Any = {"runs": runs, "key": key, "progress": session.progress}
        study = studies.monte_carlo(model, methods, ts, **options)
        session.tell("Differentiating", "the first run's log-likelihood, through the EKF")
        derivatives, value = compiling.result()(rates, data)
    gradient = {name: float(derivatives[name]) for name in derivatives}

    result = study_result(study, "Three filters on the terpolymerisation reactor", seed)
    result.summary.update(log_likelihood=float(value), gradient=gradient)
    result.report.facts["times"] = f"{len(ts)}, from 0 to {ts[-1]:g}"
    result.report.facts["sensors"] = ", ".join(session.contents.observations)
    result.report.tables.append(
        Table(
            f"Gradient of the first run's log-likelihood, {float(value):.2f}",
            ["rate constant", "derivative"],
            [[name, number(derivative, 4)] for name, derivative in gradient.items()],
            "By automatic differentiation. For a model of your own: jaxfilter template",
        )
    )
    deliver(session, result)
