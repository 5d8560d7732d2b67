"""Users' own filters: step filters, the steps that they build on, and rules of sigma points."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxfilter as jf

TS = np.array([0.0, 0.3, 0.3, 0.7])
YS = np.array([[0.8, 0.1], [0.6, np.nan], [np.nan, np.nan], [0.1, -1.1]])
DATA = jf.Samples(TS, YS)
R = np.array([[0.03, 0.01], [0.01, 0.05]])
MEAN, COV = np.array([1.0, 0.0]), np.array([[0.1, 0.02], [0.02, 0.2]])
FIXED = jf.Integrator(substeps=6)


def pendulum(xp, g=4.0):
    return (
        lambda t, x: xp.array([x[1], xp.cos(t) - g * xp.sin(x[0]) - 0.3 * x[1]]),
        lambda t, x: xp.array([[0.0], [0.3]]),
        lambda t, x: xp.array([xp.sin(x[0]), x[1]]),
    )


MODEL = jf.Model(
    drift=lambda t, x, u, p: pendulum(jnp, p["g"])[0](t, x),
    diffusion=[[0.0], [0.3]],
    observe=lambda t, x, u, p: pendulum(jnp)[2](t, x),
    noise_cov=R,
    prior=jf.Gaussian(MEAN, COV),
    params={"g": 4.0},
)


def by_scipy(moments, g=4.0, ys=YS):
    return reference.gaussian_filter(moments, *pendulum(np, g), R, MEAN, COV, TS, ys)


def assert_same(estimate, expected, tolerance=1e-7):
    for name in ("mean", "cov", "log_likelihood"):
        assert_allclose(getattr(estimate, name), getattr(expected, name), atol=tolerance)


class Assembled(jf.AbstractStepFilter):
    """A filter's own prediction and linearisation, and the public Kalman update."""

    inner: jf.AbstractGaussianFilter = eqx.field(default_factory=lambda: jf.UKF(integrator=FIXED))

    def init(self, model, key):
        return model.initial()

    def predict(self, model, belief, t0, t1, u):
        return self.inner.predict(model, belief, t0, t1, u)

    def update(self, model, belief, t, y, u):
        return jf.kalman_update(belief, y, self.inner.linearise(model, belief, t, u))

    def estimate(self, belief):
        return belief


class PlainEKF(jf.AbstractStepFilter):
    """Written in JAX and diffrax alone."""

    inflation: float = 1.0

    def init(self, model, key):
        return {"m": model.initial().mean, "P": model.initial().cov, "updates": 0}

    def predict(self, model, belief, t0, t1, u):
        def rate(t, moments, model):
            (m, P), args = moments, (u(t), model.params)
            F, G = jax.jacfwd(model.drift, 1)(t, m, *args), model.diffusion(t, m, *args)
            return model.drift(t, m, *args), F @ P + P @ F.T + self.inflation * G @ G.T

        start, size = (belief["m"], belief["P"]), (t1 - t0) / 8
        m, P = diffrax.diffeqsolve(
            diffrax.ODETerm(rate), diffrax.Tsit5(), t0, t1, size, start, model, max_steps=9
        ).ys
        return belief | {"m": m[0], "P": P[0]}

    def update(self, model, belief, t, y, u):
        m, P, seen = belief["m"], belief["P"], ~jnp.isnan(y)
        H = seen[:, None] * jax.jacfwd(model.observe, 1)(t, m, u, model.params)
        noise = model.noise_cov(t, m, u, model.params)
        S = H @ P @ H.T + jnp.where(jnp.outer(seen, seen), noise, jnp.eye(len(y)) / (2 * jnp.pi))
        v = jnp.where(seen, y - model.observe(t, m, u, model.params), 0)
        K = jnp.linalg.solve(S, H @ P).T
        new = {"m": m + K @ v, "P": P - K @ S @ K.T, "updates": belief["updates"] + 1}
        return new, jax.scipy.stats.multivariate_normal.logpdf(v, 0 * v, S)

    def estimate(self, belief):
        return jf.Gaussian(belief["m"], belief["P"])


class Integral(jf.AbstractStepFilter):
    """Its mean is a draw from its key and the midpoint integral of the input, so both show."""

    def init(self, model, key):
        return key, jnp.array([jax.random.normal(key), 0.0])

    def predict(self, model, belief, t0, t1, u):
        return jax.random.split(belief[0])[0], belief[1].at[1].add((t1 - t0) * u((t0 + t1) / 2)[0])

    def update(self, model, belief, t, y, u):
        return belief, u[0] + jax.random.uniform(belief[0]) / 1e3

    def estimate(self, belief):
        return jf.Gaussian(belief[1], jnp.eye(2))


def test_the_public_steps_make_the_filter_that_they_come_from():
    estimate = Assembled().filter(MODEL, DATA)
    assert_same(estimate, by_scipy(reference.unscented(2, kappa=1)))
    rule = reference.unscented(2, kappa=1)
    value, _, variance = rule.moments(lambda x: pendulum(np)[2](0, x), MEAN, COV)
    assert_allclose(estimate.innovation[0], YS[0] - value, atol=1e-14)
    assert_allclose(estimate.innovation_cov[0], variance + R, atol=1e-14)


def test_a_batch_on_all_devices_equals_the_built_in_filter():
    """The public steps are batched again within each device's share of the runs."""
    data = jf.Samples(TS, YS + np.linspace(-0.3, 0.3, 400)[:, None, None])
    ours = jf.EKF(integrator=FIXED)
    assert_allclose(*(f.log_likelihood(MODEL, data) for f in (ours, Assembled(ours))), 1e-12)


def test_a_filter_in_plain_jax_takes_batches_and_a_failed_run_harms_no_other():
    """Its diffeqsolve would raise, for the whole batch, if it were given the failed belief."""

    class Fragile(PlainEKF):
        def update(self, model, belief, t, y, u):
            belief, density = super().update(model, belief, t, y, u)
            return belief | {"m": jnp.where(y[0] > 5, jnp.nan, belief["m"])}, density

    ys = np.stack([YS, YS + 0.2, YS])
    ys[2, 1, 0], ys[1, 2] = 9.0, [0.7, -0.5]
    with pytest.warns(jf.FilterWarning, match="1 of 3 runs failed.*run 2, at t = 0.3"):
        batch = Fragile().filter(MODEL, jf.Samples(TS, ys))
    for run in (0, 1):
        own = jax.tree.map(lambda array, run=run: array[run], batch)
        assert_same(own, by_scipy(reference.at_the_mean, ys=ys[run]))
    assert np.isfinite(batch.mean[2, 0]).all() and np.isnan(batch.mean[2, 1:]).all()


@pytest.mark.parametrize(
    ("method", "moments"),
    [
        pytest.param(PlainEKF(), reference.at_the_mean, marks=pytest.mark.slow),
        (Assembled(jf.EKF(integrator=FIXED)), reference.at_the_mean),
    ],
    ids=["plain", "assembled"],
)
@pytest.mark.slow
def test_gradients_reach_parameters_and_what_the_model_closes_over(method, moments):
    def log_likelihood(g, other):
        closed = MODEL.replace(drift=lambda t, x, u, p: pendulum(jnp, p["g"] * other)[0](t, x))
        return method.log_likelihood(closed.with_params(g=g), DATA)

    expected = reference.central_differences(lambda g: by_scipy(moments, g).log_likelihood, 4.0)
    assert_allclose(jax.grad(log_likelihood, (0, 1))(4.0, 1.0), [expected, 4 * expected], 1e-5)


@pytest.mark.slow
def test_inputs_keys_forecasts_and_steps_on_line(tmp_path):
    inputs = jf.Inputs([0.0, 0.5, 0.5, 2.0], [1.0, 2.0, -1.0, 2.0], hold="linear")
    data = jf.Samples(TS, np.stack([YS, YS]), inputs=inputs)
    ahead = Integral().forecast(MODEL, data, [2.0])
    assert_allclose(ahead.mean[:, 0, 1], 0.5 * 1.5 + 1.5 * 0.5)
    assert_allclose(ahead.log_likelihood, 1.0 + 1.6 - 0.6, atol=3e-3)
    assert ahead.mean[0, 0, 0] != ahead.mean[1, 0, 0]

    state = Integral().start(MODEL, inputs=inputs).update(YS[0]).predict(0.3)
    state.save(tmp_path / "state.npz")
    state = Integral().restore(MODEL, tmp_path / "state.npz").update(YS[1])
    state = state.predict(0.7).update(YS[3]).predict(2.0)
    assert_allclose(state.mean, ahead.mean[0, 0], rtol=1e-14)
    assert_allclose(state.log_likelihood, ahead.log_likelihood[0], rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "method", "message"),
    [
        ("init", lambda self, model, key: None, "must return a belief"),
        ("predict", lambda self, model, b, *_: b.mean, r"Gaussian\(mean=f64\[2\].*returned f64"),
        ("predict", lambda self, model, b, *_: jf.Gaussian(b.mean[0], 1.0), r"mean=f64\[1\]"),
        ("update", lambda self, model, b, *_: b, "must return a pair"),
        ("update", lambda self, model, b, t, y, u: (b, y), "log density of y as one number"),
        ("update", lambda self, model, b, t, y, u: (b.mean @ jnp.ones(3), 0.0), "dot_general"),
        ("estimate", lambda self, b: (b.mean, b.cov), "must return jaxfilter.Gaussian"),
        ("estimate", lambda self, b: jf.Gaussian(b.mean[0], 1.0), "the model's 2 states"),
    ],
)
def test_a_method_that_returns_the_wrong_thing_is_named(name, method, message):
    still = {"predict": lambda self, model, belief, *_: belief}
    wrong = type(Assembled)("Wrong", (Assembled,), still | {name: method})
    with pytest.raises((TypeError, ValueError), match=rf"In Wrong.{name}: .*{message}"):
        wrong().filter(MODEL, DATA)


def test_what_a_step_filter_cannot_do_is_refused():
    with pytest.raises(ValueError, match="Assembled cannot smooth"):
        Assembled().smooth(MODEL, DATA)
    with pytest.raises(ValueError, match="Assembled cannot take a Signal"):
        Assembled().filter(MODEL, jf.Signal([0.0, 1.0], YS[:2]))
    with jax.enable_x64(False), pytest.raises(jf.FilterError, match="far from zero"):
        model = MODEL.replace(prior=jf.Gaussian(MEAN, COV), noise_cov=R, default_inputs=[1.0])
        model = model.replace(diffusion=[[0.0], [0.3]])
        Integral().log_likelihood(model, jf.Samples(1.7e9 + TS, YS))


def test_the_kalman_update_with_gaps_angles_and_no_noise():
    belief, H = jf.Gaussian(MEAN, COV), np.array([[1.0, 2.0], [0.5, -1.0]])
    sensor = jf.LinearisedSensor([3.0, 0.2], H, R, angles=[0])
    for y in ([-3.1, 0.5], [-3.1, np.nan], [np.nan, np.nan]):
        unwrapped = np.add(y, [2 * np.pi, 0])
        expected = reference.condition(MEAN, COV, unwrapped, [3, 0.2], COV @ H.T, H @ COV @ H.T + R)
        new, density = jf.kalman_update(belief, y, sensor)
        for ours, theirs in zip((new.mean, new.cov, density), expected, strict=True):
            assert_allclose(ours, theirs, atol=1e-14)
    assert_allclose(sensor.innovation(jnp.array([-3.1, np.nan])), [2 * np.pi - 6.1, 0])
    assert_allclose(sensor.innovation_cov(belief), H @ COV @ H.T + R)
    with pytest.raises(jf.FilterError, match="without noise contradicts"):
        jf.kalman_update(jf.Gaussian(MEAN, 0 * COV), [0, 0], sensor.replace(noise_cov=0 * R))


def test_a_prediction_and_an_update_on_their_own():
    model = jf.Model(
        drift=lambda t, x, u, p: u - x,
        diffusion=1.0,
        observe=lambda t, x, u, p: x + u,
        noise_cov=0.5,
        prior=jf.Gaussian(0.0, 1.0),
    )
    ahead = jf.EKF().predict(model, jf.Gaussian(1.0, 2.0), 0.0, 1.0, u=jnp.exp)
    assert_allclose([ahead.mean[0], ahead.cov[0, 0]], [np.cosh(1), 0.5 + 1.5 / np.e**2], 1e-6)
    after, density = jf.EKF().update(model, jf.Gaussian(1.0, 2.0), 0.0, 4.0, u=[2.0])
    assert_allclose([after.mean[0], after.cov[0, 0]], [1.8, 0.4])
    assert_allclose(density, stats.norm(3, np.sqrt(2.5)).logpdf(4))
    with pytest.raises(ValueError, match="t1 must not be before t0"):
        jf.EKF().predict(model, ahead, 1.0, 0.0, [0.0])
    with pytest.raises(ValueError, match="must have 1 states"):
        jf.EKF().predict(model, MODEL.prior, 0.0, 1.0, [0.0])


@pytest.mark.slow
def test_a_step_filter_is_fitted_and_studied_like_ours():
    ts, key, ours = np.linspace(0, 4, 41), jax.random.key(0), jf.EKF(integrator=FIXED)
    data, start = jf.simulate(MODEL, ts, key=key).data, MODEL.with_params(g=3.0)
    fits = [jf.fit(start, data, {"g": jf.Positive()}, filter=f) for f in (ours, PlainEKF())]
    assert_allclose(fits[1].params["g"], fits[0].params["g"], rtol=1e-5)
    assert_allclose(fits[1].std_errors["g"], fits[0].std_errors["g"], rtol=1e-3)
    filters = {"ours": ours, "assembled": Assembled(ours)}
    study = jf.monte_carlo(MODEL, filters, ts, key=key, runs=400)
    assert_allclose(study["assembled"].rmse, study["ours"].rmse, rtol=1e-12)


@pytest.mark.slow
def test_each_run_of_a_study_keeps_its_key_whatever_the_blocks():
    model, options = MODEL.replace(default_inputs=[0.0]), {"key": jax.random.key(0), "runs": 12}
    whole, split = (
        jf.monte_carlo(model, {"mine": Integral()}, TS, block_size=size, **options)["mine"]
        for size in (12, 4)
    )
    assert_allclose(split.rmse, whole.rmse, rtol=1e-12)


def simplex(n):
    """n + 1 points, whose third moments are not zero."""
    weights = np.full(n + 1, 1 / (n + 1))
    return np.sqrt(n + 1) * linalg.helmert(n + 1).T, weights, weights


def rotated_cubature(n):
    """Symmetric through the mean, but not along each axis."""
    axes = np.sqrt(n) * stats.ortho_group.rvs(n, random_state=1)
    return np.vstack([axes, -axes]), *[np.full(2 * n, 0.5 / n)] * 2


def lopsided(n):
    """Only the weights for covariances give I, and they do not give a mean of zero."""
    rng = np.random.default_rng(0)
    points, (weights, others) = rng.normal(size=(6, n)), rng.dirichlet(np.full(6, 9), 2)
    points -= weights @ points
    return points @ np.linalg.inv(np.linalg.cholesky(points.T * others @ points)).T, weights, others


@pytest.mark.parametrize("points", [simplex, rotated_cubature, lopsided])
def test_any_rule_gives_what_its_points_give(points):
    """Each entry is one that a symmetric rule could take in closed form, or on fewer points."""

    def system(xp):
        return (
            lambda t, x: xp.array([x[1] - 0.5 * x[0] ** 2, -x[0] - 0.2 * x[1]]),
            lambda t, x: xp.array([[0.1 * x[0]], [0.3 + 0.2 * x[1]]]),
            lambda t, x: xp.array([xp.sin(x[0]) + x[1], x[1]]),
        )

    f, g, h = (lambda t, x, u, p, i=i: system(jnp)[i](t, x) for i in range(3))
    model = MODEL.replace(drift=f, diffusion=g, observe=h)
    moments = reference.on_points(*points(2))
    expected = reference.gaussian_filter(moments, *system(np), R, MEAN, COV, TS, YS)
    assert_same(jf.SigmaPointFilter(points, integrator=FIXED).filter(model, DATA), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, w, c: (x, w), "three arrays"),
        (lambda x, w, c: (x.T, w, c), r"shapes \(k, 2\)"),
        (lambda x, w, c: (x, 2 * w, c), "sum to 1"),
        (lambda x, w, c: (x + 0.1, w, c), "mean must be 0"),
        (lambda x, w, c: (jnp.asarray(x) * 1.01, w, c), "must be I"),
        (lambda x, w, c: (x * np.nan, w, c), "finite"),
    ],
)
def test_points_that_are_no_rule_are_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jf.SigmaPointFilter(lambda n: change(*simplex(n))).filter(MODEL, DATA)
