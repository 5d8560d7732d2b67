"""A simulated system and its sensor, for the loop to close on."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.backend import linalg, streams
from jaxfilter.backend.lanes import Lanes
from jaxfilter.inference.recursion import Belief, Constants, Prediction
from jaxfilter.inference.timeline import Segment
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.solvers.sde import SDE
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.equations import INPUTS, Equations
from jaxfilter.symbolic.evaluate import Evaluator

PREFIX = "plant."
"""Marks the plant's own constants: its parameters, its prior's `mean` and `cov`, `seed`, and any
default inputs of its own."""


class Plant:
    """Its part of a belief is the state `truth`, the solver's `pace`, and counts of the draws."""

    def __init__(self, equations: Equations, integrator: Integrator, *, wide: bool) -> None:
        self.equations, self.wide = equations, wide
        self.sde = SDE(equations, integrator, integrate_sensor=wide)

    def start(self, constants: Constants) -> Belief:
        own, none = _own(constants), jnp.zeros(1, jnp.uint32)
        mean = own["mean"]
        normals = streams.normals(own["seed"], streams.PRIOR, none, len(mean), mean.dtype)
        state = mean + linalg.matvec(linalg.square_root(own["cov"]), normals)
        pace = jnp.full(1, jnp.inf, mean.dtype)
        return {"truth": state, "pace": pace, "draws": none, "reads": none}

    def advance(
        self, belief: Belief, constants: Constants, here: Segment, reverse: bool
    ) -> tuple[Prediction, Float[Array, "m lanes"]]:
        """The belief after `here`, and for wide pulses the sensor's mean over it."""
        own, state, n = _own(constants), belief["truth"], self.equations.n
        here = here._replace(inputs=own.pop(INPUTS, here.inputs))
        if self.wide:
            state = jnp.pad(state, ((0, self.equations.m), (0, 0)))
        seed = own.pop("seed")
        path = self.sde.start(state)._replace(step=belief["pace"], draws=belief["draws"])
        path = self.sde.advance(path, seed, own, here, reverse)
        new = belief | {"truth": path.state[:n], "pace": path.step, "draws": path.draws}
        average = linalg.safe_divide(path.state[n:], here.span[None])
        return Prediction(new, path.status, path.reached), average

    def read(
        self, belief: Belief, constants: Constants, here: Segment, blur: Lanes, value: Array | None
    ) -> Float[Array, "m lanes"]:
        """The sensor's `value`, by default its present one, plus noise of `blur` times R."""
        own, equations = _own(constants), self.equations
        here = here._replace(inputs=own.pop(INPUTS, here.inputs))
        now = here.symbols(jnp.zeros_like(here.start))
        evaluate = Evaluator(own | now | {graph.STATE: belief["truth"]})
        normals = streams.normals(
            own["seed"], streams.MEASUREMENT, belief["reads"], equations.m, blur.dtype
        )
        noise = linalg.matvec(linalg.square_root(evaluate(equations.noise_cov)), normals)
        value = evaluate(equations.observe) if value is None else value
        y = value + noise * linalg.safe_sqrt(blur)[None]
        return linalg.wrap_angles(y, equations.channel_angles)


def _own(constants: Constants) -> Constants:
    return {k.removeprefix(PREFIX): v for k, v in constants.items() if k.startswith(PREFIX)}
