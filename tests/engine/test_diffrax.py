"""Users' own solvers, step-size controllers and adjoints, held to diffrax itself."""

from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import jaxfilter as jf
from jaxfilter.solvers import inspection
from jaxfilter.studies import settings

pytestmark = pytest.mark.unoptimised

KEY = jax.random.key(0)
PID = diffrax.PIDController(rtol=1e-9, atol=1e-11)
NEWTON = optimistix.Newton(1e-12, 1e-12)


def slow(*values, id=None):
    return pytest.param(*values, marks=pytest.mark.slow, id=id)


class Damped(diffrax.Tsit5):
    def step(self, *args, **kwargs):
        y1, *rest = super().step(*args, **kwargs)
        return 0.99 * y1, *rest


class Clocked(diffrax.Euler):
    """Its result shows the time that it is given, and the steps that it has counted."""

    weight: jax.Array

    def init(self, terms, t0, t1, y0, args):
        return jnp.zeros(())

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
        y1, error, dense, _, result = super().step(terms, t0, t1, y0, args, None, made_jump)
        nudge = jnp.zeros_like(y1).at[0].set(self.weight * (t0 + solver_state))
        return y1 + nudge, error, dense, solver_state + 1, result


class Classical(diffrax.AbstractERK):
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k
    tableau: ClassVar = diffrax.ButcherTableau(
        c=np.array([0.5, 0.5, 1]),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
    )


def cubic(t, x, k):
    return -k * x**3 + jnp.cos(3 * t)


def certain(drift, k=0.2):
    """With no noise and a known start, every filter's mean solves the drift's equation."""
    return jf.Model(
        drift=lambda t, x, u, p: drift(t, x, p["k"]),
        observe=lambda t, x, u, p: x,
        noise_cov=1.0,
        prior=jf.Gaussian(1.0, 0.0),
        params={"k": k},
    )


CERTAIN = certain(cubic)
NOISY = CERTAIN.replace(diffusion=0.3, noise_cov=0.1, prior=jf.Gaussian(1.0, 0.1))
GEOMETRIC = NOISY.replace(diffusion=lambda t, x, u, p: 0.3 * x)
DATA = jf.Samples([0, 0.5, 0.5, 1.2, 2.0], [1.1, 1.0, 1.05, 0.5, 0.6])


def predicted(kind, **options):
    def end(integrator, model, t0=0.0):
        method = kind(integrator=integrator, **options)
        return method.filter(model, jf.Samples([t0 + 2], [np.nan], t0=t0)).mean.item()

    return end


def simulated(integrator, model, t0=0.0):
    return jf.simulate(model, [t0 + 2], t0=t0, key=KEY, integrator=integrator).states.item()


def in_diffrax(solver, drift, k, t0=0.0, dt0=0.2, **options):
    term = diffrax.ODETerm(drift)
    return diffrax.diffeqsolve(term, solver, t0, t0 + 2, dt0, jnp.ones(1), k, **options).ys.item()


def log_likelihood(integrator, model=NOISY):
    return lambda k: jf.EKF(integrator=integrator).log_likelihood(model.with_params(k=k), DATA)


by_ekf = predicted(jf.EKF)
SOLVERS = {
    "memory": (diffrax.LeapfrogMidpoint(), 0.2),
    "own step": (Damped(), 0.2),
    "own root finder": (diffrax.ImplicitEuler(root_finder=NEWTON), 1.0),
}
METHODS = {
    "EKF": by_ekf,
    "UKF": predicted(jf.UKF),
    "particles": predicted(jf.ParticleFilter, key=KEY),
    "ensemble": predicted(jf.EnsembleFilter, key=KEY),
    "simulation": simulated,
}


@pytest.mark.parametrize(
    ("method", "case"),
    [("EKF", case) for case in SOLVERS]
    + [slow(method, case) for method in ("UKF", "ensemble", "simulation") for case in SOLVERS]
    + [slow("particles", "memory")],
)
def test_a_solver_gives_what_it_gives_in_diffrax(method, case):
    solver, k = SOLVERS[case]
    end = METHODS[method](jf.Integrator(solver, substeps=10), CERTAIN.with_params(k=k))
    np.testing.assert_allclose(end, in_diffrax(solver, cubic, k), rtol=1e-10)


def test_a_linear_model_that_varies_in_time_keeps_the_solver_s_memory():
    def drift(t, x, k):
        return -k * x + jnp.cos(3 * t)

    solver = diffrax.LeapfrogMidpoint()
    end = predicted(jf.KalmanFilter)(jf.Integrator(solver, substeps=10), certain(drift))
    np.testing.assert_allclose(end, in_diffrax(solver, drift, 0.2), rtol=1e-10)


@pytest.mark.parametrize(
    "solver",
    [
        Clocked(jnp.array(1e-3)),
        slow(Classical()),
        slow(diffrax.HalfSolver(diffrax.ReversibleHeun())),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_wrappers_tableaus_and_solvers_that_read_the_clock(solver):
    end = by_ekf(jf.Integrator(solver, substeps=10), CERTAIN, t0=5.0)
    np.testing.assert_allclose(end, in_diffrax(solver, cubic, 0.2, t0=5.0), rtol=1e-10)


def test_only_a_plain_solver_is_reduced_to_its_tableau():
    plain = [
        diffrax.Euler(),
        diffrax.Dopri8(),
        Classical(),
        diffrax.Kvaerno4(root_find_max_steps=30),
    ]
    others = [Damped(), diffrax.Kvaerno4(root_finder=NEWTON), diffrax.HalfSolver(diffrax.Euler())]
    assert all(inspection.tableau_of(solver) is not None for solver in plain)
    assert all(inspection.tableau_of(solver) is None for solver in others)


@pytest.mark.slow
def test_fixed_implicit_steps_need_no_root_finder():
    end = by_ekf(jf.Integrator(diffrax.ImplicitEuler(), substeps=10), CERTAIN.with_params(k=1.0))
    expected = in_diffrax(diffrax.ImplicitEuler(root_finder=NEWTON), cubic, 1.0)
    np.testing.assert_allclose(end, expected, rtol=1e-7)


def test_step_to_takes_the_times_of_the_whole_record():
    ts = np.array([5, 5.1, 5.5, 5.6, 6.3, 7])
    integrator = jf.Integrator(diffrax.Heun(), stepsize_controller=diffrax.StepTo(ts))
    method = jf.EKF(integrator=integrator)
    estimate = method.filter(CERTAIN, jf.Samples([5.8, 7], [np.nan] * 2, t0=5))
    steps = diffrax.StepTo(np.sort([*ts, 5.8]))
    expected = in_diffrax(diffrax.Heun(), cubic, 0.2, 5.0, None, stepsize_controller=steps)
    np.testing.assert_allclose(estimate.mean[-1], expected, rtol=1e-12)
    beyond = method.filter(CERTAIN, jf.Samples([5.8, 7.5], [np.nan] * 2, t0=5), throw=False)
    assert beyond.status == jf.Status.OUTSIDE_STEP_TIMES


@pytest.mark.slow
def test_a_controller_s_jump_times_catch_a_pulse():
    model = certain(lambda t, x, k: 200.0 * ((t > 6) & (t < 6.001)) + 0 * x)
    controller = diffrax.ClipStepSizeController(PID, jump_ts=[6.0, 6.001])
    end = by_ekf(jf.Integrator(stepsize_controller=controller), model, t0=5.0)
    np.testing.assert_allclose(end, 1.2, rtol=1e-9)


@pytest.mark.slow
def test_the_fast_steps_agree_with_diffeqsolve_in_smoothing_a_batch():
    model, ys = jf.systems.van_der_pol(2.0), np.random.default_rng(0).normal(2, 0.1, (3, 4, 1))
    data = jf.Samples([0, 0.3, 0.5, 1.0], ys)
    fast, reference = (
        jf.UKF(integrator=jf.Integrator(substeps=3, stepsize_controller=controller)).smooth(
            model, data
        )
        for controller in (None, diffrax.ConstantStepSize())
    )
    np.testing.assert_allclose(fast.mean, reference.mean, rtol=1e-10)
    np.testing.assert_allclose(fast.cov, reference.cov, rtol=1e-8, atol=1e-14)


@pytest.fixture(scope="module")
def derivatives():
    """The value and two derivatives at k = 0.2, by differences of the fast path."""
    low, value, high = (
        log_likelihood(jf.Integrator(rtol=1e-12))(0.2 + h) for h in (-1e-4, 0, 1e-4)
    )
    return value, (high - low) / 2e-4, (high - 2 * value + low) / 1e-8


@pytest.mark.slow
def test_forward_mode_gives_a_gradient(derivatives):
    integrator = jf.Integrator(stepsize_controller=PID, adjoint=diffrax.ForwardMode())
    results = jax.value_and_grad(log_likelihood(integrator))(0.2)
    np.testing.assert_allclose(results, derivatives[:2], rtol=1e-6)


@pytest.mark.slow
def test_a_backward_solve_gives_two_derivatives_or_nan(derivatives):
    integrator = jf.Integrator(adjoint=diffrax.BacksolveAdjoint(max_steps=50), rtol=1e-8)
    function = jax.value_and_grad(log_likelihood(integrator))
    both = jax.jit(lambda k: jax.jvp(function, (k,), (1.0,)))
    (_, first), (_, second) = both(0.2)
    np.testing.assert_allclose([first, second], derivatives[1:], rtol=1e-6)
    # Here the backward solve runs out of steps, though the forward one does not.
    (value, first), _ = both(1e4)
    assert np.isfinite(value) and np.isnan(first)


# From 1 this settles at k = 0.2, blows up at k = -50, and leaves its domain at k = 50.
FRAGILE = NOISY.replace(drift=lambda t, x, u, p: -p["k"] * (1 + x**2) + 0.1 * jnp.sqrt(x))
RATES = np.array([0.2, -50, 50])


@pytest.mark.slow
def test_each_run_has_its_own_status():
    method = jf.EKF(integrator=jf.Integrator(stepsize_controller=PID))
    runs = jax.vmap(lambda k: method.filter(FRAGILE.with_params(k=k), DATA))(RATES)
    fast = log_likelihood(jf.Integrator(rtol=1e-9), FRAGILE)(0.2)
    np.testing.assert_allclose(fast, runs.log_likelihood[0], rtol=1e-8)
    assert runs.status[:2].tolist() == [jf.Status.OK, jf.Status.BLOW_UP]
    assert runs.status[2] in (jf.Status.NOT_FINITE, jf.Status.BLOW_UP)
    np.testing.assert_allclose(runs.failure_time[1:], np.arctan([1 / 1.05, 1.05]) / 50, rtol=0.01)


@pytest.mark.slow
def test_a_failed_run_does_not_make_a_root_finder_s_derivative_raise():
    solver = diffrax.ImplicitEuler(root_finder=NEWTON)
    function = log_likelihood(jf.Integrator(solver, substeps=4), FRAGILE)
    # There are enough runs for them to be spread over the devices.
    rates = np.resize([*RATES, 0.1999, 0.2001], 512)
    values, gradients = jax.vmap(jax.value_and_grad(function))(rates)
    assert np.isnan(gradients[1:3]).all()
    np.testing.assert_allclose(gradients[0], (values[4] - values[3]) / 2e-4, rtol=1e-6)


@pytest.mark.slow
def test_a_solver_s_own_step_follows_the_same_noise():
    class Same(diffrax.Tsit5):
        def step(self, *args, **kwargs):
            return super().step(*args, **kwargs)

    own, fast = (simulated(jf.Integrator(s), NOISY) for s in (Same(), diffrax.Tsit5()))
    np.testing.assert_allclose(own, fast, rtol=1e-6)


@pytest.mark.parametrize(
    ("integrator", "message"),
    [
        (jf.Integrator(stepsize_controller=PID), "stepsize_controller PIDController"),
        (jf.Integrator(adjoint=diffrax.DirectAdjoint()), "adjoint DirectAdjoint"),
        (jf.Integrator(diffrax.LeapfrogMidpoint(), substeps=4), "LeapfrogMidpoint remembers"),
        (jf.Integrator(diffrax.ReversibleHeun(), substeps=4), "got ReversibleHeun"),
        (jf.Integrator(diffrax.HalfSolver(diffrax.Euler()), substeps=4), r"Euler\) does not give"),
    ],
)
@pytest.mark.parametrize("method", ["simulation", "particles", "ensemble"])
def test_what_noise_rules_out_is_refused_by_name(method, integrator, message):
    with pytest.raises(ValueError, match=message):
        METHODS[method](integrator, GEOMETRIC)


@pytest.mark.parametrize("name", ["EulerHeun", "ItoMilstein", "SPaRK", "ShARK"])
@pytest.mark.parametrize("method", METHODS)
def test_a_solver_for_stochastic_equations_is_refused_by_name(method, name):
    with pytest.raises(ValueError, match=f"{name} solves only stochastic"):
        METHODS[method](jf.Integrator(getattr(diffrax, name)(), substeps=2), NOISY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stepsize_controller": 1e-6}, "must be like diffrax.PIDController"),
        ({"stepsize_controller": PID, "rtol": 1e-3}, "not both"),
        ({"stepsize_controller": PID, "substeps": 2}, "leave out `substeps`"),
        ({"stepsize_controller": PID, "solver": diffrax.Euler()}, "Euler has none"),
        ({"stepsize_controller": diffrax.ConstantStepSize()}, "needs `substeps`"),
        ({"stepsize_controller": diffrax.StepTo([1.0, 0.0])}, "increasing"),
        ({"adjoint": "direct"}, "must be like diffrax.DirectAdjoint"),
        ({"adjoint": diffrax.ImplicitAdjoint()}, "steady state"),
        ({"adjoint": diffrax.BacksolveAdjoint(), "solver": diffrax.Kvaerno3()}, "root finder"),
        ({"solver": Classical()}, "no error estimate"),
        ({"solver": diffrax.KenCarp3()}, "split into two parts"),
        ({"solver": diffrax.SemiImplicitEuler(), "substeps": 1}, "split into two parts"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jf.Integrator(**options)


def test_settings_cannot_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda ts: jf.Integrator(stepsize_controller=diffrax.StepTo(ts)))(np.arange(2.0))


def test_controllers_and_adjoints_tell_integrators_apart():
    def build():
        controllers = [None, PID, diffrax.PIDController(1e-3, 1e-11)]
        controllers += [diffrax.StepTo([0, 1, end]) for end in (2.0, 3.0)]
        adjoints = [diffrax.DirectAdjoint(), diffrax.BacksolveAdjoint()]
        adjoints += [diffrax.BacksolveAdjoint(stepsize_controller=PID)]
        return [jf.Integrator(stepsize_controller=each) for each in controllers] + [
            jf.Integrator(adjoint=each) for each in adjoints
        ]

    for i, a in enumerate(build()):
        for j, b in enumerate(build()):
            in_study = settings.agree(settings.settings_of(a), settings.settings_of(b), 1e-12)
            assert in_study == (i == j) == eqx.tree_equal(a, b) == (b in {a})
