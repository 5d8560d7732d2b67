"""A Carleman embedding as a model of its own."""

import functools
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxfilter.moments import lifting
from jaxfilter.moments.monomials import Monomials
from jaxfilter.spec.checks import index_of
from jaxfilter.spec.gaussian import Gaussian
from jaxfilter.spec.linearised import state_point
from jaxfilter.spec.model import Model, require_no_jumps
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.instant import read_instant


def carleman_embedding(
    model: Model, order: int, *, centre: Any = 0.0, max_size: int = lifting.MAX_SIZE
) -> Model:
    """A model for the monomials of a smooth model's state, affine in them and so fit for `SLE`.

    Its first n states are the original ones. The rest are the distinct monomials of
    `x - centre` from degree 2 to `order`, with names such as `x^2*y`. Its prior has their exact
    mean and covariance. Parameters, inputs and channels stay as they are.

    Args:
        model: Whatever is not polynomial in it is expanded in a Taylor series.
        order: The highest degree that is kept.
        centre: The state about which to expand, or one number for all its components.
        max_size: Refuse an embedding with more states than this.
    """
    require_no_jumps(model, "carleman_embedding", "it lifts only a drift and a diffusion.")
    lifting.check_options(order, max_size)
    n = len(model.initial().mean)
    basis = lifting.monomials_within(n, order, max_size)
    names = model.state_names or tuple(f"x{index}" for index in range(n))
    if len(names) != n:
        raise ValueError(f"Expected {n} state_names, one for each state, got {len(names)}.")
    embedding = _Embedding(model, state_point(centre, n, "centre"), order)
    return model.replace(
        drift=_Lifted(embedding, "drift"),
        diffusion=None if model.diffusion is None else _Lifted(embedding, "diffusion"),
        observe=_Lifted(embedding, "observe"),
        noise_cov=_Lifted(embedding, "noise_cov"),
        prior=embedding.prior,
        state_names=basis.names(names),
        state_angles=(),
        state_bounds={index_of(key, names, "state"): limits for key, limits in model.state_bounds},
    )


class _Embedding(eqx.Module):
    model: Model
    centre: Float[Array, " n"]
    order: int = eqx.field(static=True)

    def source(self, params: Any) -> Model:
        return self.model.replace(params=dict(params))

    def prior(self, params: Any) -> Gaussian:
        prior = self.source(params).initial()
        return Gaussian(*_lifted_prior(prior.mean, prior.cov, self.centre, self.order))


class _Lifted(eqx.Module):
    embedding: _Embedding
    name: str = eqx.field(static=True)

    def __call__(self, t: Array, z: Float[Array, " size"], u: Array, p: Any) -> Array:
        equations, evaluator_at = read_instant(self.embedding.source(p), t, u)
        lifted = lifting.lift(equations, Monomials(equations.n, self.embedding.order))
        symbols = {graph.STATE: z[:, None], lifting.CENTRE: self.embedding.centre[:, None]}
        return evaluator_at(symbols)(lifted.functions()[self.name])[..., 0]


@functools.partial(jax.jit, static_argnames="order")
def _lifted_prior(mean: Array, cov: Array, centre: Array, order: int) -> tuple[Array, Array]:
    basis = Monomials(len(mean), order)
    mean, cov = lifting.lift_prior(basis, mean[:, None], cov[..., None], centre[:, None])
    return mean[:, 0], cov[..., 0]
