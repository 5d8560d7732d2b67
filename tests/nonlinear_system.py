"""Small models that are written once for NumPy and JAX, and a reference for each filter.

On a linear or quadratic model the sigma-point filters use closed forms and place no point. So
wherever a filter allows it, the drift, the diffusion and the sensor here are not polynomials.
A system takes the array module and three parameters, and gives f, g, h, R and the prior's moments.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
import reference

import jaxfilter as jf

POINT = np.array([0.7, 0.5, 0.3])


def linear(xp, v):
    return (
        lambda t, x: 0.3 - v[0] * x,
        lambda t, x: v[1] * xp.eye(1),
        lambda t, x: x,
        v[2] ** 2 * xp.eye(1),
        0.4 * v[:1],
        v[1] ** 2 / (2 * v[0]) * xp.eye(1),
    )


def bilinear(xp, v):
    f, _, *rest = linear(xp, v)
    return f, lambda t, x: v[1] * (1 + 0.5 * x[None]), *rest


def saturating(xp, v):
    return (
        lambda t, x: 0.3 - 0.2 * x - v[0] * xp.tanh(x),
        lambda t, x: v[1] * xp.exp(0.3 * x[None]),
        lambda t, x: x + 0.4 * xp.sin(x),
        *linear(xp, v)[3:],
    )


def pendulum(xp, v):
    """Two states and two channels, all of which vary in time."""
    return (
        lambda t, x: xp.array([x[1], -3 * v[0] * xp.sin(x[0]) - xp.tanh(x[1]) + xp.cos(3 * t)]),
        lambda t, x: xp.array([[0.1 + 0 * x[0]], [v[1] * xp.exp(0.2 * x[0] - t)]]),
        lambda t, x: xp.array([xp.sin(x[0]), xp.sqrt(1 + x[1] ** 2) - 1 + 0.1 * t]),
        v[2] ** 2 * xp.array([[0.5, 0.1], [0.1, 0.8]]),
        xp.array([0.6, -0.3]),
        v[1] * xp.array([[0.2, 0.04], [0.04, 0.4]]),
    )


PENDULUM_TS = np.array([0.0, 0.2, 0.5, 0.6, 1.0])
PENDULUM_YS = np.array([[0.5, 0.2], [0.7, np.nan], [0.3, 0.1], [np.nan, np.nan], [0.1, 0.4]])


@functools.cache
def functions_of(system):
    """Made once, so that every model of a system shares its compiled programs."""
    f, g, h = (lambda t, x, u, p, i=i: system(jnp, p["v"])[i](t, x) for i in range(3))
    return {
        "drift": f,
        "diffusion": g,
        "observe": h,
        "noise_cov": lambda t, x, u, p: system(jnp, p["v"])[3],
        "prior": lambda p: jf.Gaussian(*system(jnp, p["v"])[4:]),
    }


def model_of(system, v=POINT):
    return jf.Model(**functions_of(system), params={"v": v})


class Case(NamedTuple):
    """A filter, the most nonlinear system that it takes, and its expectations in NumPy."""

    method: jf.AbstractFilter
    system: Callable
    rule: Any

    def model(self, v=POINT):
        return model_of(self.system, v)

    def expected(self, ts, ys, v=POINT, forcing=lambda t: 0, **options):
        f, *rest = self.system(np, np.asarray(v))
        given = (lambda t, x: f(t, x) + forcing(t), *rest, ts, np.reshape(ys, (len(ts), -1)))
        if self.rule is None:
            return reference.carleman_filter(*given, **options)
        return reference.gaussian_filter(self.rule, *given, **options)


CASES = {
    "Kalman": Case(jf.KalmanFilter(), linear, reference.at_the_mean),
    "EKF": Case(jf.EKF(), saturating, reference.at_the_mean),
    "UKF": Case(jf.UKF(), saturating, reference.unscented(1, kappa=2)),
    "cubature": Case(jf.CubatureFilter(), saturating, reference.unscented(1)),
    "Gauss-Hermite": Case(jf.GaussHermiteFilter(4), saturating, reference.gauss_hermite(1, 4)),
    "polynomial": Case(jf.PolynomialFilter(taylor_order=3), saturating, reference.taylor(1, 3)),
    "mixed": Case(
        jf.MixedFilter(point=0.2, taylor_order=2),
        saturating,
        reference.taylor(1, 2, drift_point=np.array([0.2])),
    ),
    "SLE": Case(jf.SLE(), bilinear, reference.gauss_hermite(1, 2)),
    "Carleman": Case(jf.CarlemanFilter(order=2), saturating, None),
}
UKF_ON_PENDULUM = Case(jf.UKF(), pendulum, reference.unscented(2, kappa=1))


def each_case(*, quick, cases=CASES):
    """Run a test on every case. Those not named repeat a path of the others, and are slow."""
    assert set(quick) <= set(cases)
    marks = {name: () if name in quick else pytest.mark.slow for name in cases}
    return pytest.mark.parametrize(
        "case", [pytest.param(cases[name], id=name, marks=marks[name]) for name in cases]
    )
