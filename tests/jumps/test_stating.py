"""What users state about jumps is checked where they state it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf


def halve(t, x, u, p):
    return x / 2


def level(t, x, u, p):
    return x[0]


def model_with(*events):
    return jf.Model(
        drift=halve, observe=halve, noise_cov=1.0, prior=jf.Gaussian(1.0, 1.0), events=events
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "neither"),
        ({"at": 1.0, "when": level}, "both"),
        ({"when": 1.0}, "use `at`"),
        ({"when": level, "direction": 2}, "-1, 0 or 1"),
        ({"at": 1.0, "direction": 1}, "needs `when`"),
        ({"at": "sample"}, '"samples"'),
        ({"at": [[1.0]]}, "vector"),
        ({"at": [np.nan]}, "finite"),
        ({"at": 1.0, "cov": -1.0}, "negative variance"),
        ({"at": 1.0, "cov": [1.0, 2.0]}, "jnp.diag"),
    ],
)
def test_a_bad_event_is_refused(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jf.Event(halve, **arguments)


def test_bad_doses_are_refused():
    with pytest.raises(ValueError, match=r"shape \(2, states\)"):
        jf.Doses([0.0, 1.0], [[1.0, 0.0]])
    with pytest.raises(ValueError, match="finite"):
        jf.Doses([0.0], [np.nan])
    with pytest.raises(ValueError, match=r"dose at t = 0 comes before the prior.*t = 1.*`t0`"):
        jf.Samples([1.0], [0.0], doses=jf.Doses([2.0, 0.0], [1.0, 1.0]))
    with pytest.raises(ValueError, match="2 runs"):
        jf.Samples([1.0], np.zeros((2, 1, 1)), doses=jf.Doses([2.0], np.ones((3, 1, 1))))
    with pytest.raises(TypeError, match="Doses belong to a record"):
        model_with(jf.Doses([0.0], [1.0]))


@pytest.mark.parametrize("part", ["effect", "when", "cov", "at"])
def test_a_change_in_what_an_event_reads_gives_a_new_version(part):
    outside = {"value": 1.0}

    def reads(*_):
        return jnp.full(1, outside["value"])

    def version():
        schedule = {} if part in ("when", "at") else {"at": "samples"}
        return model_with(jf.Event(**({"effect": halve} | schedule | {part: reads})))._version

    first = version()
    assert version() is first
    outside["value"] = 2.0
    assert version() is not first
