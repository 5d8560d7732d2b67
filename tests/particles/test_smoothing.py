"""The ensemble's and the particles' smoothers, against the Kalman smoother."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_system import PLAIN, TS, YS

import jaxfilter as jf

KEY, DATA = jax.random.key(0), jf.Samples(TS, YS)
STEPS = jf.Integrator(substeps=2)
METHODS = pytest.mark.parametrize(
    "method",
    [
        jf.EnsembleFilter(4000, key=KEY, integrator=STEPS),
        jf.ParticleFilter(40_000, key=KEY, integrator=STEPS),
    ],
    ids=["ensemble", "particles"],
)


def assert_near(mean, cov, exact, tolerance):
    scale = np.asarray(exact.std)
    np.testing.assert_allclose((mean - exact.mean) / scale, 0, atol=tolerance)
    errors = (cov - exact.cov) / (scale[..., None] * scale[..., None, :])
    np.testing.assert_allclose(errors, 0, atol=1.5 * tolerance)


@METHODS
@pytest.mark.slow
def test_it_tends_to_the_kalman_smoother_also_between_samples(method):
    at = [0.0, 0.35, 1.0, 1.7, 2.9, 3.5]
    smoothed, exact = (f.smooth(PLAIN, DATA, at=at) for f in (method, jf.KalmanFilter()))
    assert_near(smoothed.mean, smoothed.cov, exact, 0.1)


@pytest.mark.slow
@METHODS
def test_paths_have_the_joint_law_of_the_kalman_smoother(method):
    data = jf.Samples(TS, np.stack([YS, -YS]))
    paths, exact = (
        f.sample_paths(PLAIN, data, key=KEY, paths=5000) for f in (method, jf.KalmanFilter())
    )
    assert paths.shape == (2, 5000, 6, 2)
    for own, reference in zip(paths.reshape(2, 5000, 12), exact.reshape(2, 5000, 12), strict=True):
        np.testing.assert_allclose(own.mean(axis=0), reference.mean(axis=0), atol=0.04)
        np.testing.assert_allclose(np.cov(own.T), np.cov(reference.T), atol=0.02)


def lag(**parts):
    settings = {"step": lambda t, x, u, p: 0.9 * x, "step_cov": 0.2, "noise_cov": 1.0} | parts
    return jf.discrete_model(observe=lambda t, x, u, p: x, prior=jf.Gaussian(0.0, 1.0), **settings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Fewer than 10")  # an outlier may leave few for a moment
def test_a_long_record_keeps_its_ancestors_but_its_whole_paths_do_not():
    model, method = lag(), jf.ParticleFilter(1000, key=KEY)
    data = jf.simulate(model, np.arange(3000.0), key=KEY).data
    smoothed, exact = method.smooth(model, data), jf.KalmanFilter().smooth(model, data)
    errors = (smoothed.mean - exact.mean) / exact.std
    assert np.sqrt(np.mean(errors**2)) < 0.12 and 0.95 < np.mean(smoothed.cov / exact.cov) < 1.05
    assert np.median(smoothed.diagnostics["effective_ancestors"]) > 50
    with pytest.warns(jf.FilterWarning, match="Fewer than 10 ancestors"):
        paths = method.sample_paths(model, data, key=KEY, paths=50)
    assert len(np.unique(paths[:, 0])) < 3 and len(np.unique(paths[:, -1])) > 40


@pytest.mark.slow
def test_a_state_that_never_forgets_is_traced_from_the_end():
    model = jf.discrete_model(
        step=lambda t, x, u, p: jnp.array([x[0], 0.0]),
        step_cov=np.diag([0.0, 1.0]),
        observe=lambda t, x, u, p: 0.3 * x[:1] + x[1:],
        noise_cov=0.3,
        prior=jf.Gaussian(np.zeros(2), np.eye(2)),
    )
    data = jf.simulate(model, np.arange(40.0), key=KEY).data
    smoothed = jf.ParticleFilter(20_000, key=KEY).smooth(model, data)
    np.testing.assert_allclose(smoothed.mean[:, 0], smoothed.mean[-1, 0], rtol=1e-9)
    assert_near(smoothed.mean, smoothed.cov, jf.KalmanFilter().smooth(model, data), 0.3)
    with pytest.warns(jf.FilterWarning, match="Fewer than 10 ancestors"):
        jf.ParticleFilter(200, key=KEY).smooth(model, data)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jf.EnsembleFilter, jf.ParticleFilter])
def test_the_points_are_not_kept_for_every_sample(kind):
    model, samples, points = lag(), 40_000, 2000

    def smoothed(ys):
        return kind(points, key=KEY).smooth(model, jf.Samples(np.arange(samples), ys)).mean

    memory = jax.jit(smoothed).lower(jnp.zeros(samples)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < samples * points * 8 / 15


@pytest.mark.slow
def test_a_run_that_cannot_be_smoothed_fails_alone():
    model = lag(noise_cov=lambda t, x, u, p: u[None])
    variances = jf.Inputs(np.arange(4.0), np.array([[1.0, 1, 1, 1], [1, 1, 0, 1]])[..., None])
    data = jf.Samples(np.arange(4.0), np.ones((2, 4, 1)), inputs=variances)
    with pytest.warns(jf.FilterWarning, match="if the particles are to smooth"):
        smoothed = jf.ParticleFilter(key=KEY).smooth(model, data)
    assert np.isfinite(smoothed.mean[0]).all() and np.isnan(smoothed.mean[1]).all()
