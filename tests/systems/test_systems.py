"""The ready-made systems against closed forms, conservation laws and published values."""

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised


def at(model, name, x):
    return np.asarray(getattr(model, name)(0.0, jax.numpy.asarray(x, float), None, model.params))


def solve(model, x0, span, **options):
    drift = jax.jit(lambda t, x: model.drift(t, x, None, model.params))
    return integrate.solve_ivp(drift, (0, span), x0, "DOP853", rtol=1e-10, atol=1e-12, **options)


@pytest.mark.parametrize(
    ("name", "n", "m"),
    [
        ("coordinated_turn", 5, 2),
        ("van_der_pol", 2, 1),
        ("batch_reactor", 3, 1),
        ("lorenz96", 40, 20),
    ],
)
def test_a_filter_accepts_each_system(name, n, m):
    model, data = getattr(jf.systems, name)(), jf.Samples([0, 1], np.zeros((2, m)))
    estimate = jax.eval_shape(lambda: jf.EKF().filter(model, data))
    assert estimate.mean.shape == (2, n)
    assert (len(estimate.state_names), len(estimate.channel_names)) == (n, m)


def test_a_coordinated_turn_is_a_circle_and_then_a_line():
    model = jf.systems.coordinated_turn()
    quarter = solve(model, [0, 100, 0, 0, 0.1], np.pi / 2 / 0.1).y[:, -1]
    np.testing.assert_allclose(quarter, [1000, 0, 1000, 100, 0.1], rtol=0, atol=1e-7)
    np.testing.assert_allclose(
        solve(model, [0, 3, 0, 4, 0], 10).y[:, -1], [30, 3, 40, 4, 0], rtol=1e-12
    )


def test_the_radar_reports_range_and_bearing():
    model, x = jf.systems.coordinated_turn(), [-3, 9, 3, 9, 9]
    np.testing.assert_allclose(at(model, "observe", x), [np.sqrt(18), 0.75 * np.pi])
    np.testing.assert_allclose(at(model, "noise_cov", x), np.diag([10, 0.003]) ** 2)
    noise = at(model, "diffusion", x)
    np.testing.assert_allclose(noise @ noise.T, np.diag([0, 0.3, 0, 0.3, 0.01]) ** 2)
    assert model.channel_angles == ("bearing",)


def test_van_der_pols_limit_cycle_has_its_known_period_and_amplitude():
    solution = solve(jf.systems.van_der_pol(), [2, 0], 40, events=lambda t, x: x[1])
    assert solution.t_events[0][-1] - solution.t_events[0][-3] == pytest.approx(
        6.6632868593, rel=1e-9
    )
    assert abs(solution.y_events[0][-1, 0]) == pytest.approx(2.0086198609, rel=1e-9)
    np.testing.assert_allclose(at(jf.systems.van_der_pol(1000), "drift", [2, 1]), [1, -3002])


def test_the_reactor_conserves_mass_and_reaches_equilibrium():
    model = jf.systems.batch_reactor()
    path = solve(model, [0.5, 0.05, 0], 500).y
    np.testing.assert_allclose([3, 1, 2] @ path, 1.55, rtol=1e-12)
    a, b, c = path[:, -1]
    np.testing.assert_allclose([b * c / a, c / b**2], [0.5 / 0.05, 0.2 / 0.01], rtol=1e-9)
    np.testing.assert_allclose(at(model, "drift", [1, 2, 3]), [-0.2, -1.34, 0.97], rtol=1e-13)
    np.testing.assert_allclose(at(model, "observe", [1, 2, 3]), [6 * 32.84])
    assert len(model.state_bounds) == 3
    assert not jf.systems.batch_reactor(bounded=False).state_bounds


@pytest.mark.parametrize("n", [4, 5, 40])
def test_lorenz96_follows_its_definition(n):
    model, x = jf.systems.lorenz96(n), np.random.default_rng(n).normal(size=n)
    rates = [(x[(i + 1) % n] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(n)]
    np.testing.assert_allclose(at(model, "drift", x), rates)
    np.testing.assert_array_equal(at(model, "observe", x), x[::2])
    assert at(model, "noise_cov", x).shape == (len(model.channel_names),) * 2


def test_lorenz96_refuses_too_small_a_ring():
    with pytest.raises(ValueError, match="n >= 4"):
        jf.systems.lorenz96(3)
