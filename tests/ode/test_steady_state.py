"""Steady states, and batches of experiments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.inference.trajectories import over_experiments, steady_state, trajectory


def model_of(drift, n, count, **parts):
    """Its parameters are a vector `v`."""
    return jf.Model(
        drift=lambda t, x, u, p: jnp.stack(drift(t, x, p["v"])),
        observe=lambda t, x, u, p: x[0],
        noise_cov=1.0,
        prior=jf.Gaussian(np.zeros(n), np.zeros((n, n))),
        params={"v": np.ones(count)},
        **parts,
    )


def exchange(t, x, v):
    """A ⇌ B, with a source and a sink of A. Without those, A + B is conserved."""
    flow = v[0] * x[0] - v[1] * x[1]
    return [v[2] - v[3] * x[0] - flow, flow]


EXCHANGE = model_of(exchange, 2, 4)


def rest(v, start=(1.0, 0.0)):
    return steady_state(EXCHANGE.with_params(v=v), jnp.array(start), 0.0)


@pytest.mark.parametrize(
    ("v", "expected"),
    [
        ([3, 1, 0, 0], [0.25, 0.75]),
        ([3e9, 1e9, 0, 0], [0.25, 0.75]),
        ([3e-9, 1e-9, 0, 0], [0.25, 0.75]),
        ([3, 1, 2e-6, 1e-6], [2, 6]),
        ([3, 1, 0, 1], [0, 0]),
        ([0, 0, 0, 0], [1, 0]),
    ],
)
def test_the_steady_state_on_any_scale_of_time(v, expected):
    state, status = rest(np.array(v, float))
    assert status == jf.Status.OK
    np.testing.assert_allclose(state, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("v", [[3, 1, 1, 0], [3, 1, 1e-9, 0], [3, 1, 0, -1]])
def test_drift_and_growth_have_none(v):
    state, status = rest(np.array(v, float))
    assert status == jf.Status.NO_STEADY_STATE and np.isnan(state).all()


@pytest.mark.slow
def test_an_oscillation_has_none_and_a_late_pulse_is_waited_for():
    model = model_of(lambda t, x, v: [x[1], -x[0] - v[0] * x[1] + v[1] * jnp.tanh(t - 500)], 2, 2)
    start = np.array([-1.0, 0.0])
    _, status = steady_state(model.with_params(v=np.zeros(2)), start, 0.0)
    assert status == jf.Status.NO_STEADY_STATE
    np.testing.assert_allclose(steady_state(model, start, 0.0).states, [1, 0], atol=1e-7)


@pytest.mark.slow
def test_derivatives_hold_under_a_conservation_law_even_from_rest():
    def ours(z):
        return rest(jnp.append(z[:2], jnp.zeros(2)), z[2:]).states[0]

    def exact(z):
        return (z[2] + z[3]) * z[1] / (z[0] + z[1])

    points = np.array([[3, 1, 1, 0], [3e-4, 1e-4, 0.25, 0.75]])
    gradients = [jax.jit(jax.vmap(jax.jacfwd(f)))(points) for f in (ours, exact)]
    np.testing.assert_allclose(*gradients, rtol=1e-6)


@pytest.mark.slow
def test_experiments_have_their_own_times_parameters_and_starts():
    model = model_of(lambda t, x, v: [-v[0] * x[0] ** 2], 1, 1)
    times, shares = np.array([[1.0, 2, 5], [0.5, 3, 3], [0, 0, 0]]), np.array([1.0, 2, 3])

    def one(varied, ts):
        return trajectory(model.with_params(v=varied[:1]), varied[1:], 0.0, ts).states[:, 0]

    def ours(z):
        return over_experiments(one, jnp.stack([z[0] * shares, z[1:]], axis=1), times).sum()

    def exact(z):
        return jnp.sum(1 / (1 / z[1:, None] + z[0] * shares[:, None] * times))

    z = np.array([0.4, 1.0, 2.0, 3.0])
    (value, gradient), expected = (jax.jit(jax.value_and_grad(f))(z) for f in (ours, exact))
    np.testing.assert_allclose([value, *gradient], [expected[0], *expected[1]], rtol=1e-6)
    # The square makes the second derivative pass through the values as well as the sensitivities.
    second = [
        jax.jit(jax.grad(lambda z, f=f: jax.grad(lambda z: f(z) ** 2)(z)[0]))(z)
        for f in (ours, exact)
    ]
    np.testing.assert_allclose(*second, rtol=1e-5)


def test_fixed_steps_are_refused():
    with pytest.raises(ValueError, match="error control"):
        steady_state(EXCHANGE, np.ones(2), 0.0, jf.Integrator(substeps=3))


def test_a_batch_keeps_its_axes_when_it_is_compiled_before_it_is_differentiated():
    """A scan leaves the batch on its second axis, and the derivative's rule on its first."""

    def periods(varied, start):
        return jax.lax.scan(lambda x, _: (jnp.sin(x * varied),) * 2, start, length=3)[1]

    starts, varied, weights = np.random.default_rng(0).random((3, 3, 2))

    def total(batched):
        return jax.jit(lambda varied: jnp.sum(batched(varied, starts) * weights))

    ours = total(lambda *args: over_experiments(periods, *args))
    results = [jax.jit(jax.value_and_grad(f))(varied) for f in (ours, total(jax.vmap(periods)))]
    jax.tree.map(np.testing.assert_allclose, *results)
