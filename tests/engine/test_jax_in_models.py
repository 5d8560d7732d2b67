"""Effects, casts, libraries and unusual parameters work in a model as they do in plain JAX."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
import scipy.linalg
from jax import lax

import jaxfilter as jf
from jaxfilter.spec.jaxprs import with_nested
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.derivatives import jacobian
from jaxfilter.symbolic.equations import read_model
from jaxfilter.symbolic.evaluate import Evaluator

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
KEY, STEPS = jax.random.key(0), jf.Integrator(diffrax.Euler(), substeps=4)
LATER = jf.Samples([1.0], [np.nan], t0=0.0)
BATCH = jf.Samples([0.5, 1.0], np.array([[0.9, 0.5], [0.6, 0.4], [0.7, 0.7]])[..., None], t0=0.0)
M = np.array([[2.0, 0.5], [0.5, 3.0]])


def build(drift, mean=(1.0,), variance=0.0, **params):
    return jf.Model(
        drift=lambda t, x, u, p: drift(x, **p),
        observe=lambda t, x, u, p: x[:1],
        noise_cov=0.01,
        prior=jf.Gaussian(mean, variance * np.eye(len(mean))),
        params=params,
    )


def evaluated(model, points):
    """The drift and its Jacobian at points that lie along the last axes."""
    equations, values = read_model(model, 0)
    axes = np.ndim(points) - 1
    symbols = {
        k: v.reshape(v.shape + (1,) * axes) for k, v in (values | {"t": np.zeros(())}).items()
    }
    evaluate = Evaluator(symbols | {"x": jnp.asarray(points)}, axes)
    return evaluate(equations.drift), evaluate(jacobian(equations.drift, equations.n))


def name_of(method):
    return type(method).__name__


@pytest.mark.parametrize(
    "method",
    [
        jf.KalmanFilter(),
        slow(jf.EKF()),
        slow(jf.UKF()),
        slow(jf.PolynomialFilter()),
        slow(jf.ParticleFilter(8, key=KEY)),
    ],
    ids=name_of,
)
def test_effects_run_at_the_states_passed(method, capsys):
    seen = []

    def drift(x):
        jax.debug.callback(lambda x: seen.append(x.item()), x)
        jax.debug.print("with no arguments", ordered=True)
        return -x

    mean = method.filter(build(drift), LATER).mean
    jax.effects_barrier()
    assert mean.item() == pytest.approx(np.exp(-1), 1e-3)
    assert max(seen) == pytest.approx(1) and min(abs(np.array(seen) - np.exp(-1))) < 0.1
    assert "with no arguments" in capsys.readouterr().out


def test_an_effect_runs_once_for_each_point_and_only_in_the_branch_taken():
    seen, large = [], []

    def drift(x):
        jax.jit(lambda x: jax.debug.callback(lambda x: seen.append(x.item()), x))(x)
        report = functools.partial(jax.debug.callback, lambda x: large.append(x.item()))
        lax.cond(x[0] > 4, report, lambda x: None, x)
        return jnp.zeros(1)

    jax.jit(lambda x: evaluated(build(drift), x))(np.arange(1.0, 7).reshape(1, 2, 3))
    jax.effects_barrier()
    assert sorted(seen) == [1, 2, 3, 4, 5, 6] and sorted(large) == [5, 6]


@pytest.mark.slow
def test_effects_in_a_batch_under_grad():
    seen = []

    def drift(x, k):
        jax.debug.callback(lambda k: seen.append(k.item()), k, ordered=True)
        return -k * x

    def gradient(model):
        method = jf.EKF(integrator=STEPS)
        return jax.grad(lambda k: method.log_likelihood(model.with_params(k=k), BATCH).sum())(0.7)

    plain = build(lambda x, k: -k * x, variance=0.1, k=1.0)
    assert gradient(build(drift, variance=0.1, k=1.0)) == pytest.approx(gradient(plain))
    assert set(seen) == {0.7}


@pytest.mark.slow
def test_an_effect_in_a_constant_noise_changes_no_simulation():
    seen = []

    def diffusion(t, x, u, p):
        jax.debug.callback(lambda x: seen.append(x.item()), x)
        return 0.1

    plain = build(jnp.negative).replace(diffusion=0.1)
    paths = [
        jf.simulate(m, [0.0, 1.0], key=KEY) for m in (plain, plain.replace(diffusion=diffusion))
    ]
    np.testing.assert_allclose(paths[0].states, paths[1].states)
    assert seen[0] == 1


def test_an_ordered_effect_in_a_branch_is_refused():
    def drift(x):
        lax.cond(x[0] > 0, lambda: jax.debug.print("positive", ordered=True), lambda: None)
        return x

    with pytest.raises(TypeError, match="inside `cond`"):
        read_model(build(drift), 0)


def test_callbacks_run_with_the_program_even_on_constants():
    table = {"gain": 2.0}

    def drift(x):
        gain = jax.pure_callback(lambda: np.full(1, table["gain"]), x)
        return gain * x + jax.pure_callback(np.sin, x, lax.stop_gradient(x))

    run, points = jax.jit(functools.partial(evaluated, build(drift))), np.array([[1.0, 2.0]])
    for table["gain"] in (2.0, 3.0):
        value, derivative = run(points)
        np.testing.assert_allclose(value, table["gain"] * points + np.sin(points))
        np.testing.assert_allclose(derivative, table["gain"])


def rounded(x):
    return (x + 1e-4).astype(jnp.float16) - 1


@pytest.mark.parametrize(
    "method", [jf.EKF(), slow(jf.UKF()), slow(jf.EnsembleFilter(8, key=KEY))], ids=name_of
)
def test_a_cast_rounds(method):
    assert method.filter(build(rounded), LATER).mean.item() == 1


def test_a_cast_is_not_linear():
    with pytest.raises(ValueError, match=r"astype\(float16\)"):
        jf.KalmanFilter().filter(build(rounded), LATER)


def test_single_precision_is_still_linear():
    estimate = jf.KalmanFilter().filter(build(lambda x: -x.astype(jnp.float32)), LATER)
    np.testing.assert_allclose(estimate.mean.item(), np.exp(-1), rtol=1e-7)


def test_a_parameter_that_the_reader_does_not_know_keeps_the_call():
    def calls_jax(drift):
        return "call" in [node.op for node in graph.walk(read_model(build(drift), 0)[0].drift)]

    assert not calls_jax(lambda x: lax.exp(x) * jnp.dot(x, x, precision="highest"))
    assert calls_jax(lambda x: lax.exp(x, accuracy=lax.Tolerance(rtol=1e-3)))
    assert calls_jax(lambda x: jnp.dot(x, x, precision=lax.DotAlgorithmPreset.F32_F32_F32))


def test_a_call_with_several_results_runs_once():
    def drift(x):
        values, vectors = jnp.linalg.eigh(jnp.outer(x, x))
        return vectors @ values

    model = build(drift, mean=(1.0, 2.0))
    jaxpr = jax.make_jaxpr(lambda x: evaluated(model, x))(np.ones((2, 1)))
    # Once for the value, and once within the Jacobian.
    assert [e.primitive.name for e in with_nested(jaxpr.eqns)].count("eigh") == 2


def test_a_custom_vjp_gives_the_jacobian():
    mixed = jax.custom_vjp(lambda x: M @ x)
    mixed.defvjp(lambda x: (mixed(x), None), lambda _, weight: (jnp.triu(M).T @ weight,))
    points = np.array([[1.0, 2.0], [3.0, 4.0]])
    derivative = jax.jit(evaluated)(build(lambda x: mixed(x**2), mean=(1.0, 2.0)), points)[1]
    np.testing.assert_allclose(derivative, np.triu(M)[..., None] * 2 * points[None])


def by_root(x, k):
    solver = optimistix.Newton(1e-12, 1e-12)
    return -optimistix.root_find(lambda y, x: jnp.sinh(y) - k * x, solver, x, x).value


def by_solve(x, k):
    return -lineax.linear_solve(lineax.MatrixLinearOperator(jnp.diag(1 + x**2)), k * x).value


LIBRARIES = {
    "root_find": (by_root, lambda x, k: -jnp.arcsinh(k * x)),
    "error_if": (
        lambda x, k: -k * jnp.tanh(eqx.error_if(x, x > 50, "too large")),
        lambda x, k: -k * jnp.tanh(x),
    ),
    "linear_solve": (by_solve, lambda x, k: -k * x / (1 + x**2)),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_libraries_at_points_of_many_runs(library):
    points = np.linspace(0.1, 1, 6).reshape(1, 2, 3)
    theirs, plain = (jax.jit(evaluated)(build(f, k=0.7), points) for f in LIBRARIES[library])
    for got, expected in zip(theirs, plain, strict=True):
        np.testing.assert_allclose(got, expected, 1e-9)


@pytest.mark.slow
def test_libraries_in_a_batch_under_grad():
    method = jf.UKF(integrator=STEPS)

    def value_and_gradient(side):
        model = build(
            lambda x, k: sum(f[side](x, k) for f in LIBRARIES.values()), variance=0.01, k=1
        )
        total = lambda k: method.log_likelihood(model.with_params(k=k), BATCH).sum()  # noqa: E731
        return jax.jit(jax.value_and_grad(total))(0.3)

    np.testing.assert_allclose(value_and_gradient(0), value_and_gradient(1), 1e-6)


def test_error_if_raises_when_it_should():
    model = build(LIBRARIES["error_if"][0], k=0.7)
    with pytest.raises(eqx.EquinoxRuntimeError, match="too large"):
        eqx.filter_jit(evaluated)(model, np.array([[1.0, 60.0]]))


SOLVES = {
    "solve": jnp.linalg.solve,
    "cholesky": lambda a, b: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(a), b),
    "lu": lambda a, b: jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(a), b),
    "lstsq": lambda a, b: jnp.linalg.lstsq(a, b)[0],
    "inverse": lambda a, b: jnp.linalg.inv(a) @ b,
    "cg": lambda a, b: jax.scipy.sparse.linalg.cg(a, b)[0],
    "lineax": lambda a, b: lineax.linear_solve(lineax.MatrixLinearOperator(a), b).value,
}


@pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
def test_a_solve_is_linear_unless_its_matrix_depends_on_the_state(solve):
    def degree(drift):
        return graph.max_degree(read_model(build(drift, (1.0, 2.0), m=M), 0)[0].drift)

    assert degree(lambda x, m: solve(m, -x)) == 1
    assert degree(lambda x, m: solve(m + jnp.diag(x), -x)) == np.inf


@pytest.mark.parametrize(
    "method",
    [
        jf.KalmanFilter(),
        slow(jf.UKF()),
        slow(jf.SLE()),
        slow(jf.CarlemanFilter(order=2)),
    ],
    ids=name_of,
)
def test_a_mass_matrix(method):
    model = build(lambda x: jnp.linalg.solve(M, 1 - x), (3.0, 2.0), 0.1)
    estimate, transition = method.filter(model, LATER), scipy.linalg.expm(-np.linalg.inv(M))
    np.testing.assert_allclose(estimate.mean[0], 1 + transition @ [2, 1], 1e-5)
    np.testing.assert_allclose(estimate.cov[0], 0.1 * transition @ transition.T, 1e-5)


@pytest.mark.parametrize(
    "method", [jf.EKF(), slow(jf.UKF()), slow(jf.ParticleFilter(8, key=KEY))], ids=name_of
)
def test_random_keys_and_float32_modules(method):
    weights = np.linspace(0, 0.01, 200, dtype=np.float32)
    layer = eqx.nn.Linear(200, 1, use_bias=False, dtype=jnp.float32, key=KEY)
    layer = eqx.tree_at(lambda layer: layer.weight, layer, jnp.asarray(weights[None]))

    def rate(layer, key, more):
        draws = [jax.random.uniform(k) for k in (key, *more["keys"], more["raw"])]
        return layer(jnp.ones(200)) + sum(draws)

    class Drift(eqx.Module):
        own: eqx.nn.Linear

        def __call__(self, t, x, u, p):
            return (rate(**p) + self.own.weight[0, -1]) * jnp.ones(1)

    more = {"keys": jax.random.split(KEY), "raw": jax.random.PRNGKey(1)}
    model = build(None, layer=layer, key=KEY, more=more).replace(drift=Drift(layer))
    for key in (KEY, jax.random.key(5)):
        mean = method.filter(model.with_params(key=key), LATER).mean
        assert mean.item() == pytest.approx(1 + rate(layer, key, more).item() + weights[-1], 1e-9)
