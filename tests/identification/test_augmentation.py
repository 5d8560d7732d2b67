"""Parameters as states."""

import jax
import numpy as np
import pytest
from identification.lag import FIRST_VARIANCE, MODEL, log_density, moments, record

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised


def test_linear_parameters_get_their_exact_posterior():
    data, start, sd = record(0), {"b": 0.2, "x0": 2.0}, np.array([0.5, 3.0])
    joint = jf.parameters_as_states(MODEL.with_params(**start), {"b": sd[0], "x0": sd[1]})
    estimate = jf.KalmanFilter().filter(joint, data)
    us = np.asarray(data.inputs.us)[:, 0]
    mean, cov = moments(us, **start)
    sensitivities = np.array([moments(us, **start | {n: start[n] + 1})[0] - mean for n in start])
    weighted = np.linalg.solve(cov, sensitivities.T).T
    posterior = np.linalg.inv(np.diag(sd**-2) + weighted @ sensitivities.T)
    shift = posterior @ weighted @ (np.asarray(data.ys)[:, 0] - mean)
    assert estimate.state_names == ("x0", "b", "x0_parameter")
    assert estimate.mean[-1, 1:] == pytest.approx(np.add([*start.values()], shift), rel=1e-11)
    assert estimate.cov[-1, 1:, 1:] == pytest.approx(posterior, rel=1e-11)
    certain = jf.KalmanFilter().filter(joint.with_params(b_sd=0, x0_sd=0), data)
    assert certain.log_likelihood == pytest.approx(log_density(data, **start), rel=1e-12)


def test_a_rate_is_learnt_as_a_logarithm():
    joint = jf.parameters_as_states(MODEL.with_params(k=1.0), {"k": 0.7}, log="k")
    estimate = jf.UKF().filter(joint, record(0, 400))
    assert estimate.state_names[-1] == "log_k"
    assert abs(estimate.mean[-1, 1] - np.log(0.5)) < 3 * estimate.std[-1, 1] < 0.3


def test_an_array_wanders_and_the_rest_is_kept():
    model = jf.Model(
        drift=lambda t, x, u, p: p["a"].sum() + p["c"] + 0 * x,
        observe=lambda t, x, u, p: x,
        noise_cov=1,
        prior=jf.Gaussian(0, FIRST_VARIANCE),
        params={"a": np.array([1.0, 2.0]), "c": 0.0},
        state_bounds={-1: (0, None)},
    )

    def build():
        return jf.parameters_as_states(model, {"c": 3, "a": [1, 2]}, diffusion={"a": [0.5, 0.1]})

    estimate = jf.KalmanFilter().filter(build(), jf.Samples([4.0], [np.nan], t0=0))
    assert estimate.state_names == ("x0", "c", "a[0]", "a[1]")
    assert estimate.mean[0] == pytest.approx(np.array([12, 0, 1, 2]))
    assert estimate.std[0, 1:] ** 2 == pytest.approx(
        np.array([9, 1 + 4 * 0.25, 4 + 4 * 0.01]), rel=1e-12
    )
    assert build().state_bounds == ((0, (0, np.inf)),)
    assert jax.tree.structure(build()) == jax.tree.structure(build())


@pytest.mark.parametrize(
    ("sd", "options", "message"),
    [
        ({"K": 1}, {}, "Did you mean 'k'"),
        ({"k": -1}, {}, "not negative"),
        ({"k": [1, 2]}, {}, "have its shape"),
        ({"k": 1}, {"diffusion": {"b": 1}}, "Unknown tracked parameter"),
        ({"leak": 1}, {"log": ["leak"]}, "must be positive"),
    ],
)
def test_bad_arguments(sd, options, message):
    with pytest.raises(ValueError, match=message):
        jf.parameters_as_states(MODEL, sd, **options)
