"""jit, vmap, derivatives of every kind, devices and export."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jax.sharding import Mesh, PartitionSpec
from linear_system import GAUSSIAN, each

import jaxfilter as jf

TS, YS = np.array([0.0, 0.4, 1.5, 1.6, 3.0]), np.array([0.3, -0.2, 0.5, 0.6, -0.4])
DATA = jf.Samples(TS, YS)
POINT = np.array([0.7, 0.5, 0.3])
MODEL = jf.Model(
    drift=lambda t, x, u, p: -p["v"][0] * x,
    diffusion=lambda t, x, u, p: p["v"][1] * jnp.eye(1),
    observe=lambda t, x, u, p: x,
    noise_cov=lambda t, x, u, p: p["v"][2] ** 2 * jnp.eye(1),
    prior=lambda p: jf.Gaussian(0.0, p["v"][1] ** 2 / (2 * p["v"][0])),
    params={"v": POINT},
)


@jax.jit
def closed_form(v, ys=YS):
    """A stationary Ornstein-Uhlenbeck process is one Gaussian vector."""
    cov = v[1] ** 2 / (2 * v[0]) * jnp.exp(-v[0] * np.abs(TS[:, None] - TS))
    return jax.scipy.stats.multivariate_normal.logpdf(ys, np.zeros(5), cov + v[2] ** 2 * np.eye(5))


def likelihood(v, ys=YS, method=GAUSSIAN["EKF"]):
    return method.log_likelihood(MODEL.with_params(v=v), jf.Samples(TS, ys))


@each(GAUSSIAN)
def test_hessian(method):
    found = jax.jit(jax.hessian(lambda v: likelihood(v, method=method)))(POINT)
    np.testing.assert_allclose(
        found, jax.jit(jax.hessian(closed_form))(POINT), rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize(
    "transform",
    [
        jax.grad,
        jax.jacfwd,
        lambda f: jax.jacrev(jax.grad(f)),
        lambda f: jax.jacfwd(jax.jacfwd(f)),
        lambda f: jax.jacrev(jax.jacfwd(f)),
        lambda f: lambda v: jax.vmap(jax.grad(f))(jnp.stack([v, 2 * v])),
        lambda f: jax.grad(lambda v: jax.vmap(f)(jnp.stack([v, 2 * v])).sum()),
        lambda f: jax.grad(jax.checkpoint(f)),
        lambda f: lambda v: jax.grad(f, argnums=1)(v, YS),
    ],
    ids="rev fwd rev-rev fwd-fwd rev-fwd vmap-rev rev-vmap remat data".split(),
)
def test_derivatives(transform):
    expected = jax.jit(transform(closed_form))(POINT)
    np.testing.assert_allclose(transform(likelihood)(POINT), expected, rtol=1e-4, atol=1e-5)


def test_vmap_over_parameters_data_and_batches_across_devices():
    rng = np.random.default_rng(0)
    points, batch = POINT * rng.uniform(0.5, 2, (3, 3)), rng.normal(size=(301, 5))
    expected = jax.vmap(jax.vmap(closed_form, (None, 0)), (0, None))(points, batch)
    nested = jax.vmap(jax.vmap(likelihood, (None, 0)), (0, None))(points, batch)
    np.testing.assert_allclose(nested, expected, rtol=1e-5)
    batched = jax.vmap(likelihood, (0, None))(points, batch[..., None])
    np.testing.assert_allclose(batched, expected, rtol=1e-5)


def test_gradient_of_a_batch_across_devices():
    batch = np.random.default_rng(0).normal(size=(701, 5))
    expected = jax.grad(lambda v: jax.vmap(closed_form, (None, 0))(v, batch).sum())(POINT)
    found = jax.grad(lambda v: likelihood(v, batch[..., None]).sum())(POINT)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_arrays_that_the_user_has_placed():
    batch = np.random.default_rng(0).normal(size=(700, 5, 1))
    expected = jax.vmap(closed_form, (None, 0))(POINT, batch[..., 0])
    on_one = jax.device_put(batch, jax.devices()[1])
    np.testing.assert_allclose(likelihood(POINT, on_one), expected, rtol=1e-5)
    with jax.default_device(jax.devices()[1]):
        np.testing.assert_allclose(jax.jit(likelihood)(POINT, on_one), expected, rtol=1e-5)

    def own(check_vma):
        runs, mesh = PartitionSpec("own"), Mesh(jax.devices(), "own")
        specs = {"in_specs": runs, "out_specs": runs, "mesh": mesh, "check_vma": check_vma}
        return jax.jit(jax.shard_map(lambda ys: likelihood(POINT, ys), **specs))(batch)

    np.testing.assert_allclose(own(False), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="check_vma=False"):
        own(True)


def test_vmap_over_models_and_times():
    models = jax.tree.map(lambda *parts: jnp.stack(parts), MODEL, MODEL.with_params(v=2 * POINT))
    found = jax.vmap(lambda model, ts: jf.EKF().filter(model, jf.Samples(ts, YS)))(
        models, np.stack([TS, TS + 5])
    )
    expected = [closed_form(POINT), closed_form(2 * POINT)]
    np.testing.assert_allclose(found.log_likelihood, expected, rtol=1e-6)


def test_functions_that_close_over_traced_values():
    def built(v):
        model = jf.Model(
            drift=lambda t, x, u, p: -v[0] * x,
            diffusion=v[1],
            observe=lambda t, x, u, p: x,
            noise_cov=v[2] ** 2,
            prior=jf.Gaussian(0.0, v[1] ** 2 / (2 * v[0])),
        )
        return jf.EKF().log_likelihood(model, DATA)

    np.testing.assert_allclose(jax.grad(built)(POINT), jax.grad(closed_form)(POINT), rtol=1e-5)


def test_new_values_compile_nothing(compilations):
    def calls(scale):
        model, data = MODEL.with_params(v=scale * POINT), jf.Samples(TS * scale, YS * scale)
        return jf.EKF().filter(model, data).log_likelihood, jax.grad(likelihood)(scale * POINT)

    first = calls(1.0)
    compilations.clear()
    assert float(calls(2)[0]) != float(first[0])
    assert not compilations


def test_a_failed_run_that_is_masked_leaves_the_gradient_finite():
    model = MODEL.replace(drift=lambda t, x, u, p: -p["v"][0] * jnp.sqrt(x + 9) * x)
    ys = np.stack([YS, YS - 500])[..., None]

    def total(v, ys):
        found = jf.EKF().log_likelihood(model.with_params(v=v), jf.Samples(TS, ys), throw=False)
        return jnp.where(jnp.isnan(found), 0, found).sum()

    gradient = jax.jit(jax.grad(total))
    np.testing.assert_allclose(2 * gradient(POINT, ys), gradient(POINT, ys[[0, 0]]))


def test_reactor_gradient_against_differences_of_a_scipy_filter():
    names = "K11 K12 K13 K21 K22 K31 KL1 KL2 Kd Kt1 Kt2 Kt3".split()
    rng = np.random.default_rng(3)
    ts, ys, K = 0.1 * np.arange(5), rng.normal(0.45, 0.05, (5, 10)), rng.uniform(0.5, 2, 12)

    def scipy_filter(K):
        K11, K12, K13, K21, K22, K31, KL1, KL2, Kd, Kt1, Kt2, Kt3 = K

        def drift(t, x):
            m1, m2, m3, c, P, Q, R, l1, l2, l3 = x
            start = (KL1 * m1 + KL2 * m2) * c
            return np.array(
                [
                    1 - (1 + KL1 * c + K11 * P + K21 * Q + K31 * R) * m1,
                    1 - (1 + KL2 * c + K12 * P + K22 * Q) * m2,
                    1 - (1 + K13 * P) * m3,
                    1 - (1 + Kd + KL1 * m1 + KL2 * m2) * c,
                    -(1 + Kt1 + K12 * m2 + K13 * m3) * P + (KL1 * c + K21 * Q + K31 * R) * m1,
                    -(1 + Kt2 + K21 * m1) * Q + (KL2 * c + K12 * P) * m2,
                    -(1 + Kt3 + K31 * m1) * R + K13 * m3 * P,
                    -l1 + start + (K11 * P + K21 * Q + K31 * R) * m1,
                    -l2 + start + (K12 * P + K22 * Q) * m2,
                    -l3 + start + K13 * m3 * P,
                ]
            )

        parts = (drift, lambda t, x: 0.02 * np.eye(10), lambda t, x: x, 0.05**2 * np.eye(10))
        prior = (np.full(10, 0.5), 0.01 * np.eye(10))
        return reference.gaussian_filter(reference.at_the_mean, *parts, *prior, ts, ys)

    def ours(K):
        model = jf.systems.terpolymer().with_params(**dict(zip(names, K, strict=True)))
        return jf.EKF().log_likelihood(model, jf.Samples(ts, ys))

    value, gradient = jax.jit(jax.value_and_grad(ours))(K)
    np.testing.assert_allclose(value, scipy_filter(K).log_likelihood, rtol=1e-6)
    expected = reference.central_differences(lambda K: scipy_filter(K).log_likelihood, K, 1e-4)
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["filter", "gradient"])
def test_lowers_for_cuda_with_no_call_to_the_host(transform):
    def total(rho, ys):
        model = jf.systems.lorenz().with_params(rho=rho)
        return jf.UKF().filter(model, jf.Samples(TS, ys)).log_likelihood.sum()

    export = jax.export.export(jax.jit(transform(total)), platforms=["cuda"])
    text = export(28.0, np.zeros((256, 5, 1))).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "lapack", "outfeed", "stablehlo.send"))
