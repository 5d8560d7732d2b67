"""Digests by which to tell whether two studies are the same, from one process to another."""

import hashlib
import re
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from jaxfilter.spec.checks import float_dtype
from jaxfilter.spec.model import Model, Parameters
from jaxfilter.studies.design import Design


def identity_of(design: Design) -> dict[str, str]:
    """A digest for each part of a study, under the name by which errors call it."""
    record, default = design.record, design.truth.default_inputs
    inputs = record.inputs.us if record.inputs is not None else default
    count = 0 if inputs is None else inputs.shape[-1]
    models = [design.truth, *(entrant.model for entrant in design.entrants)]
    distinct = {id(model): model for model in models}
    digests = {number: _model_digest(model, count) for number, model in distinct.items()}
    return {
        "the key": _digest(design.seed),
        "the number of runs": _digest(design.runs),
        "the times": _digest((record.times, record.start)),
        "the inputs": _digest(record.inputs),
        "the models": _digest([digests[id(model)] for model in models]),
        "the filters": _digest([entrant[:2] for entrant in design.entrants]),
        "the precision": _digest(float_dtype().name),
        "the options": _digest(
            (type(record).__name__, design.integrator, design.level, design.divergence)
        ),
    }


def differences(a: dict[str, str], b: dict[str, str]) -> str:
    return ", ".join(part for part in a if a[part] != b.get(part))


def _model_digest(model: Model, n_inputs: int) -> str:
    """From what the functions compute, since their names say nothing of their bodies."""
    prior, functions = (
        model.initial(),
        (model.drift, model.diffusion, model.observe, model.noise_cov),
    )

    def everything(t: Any, x: Any, u: Any) -> list[Any]:
        return [f(t, x, u, Parameters(model.params)) for f in functions if f is not None]

    shapes = ((), prior.mean.shape, (n_inputs,))
    traced = jax.make_jaxpr(everything)(*(jax.ShapeDtypeStruct(s, float_dtype()) for s in shapes))
    declared = (model.state_names, model.state_angles, model.channel_angles, model.state_bounds)
    numbers = (_constants(traced), model.params, prior, model.default_inputs)
    return _digest((_without_addresses(str(traced)), declared, numbers))


def _constants(value: Any) -> list[Any]:
    """The arrays that a traced function holds at any depth, which its text does not show."""
    if isinstance(value, tuple | list):
        return [found for part in value for found in _constants(part)]
    if not hasattr(value, "eqns"):
        return []
    found = [np.asarray(constant) for constant in getattr(value, "consts", ())]
    for step in value.eqns:
        found += [np.asarray(v.val) for v in step.invars if isinstance(v, jax.extend.core.Literal)]
        found += _constants(list(step.params.values()))
    return found


def _without_addresses(text: str) -> str:
    return re.sub(r"0x[0-9a-f]+", "", text)


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    digest.update(_without_addresses(eqx.tree_pformat(tree, width=10**6)).encode())
    for leaf in jax.tree.leaves(eqx.filter(tree, eqx.is_array)):
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return digest.hexdigest()
