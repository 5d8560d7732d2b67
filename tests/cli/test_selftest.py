"""`jaxfilter selftest` passes on sound devices, and says so when they are not."""

import numpy as np
import pytest

from jaxfilter.cli.work import closed_forms, selftest
from jaxfilter.cli.work.closed_forms import Check


@pytest.mark.slow
def test_every_check_passes_in_both_precisions(run):
    result = run("selftest --json").json
    assert result["passed"] and result["devices"] == "2 x cpu"
    errors = {(row["check"], row["precision"]): row["error"] for row in result["checks"]}
    assert len(errors) == 14
    assert errors["Kalman filter", "float64"] < 1e-12 < errors["Kalman filter", "float32"]
    assert [row["runs_per_second"] > 0 for row in result["speed"]] == [True] * 4


def test_a_wrong_result_or_a_fault_fails_and_the_rest_is_still_shown(run, monkeypatch):
    def fault():
        raise RuntimeError("the device is lost")

    cases = {"wrong": Check(lambda: 0.1), "lost": Check(fault), "right": Check(lambda: 0.0)}
    monkeypatch.setattr(selftest, "checks", lambda: cases)
    monkeypatch.setattr(selftest, "TIMED", {})
    outcome = run("selftest", code=1)
    assert outcome.out.count("FAILED") == 4 and "right" in outcome.out
    assert "the device is lost" in outcome.err and "wrong in float64" in outcome.err


def test_the_closed_form_is_the_density_of_the_whole_record():
    from scipy import linalg, stats

    c = closed_forms
    drift = np.array([[-c.DAMPING, -c.FREQUENCY], [c.FREQUENCY, -c.DAMPING]])
    steady = c.DIFFUSION**2 / (2 * c.DAMPING)
    variances = steady + (c.PRIOR - steady) * np.exp(-2 * c.DAMPING * c.TS)
    flows = [linalg.expm(drift * t) for t in c.TS]
    indices = range(c.SAMPLES)
    blocks = [
        [flows[i - j] * variances[j] if i >= j else flows[j - i].T * variances[i] for j in indices]
        for i in indices
    ]
    mean = np.concatenate([flow[:, 0] * c.START for flow in flows])
    record = stats.multivariate_normal(mean, np.block(blocks) + c.NOISE * np.eye(len(mean)))
    ys = np.random.default_rng(1).normal(size=(1, c.SAMPLES, 2))
    assert c.exact(ys).log_likelihood[0] == pytest.approx(record.logpdf(ys.ravel()))
