"""Turn a network into the plain JAX functions of a `Model`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.files.sbml.events import Triggers, scope_at, vector
from jaxfilter.files.sbml.formula import TIME, Formula, apply, substituted
from jaxfilter.files.sbml.network import Network
from jaxfilter.spec import Gaussian, Model


class Dynamics:
    """A network's motion and events.

    Args:
        constants: Formulas in place of some constants. The others are read from `p`.
        endless_past: Whether the triggers take the time to be minus infinity.
    """

    def __init__(
        self, network: Network, constants: Mapping[str, Formula], endless_past: bool = False
    ) -> None:
        self._network, self._constants = network, constants
        self.states = tuple(network.drifts)
        self._drifts = {name: self._written(drift) for name, drift in network.drifts.items()}
        self._noises = [self._each(noise) for noise in network.noises]
        past = {TIME: -np.inf} if endless_past else {}
        triggers = [
            dataclasses.replace(
                trigger,
                condition=substituted(self._written(trigger.condition), past),
                values=self._each(trigger.values),
                updates=self._each(trigger.updates),
                priority=self._written(trigger.priority),
            )
            for trigger in network.triggers
        ]
        self.triggers = Triggers(triggers, self._drifts) if triggers else None

    def function(self, formulas: Sequence[Formula]) -> Callable[..., Float[Array, " size"]]:
        """Formulas as a function of (t, x, u, p)."""
        written, states = [self._written(formula) for formula in formulas], self.states
        return lambda t, x, u, p: vector(scope_at(states, t, x, p), written)

    def model(self, **parts: Any) -> Model:
        """`parts` are the arguments of `Model` that a network does not give."""
        return Model(
            drift=self.function(list(self._drifts.values())),
            diffusion=self._diffusion() if self._noises else None,
            events=self.triggers.events() if self.triggers else (),
            state_names=self.states,
            **parts,
        )

    def _diffusion(self) -> Callable[..., Float[Array, "n w"]]:
        entries: list[Formula] = [0.0]
        source = np.zeros((len(self.states), len(self._noises)), int)
        for column, noise in enumerate(self._noises):
            for state, size in noise.items():
                source[self.states.index(state), column] = len(entries)
                entries.append(size)
        nonzeros = self.function(entries)
        return lambda *arguments: nonzeros(*arguments)[source]

    def _written(self, formula: Formula) -> Formula:
        return substituted(self._network.written_out(formula), self._constants)

    def _each(self, formulas: Mapping[str, Formula]) -> dict[str, Formula]:
        return {name: self._written(formula) for name, formula in formulas.items()}


def build_model(network: Network, noise_sds: Mapping[str, str], params: dict[str, float]) -> Model:
    """`noise_sds` has the quantities that are observed, each with the parameter of its noise."""
    start = network.at_start({}, 0.0, keep=params)
    dynamics = Dynamics(network, {n: start[n] for n in network.constants if n not in params})
    mean = dynamics.function([start[name] for name in dynamics.states])
    variances = dynamics.function([apply("power", sd, 2.0) for sd in noise_sds.values()])

    def prior(p: Mapping[str, Any]) -> Gaussian:
        x, triggers = mean(0.0, None, None, p), dynamics.triggers
        if triggers and not triggers.initially.all():
            x = triggers.on_entry(0.0, x, p, triggers.initially)
        return Gaussian(x, jnp.zeros((len(x), len(x))))

    return dynamics.model(
        observe=dynamics.function(list(noise_sds)),
        noise_cov=lambda *arguments: jnp.diag(variances(*arguments)),
        prior=prior,
        params=params,
        channel_names=tuple(noise_sds),
        input_names=(),
    )
