"""Process noise for a network: on single states, or the chemical Langevin noise of its reactions.

Each reaction j, which changes the state by ν_j for a unit of extent and runs forwards and backwards
at the rates a_j and b_j, adds  scale · ν_j √(a_j + b_j) dW_j.  If a unit of substance is Ω
molecules, then scale = 1/√Ω.
"""

import dataclasses
import math
import numbers
from collections.abc import Collection, Mapping

from jaxfilter.files.errors import show, suggest
from jaxfilter.files.sbml.formula import Formula, Node, apply, is_a, names_in
from jaxfilter.files.sbml.network import Network

LANGEVIN = "langevin_scale"
# It keeps the square root's derivatives finite where a reaction stands still.
_LEAST_RATE = 1e-30


def with_noise(
    network: Network,
    states: Mapping[str, float] | None,
    reactions: float | None,
    taken: Collection[str] = (),
) -> tuple[Network, dict[str, float]]:
    """The network with the noise added, and the new parameters, which keep clear of `taken`."""
    if not isinstance(states, Mapping | None):
        raise TypeError(f'states must give a size for each, as in {{"A": 0.1}}, got {states!r}.')
    if not states and reactions is None:
        raise ValueError('Say which noise to add: states={"A": 0.1}, reactions=0.1, or both.')
    noises, params = list(network.noises), {}
    for name, size in (states or {}).items():
        state, volume = network.amounts.get(name, (name, 1.0))
        if state not in network.drifts:
            hint = suggest(str(name), network.drifts, "The states are")
            raise ValueError(f"{show(name)} is not a state, so it can take no noise.{hint}")
        params[parameter := f"process_sd_{name}"] = size
        noises.append({state: apply("times", parameter, volume)})
    if reactions is not None:
        if not (changing := [r for r in network.reactions.values() if r.changes]):
            raise ValueError("The model has no reactions that change a state. Add noise by state.")
        params[LANGEVIN] = reactions
        for reaction in changing:
            rate = network.written_out(reaction.rate)
            gross = _gross(rate, network) if reaction.reversible else _magnitude(rate)
            size = apply("times", LANGEVIN, apply("sqrt", apply("plus", gross, _LEAST_RATE)))
            noises.append({s: apply("times", n, size) for s, n in reaction.changes.items()})
    for name, size in params.items():
        if isinstance(size, bool) or not (
            isinstance(size, numbers.Real) and 0 < float(size) < math.inf
        ):
            raise ValueError(f"The size of a noise, {name}, must be above zero, got {size!r}.")
        if name in network.initial or name in network.rules or name in taken:
            raise ValueError(f"The model has a {show(name)} already.")
    params = {name: float(size) for name, size in params.items()}
    initial = network.initial | params
    return dataclasses.replace(network, initial=initial, noises=tuple(noises)), params


def _gross(rate: Formula, network: Network) -> Formula:
    """Forward plus backward rate, where a net rate is written as a multiple of their difference."""
    if isinstance(rate, Node) and names_in(rate) & network.drifts.keys():
        if is_a(rate, "plus", "times", "negate"):
            parts = [_gross(argument, network) for argument in rate.arguments]
            return apply("times" if is_a(rate, "times") else "plus", *parts)
        if is_a(rate, "divide"):
            above, below = rate.arguments
            return apply("divide", _gross(above, network), _magnitude(below))
    return _magnitude(rate)


def _magnitude(rate: Formula) -> Formula:
    """Without `abs`, whose kink a solver would watch for at some cost."""
    return apply("sqrt", apply("power", rate, 2.0))
