"""The further pieces for users' filters: transitions, statuses, extras and parts of an interval."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jaxfilter as jf

F, G = np.array([[0.0, 1.0], [-2.0, -0.4]]), np.array([[0.0], [0.5]])
MODEL = jf.Model(
    drift=lambda t, x, u, p: p["k"] * F @ x,
    diffusion=G,
    observe=lambda t, x, u, p: x[:1],
    noise_cov=0.1,
    prior=jf.Gaussian([1.0, 0.0], [[1.0, 0.5], [0.5, 0.25]]),
    params={"k": 1.0},
)


class Counter(jf.AbstractStepFilter):
    """It takes Euler steps of dx = -k x, and counts them."""

    def init(self, model, key, y, u):
        return {"x": jnp.ones(2), "steps": 0, "last": y}

    def predict(self, model, belief, t0, t1, u):
        x = belief["x"] * (1 - model.params["k"] * (t1 - t0))
        return belief | {"x": x, "steps": belief["steps"] + 1}

    def update(self, model, belief, t, y, u):
        known = jf.Gaussian(jnp.zeros(1), jnp.zeros((1, 1)))
        exact = jf.LinearisedSensor([0.0], [[1.0]], [[jnp.where(y[0] == 7, 0.0, 1.0)]])
        shifts = jax.vmap(lambda y: jf.kalman_update(known, y, exact)[0].mean)(y[None])
        belief = belief | {"x": belief["x"] + 2 * shifts[0], "last": y}
        return jf.fail_if(y[0] == 8, belief, jf.Status.NO_PARTICLE_FITS), belief["x"][0]

    def estimate(self, belief):
        return jf.Gaussian(belief["x"], jnp.eye(2))

    def diagnostics(self, belief):
        return {"steps": belief["steps"], "last": belief["last"]}

    def predict_observation(self, model, belief, t, u):
        return jf.Gaussian(3.0, 4.0)

    def rejected_channels(self, model, belief, t, y, u):
        return y > 5

    def longest_interval(self, model, belief):
        return 0.3


def test_a_step_filter_reports_its_own_extras_and_the_cause_of_each_failure():
    ys = np.array([[1.0, 6.0, 2.0], [1.0, 7.0, 2.0], [1.0, 2.0, 8.0]])[..., None]
    result = Counter().filter(MODEL, jf.Samples([0.0, 0.2, 1.0], ys), throw=False)
    expected = [jf.Status.OK, jf.Status.IMPOSSIBLE_OBSERVATION, jf.Status.NO_PARTICLE_FITS]
    assert result.status.tolist() == expected
    assert result.diagnostics["steps"][0].tolist() == [0, 1, 4]
    assert_allclose(result.diagnostics["last"][0], ys[0])
    assert_allclose(result.standardised_innovation[0, :, 0], [-1, np.nan, -0.5])
    assert result.rejected[0, :, 0].tolist() == [False, True, False]


def test_gradients_pass_through_the_parts_of_an_interval():
    data = jf.Samples([0.8], [1.0], t0=0.0)
    gradient = jax.grad(lambda k: Counter().log_likelihood(MODEL.with_params(k=k), data))(1.0)
    assert_allclose(gradient, -0.8 * (1 - 0.8 / 3) ** 2)


@pytest.mark.parametrize("method", [jf.KalmanFilter(), jf.UKF()], ids=["exact", "integrated"])
def test_a_transition_about_a_singular_belief_is_van_loans(method):
    blocks = linalg.expm(0.7 * np.block([[-F, G @ G.T], [0 * F, F.T]]))
    A = blocks[2:, 2:].T
    step = method.transition(MODEL, MODEL.prior, 1.0, 1.7)
    assert_allclose(step.mean, A[:, 0], atol=1e-6)
    assert_allclose(step.jacobian, A, atol=1e-6)
    assert_allclose(step.noise_cov, A @ blocks[:2, 2:], atol=1e-6)
    assert_allclose(
        step.cov_after(MODEL.prior.cov), A @ MODEL.prior.cov @ A.T + step.noise_cov, 1e-5
    )


def test_a_prediction_between_clock_times_in_float32():
    with jax.enable_x64(False):
        walk = MODEL.replace(
            diffusion=np.eye(2), noise_cov=1.0, prior=jf.Gaussian([0, 0], np.eye(2))
        )
        ahead = jf.KalmanFilter().predict(walk.with_params(k=0), walk.prior, 1.7e9, 1.7e9 + 3)
    assert_allclose(ahead.cov, 4 * np.eye(2), 1e-6)


def test_a_function_for_the_inputs_is_compiled_once_and_never_stale(compilations):
    model, gain = MODEL.replace(drift=lambda t, x, u, p: u[0] + 0 * x), [1.0]

    def u(t):
        return gain[0] * t

    def predicted():
        return jf.EKF(integrator=jf.Integrator(substeps=1)).predict(model, MODEL.prior, 0, 2, u)

    first = predicted()
    compilations.clear()
    predicted()
    assert not compilations
    gain[0] = 3.0
    assert_allclose([first.mean[1], predicted().mean[1]], [2, 6])


def test_a_failed_kalman_update_names_no_time():
    sensor = jf.LinearisedSensor([0.0], [[1.0]], [[0.0]])
    with pytest.raises(jf.FilterError, match="The filter failed: an observation without noise"):
        jf.kalman_update(jf.Gaussian(0.0, 0.0), 1.0, sensor)
