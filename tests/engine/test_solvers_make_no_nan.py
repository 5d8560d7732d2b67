"""Under `jax.debug_nans`, with every operation checked, a healthy solve raises nothing."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.solvers import ode
from jaxfilter.solvers.sde import SDE
from jaxfilter.symbolic.equations import INPUTS, TIME, read_model

pytestmark = pytest.mark.unoptimised

# The second run has an interval of no length, and so idles while the first one steps.
SPANS = np.array([0.5, 0.0])


class Decay:
    is_tiny = True

    def rate(self, time, state, args):
        return [-(state**3)]

    def tolerance(self, old, new, rtol):
        return rtol * jnp.abs(old)


class Interval:
    span = SPANS

    def symbols(self, elapsed):
        return {TIME: elapsed, INPUTS: jnp.zeros((0, 1))}


jax.tree_util.register_static(Interval)


@pytest.mark.parametrize(
    "integrator",
    [
        jf.Integrator(rtol=1e-3),
        # Its first step, across the whole interval, does not converge.
        pytest.param(
            jf.Integrator(diffrax.Kvaerno3(root_find_max_steps=3), rtol=1e-2),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_an_ordinary_equation(integrator):
    y, steps = jnp.full((1, 2), 1.5), jnp.array([np.inf, 0])
    with jax.disable_jit(), jax.debug_nans():
        end = ode.solve(integrator, Decay(), y, SPANS, steps, None, False, t0=jnp.zeros(1))
    np.testing.assert_allclose(end.state[0], (1.5**-2 + 2 * SPANS) ** -0.5, rtol=1e-2)


@pytest.mark.slow
def test_a_stochastic_equation():
    model = jf.Model(
        drift=lambda t, x, u, p: -x,
        diffusion=1e-3,
        observe=lambda t, x, u, p: x,
        noise_cov=1.0,
        prior=jf.Gaussian(1.0, 0.0),
    )
    equations, constants = read_model(model, 0)
    sde, seed = SDE(equations, jf.Integrator(rtol=1e-2)), jnp.ones((2, 2), jnp.uint32)
    constants = jax.tree.map(lambda value: jnp.asarray(value)[..., None], constants)
    with jax.disable_jit(), jax.debug_nans():
        end = sde.advance(sde.start(jnp.ones((1, 2))), seed, constants, Interval(), False)
    np.testing.assert_allclose(end.state[0], np.exp(-SPANS), atol=5e-3)
