"""jit, vmap, derivatives of every kind, devices and export."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jax.sharding import Mesh, PartitionSpec
from nonlinear_system import (
    CASES,
    PENDULUM_TS,
    PENDULUM_YS,
    POINT,
    UKF_ON_PENDULUM,
    each_case,
    saturating,
)

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

TS, YS = np.array([0.0, 0.4, 1.0, 1.1]), np.array([0.3, -0.2, 0.5, 0.6])
UKF = CASES["UKF"]
# For tests of what surrounds the filter: fixed steps of a short method compile soonest.
FIXED = UKF._replace(method=jf.UKF(integrator=jf.Integrator(diffrax.Heun(), substeps=500)))
MODEL = UKF.model()
RECORDS = np.stack([YS, -YS, YS[::-1]])


def likelihood(v, ys=YS, case=FIXED, ts=TS):
    return case.method.log_likelihood(case.model().with_params(v=v), jf.Samples(ts, ys))


def by_scipy(v, ys=YS, case=UKF, ts=TS):
    return case.expected(ts, ys, v).log_likelihood


def gradient_by_scipy(v=POINT, ys=YS):
    return reference.central_differences(lambda v: by_scipy(v, ys), v)


def batch_of(runs):
    """Runs that repeat a few records in a random order, and which record each one is."""
    choices = np.random.default_rng(0).integers(len(RECORDS), size=runs)
    return RECORDS[choices], choices


@each_case(quick=["UKF with fixed steps"], cases=CASES | {"UKF with fixed steps": FIXED})
def test_hessian(case):
    hessian = jax.jit(jax.hessian(functools.partial(likelihood, case=case)))(POINT)
    expected = reference.second_differences(functools.partial(by_scipy, case=case), POINT)
    np.testing.assert_allclose(hessian, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("ours", "differences", "tolerance"),
    [
        (jax.grad, reference.central_differences, 2e-6),
        pytest.param(jax.hessian, reference.second_differences, 1e-4, marks=pytest.mark.slow),
    ],
    ids=["gradient", "Hessian"],
)
@pytest.mark.slow
def test_derivatives_through_the_points_of_several_states(ours, differences, tolerance):
    given = {"case": UKF_ON_PENDULUM, "ts": PENDULUM_TS, "ys": PENDULUM_YS}
    derivative = jax.jit(ours(functools.partial(likelihood, **given)))(POINT)
    expected = differences(functools.partial(by_scipy, **given), POINT)
    np.testing.assert_allclose(derivative, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    "transform",
    [jax.jacfwd, pytest.param(lambda f: jax.grad(jax.checkpoint(f)), marks=pytest.mark.slow)],
    ids=["forward", "checkpointed"],
)
def test_first_derivatives(transform):
    gradient = transform(functools.partial(likelihood, case=UKF))(POINT)
    np.testing.assert_allclose(gradient, gradient_by_scipy(), rtol=3e-6)


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        (jax.jacrev, jax.jacrev),
        (jax.jacrev, jax.jacfwd),
        pytest.param(jax.jacfwd, jax.jacfwd, marks=pytest.mark.slow),
    ],
    ids=["rev-rev", "rev-fwd", "fwd-fwd"],
)
@pytest.mark.parametrize(
    "integrator",
    [FIXED.method.integrator, pytest.param(jf.Integrator(), marks=pytest.mark.slow)],
    ids=["fixed steps", "error control"],
)
@pytest.mark.slow
def test_second_derivatives_in_the_other_orders(integrator, outer, inner):
    """Of the square, so that the weight which is pulled back has a derivative too."""
    case = CASES["EKF"]._replace(method=jf.EKF(integrator=integrator))
    hessian = jax.jit(outer(inner(lambda v: likelihood(v, case=case) ** 2)))(POINT)
    expected = reference.second_differences(lambda v: by_scipy(v, case=case) ** 2, POINT)
    np.testing.assert_allclose(hessian, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "gradients",
    [
        jax.vmap(jax.grad(likelihood)),
        pytest.param(jax.grad(lambda vs: jax.vmap(likelihood)(vs).sum()), marks=pytest.mark.slow),
    ],
    ids=["inside", "outside"],
)
def test_gradients_with_vmap(gradients):
    points = np.stack([POINT, 1.5 * POINT])
    expected = [gradient_by_scipy(v) for v in points]
    np.testing.assert_allclose(jax.jit(gradients)(points), expected, rtol=1e-5)


def test_vmap_over_parameters_data_and_batches_across_devices():
    points = POINT * np.random.default_rng(0).uniform(0.5, 2, (3, 3))
    batch, choices = batch_of(301)
    expected = np.array([[by_scipy(v, ys) for ys in RECORDS] for v in points])[:, choices]
    nested = jax.vmap(jax.vmap(likelihood, (None, 0)), (0, None))(points, batch)
    np.testing.assert_allclose(nested, expected, rtol=1e-5)
    batched = jax.vmap(likelihood, (0, None))(points, batch[..., None])
    np.testing.assert_allclose(batched, expected, rtol=1e-5)


def test_gradients_of_a_batch_across_devices_in_the_parameters_and_the_data():
    batch, choices = batch_of(701)
    total = jax.jit(jax.grad(lambda v, ys: likelihood(v, ys[..., None], UKF).sum(), (0, 1)))
    in_parameters, in_data = total(POINT, batch)
    expected = np.array([gradient_by_scipy(ys=ys) for ys in RECORDS])
    np.testing.assert_allclose(in_parameters, expected[choices].sum(axis=0), rtol=3e-6)
    expected = [reference.central_differences(lambda y: by_scipy(POINT, y), ys) for ys in RECORDS]
    np.testing.assert_allclose(in_data, np.array(expected)[choices], rtol=3e-6)


@pytest.mark.slow
def test_arrays_that_the_user_has_placed():
    batch, choices = batch_of(700)
    batch, expected = batch[..., None], np.array([by_scipy(POINT, ys) for ys in RECORDS])[choices]
    on_one = jax.device_put(batch, jax.devices()[1])
    np.testing.assert_allclose(likelihood(POINT, on_one), expected, rtol=1e-6)
    with jax.default_device(jax.devices()[1]):
        np.testing.assert_allclose(jax.jit(likelihood)(POINT, on_one), expected, rtol=1e-6)

    def own(check_vma):
        runs, mesh = PartitionSpec("own"), Mesh(jax.devices(), "own")
        specs = {"in_specs": runs, "out_specs": runs, "mesh": mesh, "check_vma": check_vma}
        return jax.jit(jax.shard_map(lambda ys: likelihood(POINT, ys), **specs))(batch)

    np.testing.assert_allclose(own(False), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="check_vma=False"):
        own(True)


def test_vmap_over_models_and_times():
    models = jax.tree.map(lambda *parts: jnp.stack(parts), MODEL, MODEL.with_params(v=2 * POINT))
    estimates = jax.vmap(lambda model, ts: FIXED.method.filter(model, jf.Samples(ts, YS)))(
        models, np.stack([TS, 2 * TS + 5])
    )
    expected = [by_scipy(POINT), by_scipy(2 * POINT, ts=2 * TS)]
    np.testing.assert_allclose(estimates.log_likelihood, expected, rtol=1e-6)


def test_functions_that_close_over_traced_values():
    def built(v):
        f, g, h, R, mean, cov = saturating(jnp, v)
        model = jf.Model(
            drift=lambda t, x, u, p: f(t, x),
            diffusion=lambda t, x, u, p: g(t, x),
            observe=lambda t, x, u, p: h(t, x),
            noise_cov=R,
            prior=jf.Gaussian(mean, cov),
        )
        return FIXED.method.log_likelihood(model, jf.Samples(TS, YS))

    np.testing.assert_allclose(jax.jit(jax.grad(built))(POINT), gradient_by_scipy(), rtol=1e-5)


def test_new_values_compile_nothing(compilations):
    def calls(scale):
        data = jf.Samples(TS * scale, YS * scale)
        estimate = FIXED.method.filter(MODEL.with_params(v=scale * POINT), data)
        return estimate.log_likelihood, jax.grad(likelihood)(scale * POINT)

    first = calls(1.0)
    compilations.clear()
    assert float(calls(2)[0]) != float(first[0])
    assert not compilations


def test_a_failed_run_that_is_masked_leaves_the_gradient_finite():
    model = MODEL.replace(drift=lambda t, x, u, p: -p["v"][0] * jnp.sqrt(x + 9) * x)
    ys = np.stack([YS, YS - 500])[..., None]

    def total(v, ys):
        each = jf.EKF().log_likelihood(model.with_params(v=v), jf.Samples(TS, ys), throw=False)
        return jnp.where(jnp.isnan(each), 0, each).sum()

    gradient = jax.jit(jax.grad(total))
    np.testing.assert_allclose(2 * gradient(POINT, ys), gradient(POINT, ys[[0, 0]]), rtol=1e-12)


@pytest.mark.slow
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
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["filter", "gradient"])
def test_lowers_for_cuda_with_no_call_to_the_host(transform):
    def total(v, ys):
        model = UKF_ON_PENDULUM.model().with_params(v=v)
        return jf.UKF().filter(model, jf.Samples(TS, ys)).log_likelihood.sum()

    export = jax.export.export(jax.jit(transform(total)), platforms=["cuda"])
    text = export(POINT, np.zeros((256, len(TS), 2))).mlir_module()
    assert "stablehlo.while" in text
    assert not any(
        word in text for word in ("callback", "lapack", "cusolver", "outfeed", "stablehlo.send")
    )
