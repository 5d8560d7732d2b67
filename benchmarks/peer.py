"""The same filters in cd-dynamax 0.5.0, the nearest peer."""

from collections.abc import Callable
from typing import NamedTuple

import cd_dynamax as cd
import diffrax
import jax.numpy as jnp
from cd_dynamax.dynamax.linear_gaussian_ssm.inference import ParamsLGSSMInitial
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as parts


class Function(NamedTuple):
    f: Callable


def peer_model(model):
    inputs, params = model.default_inputs, model.params
    start = (0.0, model.prior.mean, inputs, params)
    diffusion = model.diffusion(*start)
    return cd.ParamsCDNLGSSM(
        initial=ParamsLGSSMInitial(
            mean=parts.LearnableVector(model.prior.mean), cov=parts.LearnableMatrix(model.prior.cov)
        ),
        dynamics=parts.ParamsCDNLGSSMDynamics(
            drift=Function(lambda x, u, t: model.drift(t, x, inputs, params)),
            diffusion_coefficient=parts.LearnableMatrix(diffusion),
            diffusion_cov=parts.LearnableMatrix(jnp.eye(diffusion.shape[1])),
            approx_order=1.0,
        ),
        emissions=parts.ParamsCDNLGSSMEmissions(
            emission_function=Function(lambda x, u, t: model.observe(t, x, inputs, params)),
            emission_cov=parts.LearnableMatrix(model.noise_cov(*start)),
        ),
    )


def log_likelihood(model, ts, ys, *, method, steps, spare=1, adjoint=None):
    """The peer's log-likelihood of one run: Tsit5 `steps` an interval, or its defaults if None."""
    solve = {}
    if steps is not None:
        # A little over the exact size, so that rounding never costs the peer another step.
        size = (ts[1] - ts[0]) / steps * (1 + 1e-9)
        # Its default limit is 100,000 steps, and its gradient allocates checkpoints for them all.
        solve = {"solver": diffrax.Tsit5(), "dt0": size, "max_steps": steps + spare}
        solve |= {"adjoint": adjoint} if adjoint else {}
    if method == "EKF":
        settings = cd.EKFHyperParams(diffeqsolve_settings=solve)
    else:
        settings = cd.UKFHyperParams(alpha=1.0, beta=0, kappa=0, diffeqsolve_settings=solve)
    return cd.cdnlgssm_filter(
        peer_model(model), ys, ts[:, None], settings, output_fields=["marginal_loglik"], warn=False
    ).marginal_loglik
