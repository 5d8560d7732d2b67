"""Carleman's embedding, by itself and as a filter."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

CENTRE = np.array([0.4, -0.3])
SMOOTH = jf.Model(
    drift=lambda t, x, u, p: jnp.array([x[1] + t, -p["k"] * jnp.sin(x[0]) - x[0] * x[1]]),
    diffusion=lambda t, x, u, p: jnp.array([[0.1, 0.2 * x[1]], [0.3 * jnp.cos(x[0]), 0.0]]),
    observe=lambda t, x, u, p: jnp.exp(x[:1] / 2),
    noise_cov=0.01,
    prior=jf.Gaussian([0.5, -0.1], [[0.04, 0.01], [0.01, 0.09]]),
    params={"k": 2.0},
    state_names=("a", "b"),
)
RECORD = jf.Samples([0.1, 0.2, 0.4], [1.3, np.nan, 1.1], t0=0.0)


def lifted(x, order=3):
    terms = (itertools.combinations_with_replacement(x - CENTRE, k) for k in range(2, order + 1))
    return jnp.array([*x, *(jnp.prod(jnp.array(term)) for term in itertools.chain(*terms))])


def test_the_embedding_is_itos_formula_but_for_the_next_degree():
    big, p = jf.carleman_embedding(SMOOTH, 3, centre=CENTRE), SMOOTH.params
    assert big.state_names == ("a", "b", "a^2", "a*b", "b^2", "a^3", "a^2*b", "a*b^2", "b^3")

    @jax.jit
    def misfits(x):
        own, theirs = (0.7, x, jnp.zeros(0), p), (0.7, lifted(x), jnp.zeros(0), p)
        jacobian, g = jax.jacfwd(lifted)(x), SMOOTH.diffusion(*own)
        ito = jnp.einsum("kij,ij->k", jax.jacfwd(jax.jacfwd(lifted))(x), g @ g.T) / 2
        pairs = [
            (big.drift(*theirs), jacobian @ SMOOTH.drift(*own) + ito),
            (big.diffusion(*theirs), jacobian @ g),
            (big.observe(*theirs), SMOOTH.observe(*own)),
        ]
        return jnp.array([jnp.abs(a - b).max() for a, b in pairs])

    offset = np.array([0.01, -0.007])
    np.testing.assert_allclose(
        misfits(CENTRE + offset) / misfits(CENTRE + offset / 2), 16, rtol=0.02
    )


def test_the_lifted_prior_has_the_moments_that_quadrature_gives():
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    points = (
        np.array(list(itertools.product(nodes, nodes))) @ np.linalg.cholesky(SMOOTH.prior.cov).T
    )
    values = np.asarray(jax.jit(jax.vmap(lifted))(points + SMOOTH.prior.mean[None]))
    weights = np.outer(weights, weights).ravel()
    prior = jf.carleman_embedding(SMOOTH, 3, centre=CENTRE).initial()
    np.testing.assert_allclose(prior.mean, np.average(values, 0, weights), rtol=1e-13, atol=1e-15)
    np.testing.assert_allclose(
        prior.cov, np.cov(values.T, aweights=weights, ddof=0), rtol=1e-13, atol=1e-15
    )


def test_a_fixed_centre_is_the_sle_on_the_embedding():
    own = jf.CarlemanFilter(order=2, centre=CENTRE).filter(SMOOTH, RECORD)
    whole = jf.SLE().filter(jf.carleman_embedding(SMOOTH, 2, centre=CENTRE), RECORD)
    assert own.state_names == ("a", "b")
    np.testing.assert_allclose(own.mean, whole.mean[:, :2], rtol=1e-6)
    np.testing.assert_allclose(own.cov, whole.cov[:, :2, :2], rtol=1e-6)
    np.testing.assert_allclose(own.log_likelihood, whole.log_likelihood, rtol=1e-6)


@pytest.mark.slow
def test_the_cubic_sensor_table():
    methods = {
        "EKF": jf.EKF(),
        "SLE": jf.CarlemanFilter(order=3),
        "fixed": jf.CarlemanFilter(order=3, centre=0.0),
        "UKF": jf.UKF(kappa=2),
        "polynomial": jf.PolynomialFilter(),
    }
    model, ts = jf.systems.cubic_sensor(), np.arange(1, 101) / 10
    truth = jf.simulate(model, ts, t0=0.0, runs=2000, key=jax.random.key(0))
    rmse = {
        name: np.sqrt(
            np.mean(np.subtract(method.filter(model, truth.data).mean, truth.states) ** 2)
        )
        for name, method in methods.items()
    }
    expected = {"EKF": 0.85, "SLE": 0.52, "UKF": 0.436, "polynomial": 0.433}
    assert {name: rmse[name] for name in expected} == pytest.approx(expected, abs=0.03)
    # The embedding is exact, so moving its centre loses nothing.
    assert rmse["SLE"] == pytest.approx(rmse["fixed"], rel=1e-6)


@pytest.mark.slow
def test_recentred_it_tracks_lorenz_as_well_as_the_ekf():
    model = jf.systems.lorenz()
    truth = jf.simulate(model, np.arange(100) * 0.05, key=jax.random.key(1), runs=8)
    ekf, carleman = (
        np.sqrt(np.mean((method.filter(model, truth.data).mean - truth.states) ** 2))
        for method in (jf.EKF(), jf.CarlemanFilter(order=2))
    )
    assert carleman == pytest.approx(ekf, rel=0.05)


def test_a_series_that_diverges_fails_and_closer_centres_mend_it():
    # From x = 0 the first state settles at 1, but its series of order 2 about 0 gives t.
    model = jf.Model(
        drift=lambda t, x, u, p: jnp.array([1 - x[0] ** 3, x[2] ** 2, 0.0]),
        observe=lambda t, x, u, p: x[:1],
        noise_cov=1.0,
        prior=jf.Gaussian(np.zeros(3), np.diag([0.0, 0.0, 1.0])),
    )
    method = jf.CarlemanFilter(order=2, integrator=jf.Integrator(atol=1e-12))
    ys = np.full((100, 1), np.nan)
    with pytest.raises(jf.FilterError, match=r"t = 20: .*too far from the centre") as caught:
        method.filter(model, jf.Samples(20.0 * np.arange(1, 101), ys, t0=0.0))
    assert caught.value.status == jf.Status.SERIES_DIVERGED
    # Linearising misses the integral of the square, but the series is right, and must not fail.
    mended = method.filter(model, jf.Samples(0.2 * np.arange(1, 101), ys, t0=0.0))
    np.testing.assert_allclose(mended.mean[-1], [1, 20, 0], rtol=0, atol=1e-10)


def test_an_embedding_that_is_too_large_is_refused_with_its_size():
    ring, message = jf.systems.lorenz96(40), r"12,340 lifted states.*order=1 \(40 states\)"
    with pytest.raises(ValueError, match=message):
        jf.CarlemanFilter(order=3).filter(ring, jf.Samples([0.0], np.zeros((1, 20))))
    with pytest.raises(ValueError, match=message):
        jf.carleman_embedding(ring, 3)
    with pytest.raises(ValueError, match="order must be a positive integer"):
        jf.CarlemanFilter(order=0)
