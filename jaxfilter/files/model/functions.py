"""Turn a model file's equations into the plain JAX functions of a `Model`."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.files.model import jumps
from jaxfilter.files.model.contents import Contents
from jaxfilter.files.model.equations import Uncertainty
from jaxfilter.files.model.expression import Expression, parse
from jaxfilter.files.model.laws import Law
from jaxfilter.spec import Event, Gaussian, Model
from jaxfilter.spec import noise as laws

_ZERO = parse("0")


class _Scope:
    """The values of the file's names in one call. Only those asked for are traced."""

    def __init__(self, file: Contents, t: Any, x: Any, u: Any, p: Mapping[str, Any]) -> None:
        self.definitions = file.definitions
        self.params = p
        self.slots: dict[str, Any] = {name: (x, i) for i, name in enumerate(file.states)}
        self.slots |= {name: (u, i) for i, name in enumerate(file.inputs)}
        self.values: dict[str, Any] = {"t": t}
        if not any("pi" in names for names in (file.params, file.definitions, self.slots)):
            self.values["pi"] = math.pi

    def lookup(self, name: str) -> Float[Array, ""]:
        if name not in self.values:
            container, key = self.slots.get(name, (self.params, name))
            self.values[name] = container[key]
        # An array gives NaN where a Python float would raise or turn complex.
        return jnp.asarray(self.values[name])

    def evaluate(self, expressions: Iterable[Expression]) -> list[Float[Array, ""]]:
        expressions = list(expressions)
        needed = {name for expression in expressions for name in expression.names}
        for name in reversed(self.definitions):
            if name in needed:
                needed.update(self.definitions[name].names)
        for name, definition in self.definitions.items():
            if name in needed and name not in self.values:
                self.values[name] = definition.evaluate(self.lookup, jnp)
        return [jnp.asarray(expression.evaluate(self.lookup, jnp)) for expression in expressions]

    def vector(self, expressions: Iterable[Expression]) -> Float[Array, " n"]:
        return jnp.stack(self.evaluate(expressions))

    def covariance(self, entries: dict[str, Uncertainty]) -> Float[Array, "n n"]:
        values = self.evaluate(entry.size for entry in entries.values())
        sizes = dict(zip(entries, values, strict=True))
        variances = [size if entries[n].is_variance else size**2 for n, size in sizes.items()]
        cov = jnp.diag(jnp.stack(variances))

        def sd(name: str) -> Float[Array, ""]:
            return jnp.sqrt(sizes[name]) if entries[name].is_variance else jnp.abs(sizes[name])

        index = {name: i for i, name in enumerate(entries)}
        for a, uncertainty in entries.items():
            for b, correlation in uncertainty.correlations.items():
                entry = self.evaluate([correlation])[0] * sd(a) * sd(b)
                cov = cov.at[index[a], index[b]].set(entry).at[index[b], index[a]].set(entry)
        return cov


def _effect_and_cov(file: Contents, change: jumps.Change) -> tuple[Callable, Callable | None]:
    values = [change.values.get(name) or parse(name) for name in file.states]
    own = [change.own_sd.get(name, _ZERO) for name in file.states]
    shared = [change.shared_sd.get(name, {}) for name in file.states]

    def effect(*arguments: Any) -> Float[Array, " n"]:
        return _Scope(file, *arguments).vector(values)

    def cov(*arguments: Any) -> Float[Array, "n n"]:
        scope = _Scope(file, *arguments)
        total = jnp.diag(scope.vector(own) ** 2)
        for noise in dict.fromkeys(name for sizes in shared for name in sizes):
            column = scope.vector(sizes.get(noise, _ZERO) for sizes in shared)
            total += jnp.outer(column, column)
        return total

    return effect, cov if change.own_sd or change.shared_sd else None


def _event(file: Contents, event: jumps.Event) -> Event:
    (effect, cov), at, when = _effect_and_cov(file, event.change), event.at, event.when
    if when is not None:
        return Event(
            effect,
            when=lambda *arguments: _Scope(file, *arguments).evaluate([when])[0],
            direction=1 if event.direction is None else event.direction,
            cov=cov,
        )
    if not isinstance(at, tuple):
        return Event(effect, at=at, cov=cov)
    if all(time.constant is not None for time in at):
        return Event(effect, at=[time.constant for time in at], cov=cov)
    return Event(effect, at=lambda p: _Scope(file, None, None, None, p).vector(at), cov=cov)


def _law(file: Contents, law: Law) -> laws.AbstractLaw:
    kind, argument = getattr(laws, law.name), law.argument
    if argument is None or argument.constant is not None:
        return kind.with_argument(argument and argument.constant)
    return kind(lambda p: _Scope(file, None, None, None, p).evaluate([argument])[0])


def build_model(file: Contents) -> Model:
    states, observations = file.states.values(), file.observations.values()
    noisy = [index for index, state in enumerate(states) if state.diffusion]
    noises = list(dict.fromkeys(name for state in states for name in state.shared_diffusion))

    def function(body: Callable[[_Scope], Array]) -> Callable[..., Array]:
        return lambda t, x, u, p: body(_Scope(file, t, x, u, p))

    def diffusion(scope: _Scope) -> Float[Array, "n w"]:
        blocks = [
            scope.vector(state.shared_diffusion.get(noise, _ZERO) for state in states)[:, None]
            for noise in noises
        ]
        if noisy:
            own = jnp.diag(scope.vector(state.diffusion or _ZERO for state in states))
            # Columns of zeros are left out, or a simulation would draw random numbers for them.
            blocks.insert(0, own if len(noisy) == len(states) else own[:, np.array(noisy)])
        return blocks[0] if len(blocks) == 1 else jnp.concatenate(blocks, axis=1)

    def prior(p: Mapping[str, Any]) -> Gaussian:
        scope = _Scope(file, None, None, None, p)
        entries = {name: state.uncertainty for name, state in file.states.items()}
        return Gaussian(scope.vector(state.mean for state in states), scope.covariance(entries))

    noise = {name: observation.uncertainty for name, observation in file.observations.items()}
    defaults = [entry.default for entry in file.inputs.values()]
    dynamics: dict[str, Any] = {
        "drift": function(lambda scope: scope.vector(state.drift for state in states)),
        "diffusion": function(diffusion) if noisy or noises else None,
    }
    if file.step is not None:
        step, step_cov = _effect_and_cov(file, file.step)
        dynamics = {"drift": None, "step": step, "step_cov": step_cov}
    return Model(
        **dynamics,
        events=[_event(file, event) for event in file.events.values()],
        observe=function(lambda scope: scope.vector(entry.value for entry in observations)),
        noise_cov=function(lambda scope: scope.covariance(noise)),
        noise={
            n: _law(file, o.law) for n, o in file.observations.items() if o.law.name != "Normal"
        },
        prior=prior,
        params=dict(file.params),
        state_names=tuple(file.states),
        channel_names=tuple(file.observations),
        input_names=tuple(file.inputs),
        default_inputs=np.array(defaults) if defaults and None not in defaults else None,
        state_angles=tuple(name for name, state in file.states.items() if state.angle),
        channel_angles=tuple(name for name, entry in file.observations.items() if entry.angle),
        state_bounds={name: s.bounds for name, s in file.states.items() if s.bounds} or None,
    )
