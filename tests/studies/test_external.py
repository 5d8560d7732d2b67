"""Filters from outside JAX in a study, the files that they exchange, and a study's exports."""

import dataclasses
import functools
import json
from collections.abc import Callable

import filterpy.kalman
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg

import jaxfilter as jf
from jaxfilter.studies import exports, settings, users_code
from jaxfilter.studies.external import exchange

A, B, G = np.array([[0, 1], [-1, -0.5]]), np.array([[0], [1.0]]), np.array([[0], [0.5]])
H, R = np.array([[1, 0], [0.5, 1]]), np.diag([0.04, 0.09])
RUNS, TS, STEPS = 12, np.cumsum(np.tile([0.1, 0.3], 4)), jf.Integrator(substeps=6)


def sensor(x, curvature):
    return H @ x + curvature * x[0] * x


MODEL = jf.Model(
    drift=lambda t, x, u, p: A @ x + B @ u,
    diffusion=G,
    observe=lambda t, x, u, p: sensor(x, p["curvature"]),
    noise_cov=R,
    prior=jf.Gaussian([1.0, 0.0], [[0.3, 0.1], [0.1, 0.2]]),
    params={"curvature": 0.2},
    state_names=("x_1", "speed"),
)
# Each run's input is its number.
INPUTS = jf.Inputs([0.0], np.arange(RUNS)[:, None, None])
GIVEN = {"key": jax.random.key(0), "runs": RUNS, "t0": 0.0, "inputs": INPUTS}
GIVEN["integrator"] = jf.Integrator(substeps=1)


def study_of(filters, **options):
    return jf.monte_carlo(MODEL, filters, TS, **GIVEN | options)


@functools.cache
def discretised(dt):
    """The exact transition, input matrix and noise, by Van Loan's method."""
    whole = scipy.linalg.expm(dt * np.block([[-A, G @ G.T], [np.zeros((2, 2)), A.T]]))
    F = whole[2:, 2:].T
    return F, np.linalg.solve(A, (F - np.eye(2)) @ B), F @ whole[:2, 2:]


def with_filterpy(kind, model, samples):
    c, u = float(model.params["curvature"]), samples.inputs.us[0]
    points = filterpy.kalman.MerweScaledSigmaPoints(2, alpha=0.8, beta=2, kappa=1)
    if kind == "UKF":
        peer = filterpy.kalman.UnscentedKalmanFilter(2, 2, 0, lambda x: sensor(x, c), None, points)
    elif kind == "EKF":
        peer = filterpy.kalman.ExtendedKalmanFilter(2, 2)
    else:
        peer = filterpy.kalman.KalmanFilter(2, 2)
    peer.x, peer.P, peer.R = np.array(model.prior.mean), np.array(model.prior.cov), R
    means, covariances = [], []
    for dt, y in zip(np.diff(samples.ts, prepend=samples.t0), samples.ys, strict=True):
        peer.F, peer.B, peer.Q = discretised(dt)
        if kind == "UKF":
            peer.predict(fx=lambda x, dt: peer.F @ x + peer.B @ u)
            # filterpy would update with points that leave out the process noise.
            peer.sigmas_f = points.sigma_points(peer.x, peer.P)
            peer.update(y)
        elif kind == "EKF":
            peer.predict(u)
            jacobian = H + c * np.array([[2 * peer.x[0], 0], [peer.x[1], peer.x[0]]])
            peer.update(y, lambda x, jacobian=jacobian: jacobian, lambda x: sensor(x, c))
        else:
            peer.predict(u)
            peer.update(y, H=H)
        means.append(peer.x.copy())
        covariances.append(peer.P.copy())
    return means, covariances


ekf = functools.partial(with_filterpy, "EKF")


@pytest.fixture(scope="module")
def study():
    return study_of({"ours": jf.EKF(integrator=STEPS), "filterpy": jf.ExternalFilter(ekf)})


def assert_alike(a, b, rtol):
    for name in ("rmse_over_time_by_state", "std_over_time_by_state", "bias", "coverage", "runs"):
        np.testing.assert_allclose(getattr(a, name), getattr(b, name), rtol=rtol)
    np.testing.assert_allclose(a.nees.over_time, b.nees.over_time, rtol=rtol)


def test_the_ekf_is_filterpys(study):
    assert_alike(study["ours"], study["filterpy"], 1e-7)


@pytest.mark.slow
def test_the_ukf_and_the_kalman_filter_are_filterpys():
    linear = MODEL.replace(observe=lambda t, x, u, p: H @ x)
    filters = {
        "UKF": jf.UKF(alpha=0.8, beta=2, kappa=1, integrator=STEPS),
        "Kalman": (jf.KalmanFilter(), linear),
    }
    peers = {f"their {k}": jf.ExternalFilter(functools.partial(with_filterpy, k)) for k in filters}
    study = study_of(filters | peers)
    assert_alike(study["UKF"], study["their UKF"], 1e-7)
    assert_alike(study["Kalman"], study["their Kalman"], 1e-10)


def test_what_needs_innovations_is_absent(study):
    nis = study["filterpy"].nis
    assert np.isnan([nis.mean, nis.se, nis.expected, *nis.band, *nis.over_time]).all()
    assert "no NIS without innovations: filterpy." in str(study)
    plain = json.loads(json.dumps(study.to_dict(), allow_nan=False))["filters"]
    assert plain["filterpy"]["nis"]["mean"] is None and plain["ours"]["nis"]["mean"] > 0


def test_it_gets_its_own_model_and_its_own_copy_of_each_run(study):
    own, seen = MODEL.with_params(curvature=0.0), []

    def vandal(model, samples):
        assert model is own and isinstance(samples, jf.Samples)
        assert all(type(a) is np.ndarray for a in (samples.ts, samples.ys, samples.inputs.us))
        seen.append(samples.inputs.us.item())
        result = ekf(model, samples)
        samples.ys[:] = samples.ts[:] = samples.inputs.us[:] = 0
        return result

    filters = {"vandal": (jf.ExternalFilter(vandal), own), "next": jf.ExternalFilter(ekf)}
    results = study_of(filters, block_size=5)
    assert_alike(results["next"], study["filterpy"], 1e-9)
    assert seen == list(range(RUNS)) and results["vandal"].runs == RUNS


def fragile(model, samples):
    run, (means, covariances) = samples.inputs.us.item(), map(np.array, ekf(model, samples))
    if run in (6, 11):
        raise np.linalg.LinAlgError(f"singular {{matrix}} in {run:g}")
    means[3, 0] += np.inf if run == 1 else 0
    covariances[2] = np.linalg.cholesky(covariances[2]) if run == 2 else covariances[2]
    covariances[4, 1, 1] *= -1 if run == 3 else 1
    return means, covariances


@pytest.fixture(scope="module")
def truth():
    return jf.simulate(MODEL, TS, **GIVEN)


def test_a_failure_costs_only_its_run(truth):
    text = r"In run 6: .*LinAlgError: singular \{matrix\} in 6 \(test_external.py, line"
    with pytest.warns(jf.FilterWarning, match=f"old failed on 5 of 12 runs.*{text}"):
        study = study_of({"old": jf.ExternalFilter(fragile)}, block_size=5)
    result = study["old"]
    assert (result.failures, result.failed_runs) == ({"EXTERNAL_FAILURE": 5}, (1, 2, 3, 6, 11))
    assert result.first_error in str(study)
    errors = np.asarray(jf.ExternalFilter(ekf).filter(MODEL, truth.data).mean) - truth.states
    assert result.rmse == pytest.approx(
        np.sqrt(np.mean(np.delete(errors, [1, 2, 3, 6, 11], 0) ** 2))
    )


def test_alone_it_reports_failures_as_other_filters_do(truth):
    method = jf.ExternalFilter(fragile)
    with pytest.warns(jf.FilterWarning, match="5 of 12 runs failed.*In run 6"):
        estimate = method.filter(MODEL, truth.data)
    np.testing.assert_array_equal(estimate.failure_time[:4], [np.nan, TS[3], TS[2], TS[4]])
    assert np.isnan(np.asarray(estimate.mean)[1, :, 1]).tolist() == [False] * 3 + [True] * 5
    one = jf.Samples(TS, np.asarray(truth.data.ys)[6], inputs=jf.Inputs([0.0], [6.0]), t0=0.0)
    with pytest.raises(jf.FilterError, match="external filter") as caught:
        method.filter(MODEL, one)
    assert isinstance(caught.value.__cause__, np.linalg.LinAlgError)
    assert method.filter(MODEL, one, throw=False).cov.shape == (8, 2, 2)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.eval_shape(lambda data: method.filter(MODEL, data), one)


def test_a_variance_of_rounding_error_is_no_failure(truth):
    exact = jf.ExternalFilter(lambda *_: (np.ones((8, 2)), [[[-1e-17, 1e-17], [0, 1]]] * 8))
    assert np.asarray(exact.filter(MODEL, truth.data).ok).all()


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        ((np.ones((2, 8)), np.ones((8, 2, 2))), ValueError, r"'old'.* means.*\(8, 2\).*\(2, 8\)"),
        ((np.ones((8, 2)), np.eye(2)), ValueError, r"covariances.*\(8, 2, 2\).*got \(2, 2\)"),
        ((np.ones((8, 2)), None), TypeError, "covariances as an array"),
        ((np.ones((8, 2), complex), np.ones((8, 2, 2))), TypeError, "real numbers"),
        (np.ones((8, 2)), TypeError, r"the pair \(means, covariances\)"),
    ],
)
def test_a_wrong_result_is_an_error(result, error, message):
    with pytest.raises(error, match=message):
        study_of({"old": jf.ExternalFilter(lambda model, samples: result)})


def test_a_wrong_function_is_refused():
    for run in (lambda ys: ys, "ekf"):
        with pytest.raises(TypeError, match=r"function of \(model, samples\)"):
            jf.ExternalFilter(run)
    with pytest.raises(TypeError, match=r"goes in jaxfilter\.ExternalFilter"):
        study_of({"old": ekf})


def test_an_interrupted_study_resumes_but_not_with_a_changed_filter(tmp_path):
    state = {"stop": 11, "gain": 1.0}

    def run(model, samples):
        if samples.inputs.us.item() == state["stop"]:
            raise KeyboardInterrupt
        means, covariances = fragile(model, samples)
        return state["gain"] * means, covariances

    def resumed(**options):
        return study_of({"old": jf.ExternalFilter(run)}, block_size=5, throw=False, **options)[
            "old"
        ]

    path = tmp_path / "study.npz"
    with pytest.raises(KeyboardInterrupt):
        resumed(checkpoint=path)
    state |= {"stop": None, "gain": 1.001}
    with pytest.raises(ValueError, match="differs in the filters"):
        resumed(checkpoint=path)
    state["gain"] = 1.0
    result, whole = resumed(checkpoint=path), resumed()
    assert_alike(result, whole, 1e-12)
    assert result.first_error == whole.first_error and "in 6" in result.first_error


def test_a_filter_with_its_own_random_numbers_resumes_unless_its_code_changes(tmp_path):
    random, options = np.random.default_rng(0), {"checkpoint": tmp_path / "a.npz"}
    first, second = (
        jf.ExternalFilter(lambda *_: (random.normal(0, 1, (8, 2)), [np.eye(2)] * 8)),
        jf.ExternalFilter(lambda *_: (random.normal(0, 2, (8, 2)), [np.eye(2)] * 8)),
    )
    assert (
        study_of({"a": first}, **options)["a"].rmse == study_of({"a": first}, **options)["a"].rmse
    )
    with pytest.raises(ValueError, match="differs in the filters"):
        study_of({"a": second}, **options)


class Guess(jf.AbstractStepFilter):
    """A random guess, passed through a function that the filter holds."""

    shape: Callable
    key: str = "not a random key"

    def init(self, model, key):
        return self.shape(jax.random.normal(key, (2,)))

    def predict(self, model, belief, t0, t1, u):
        return belief

    def update(self, model, belief, t, y, u):
        return belief, jnp.zeros(())

    def estimate(self, belief):
        return jf.Gaussian(belief, jnp.eye(2))


def axis_points(radius):
    def points(n):
        weights = np.append(1 - n / radius**2, np.full(2 * n, 0.5 / radius**2))
        return radius * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)]), weights, weights

    return jf.SigmaPointFilter(points, integrator=jf.Integrator(substeps=1))


@pytest.mark.slow
@pytest.mark.parametrize("build", [lambda gain: Guess(lambda x: gain * x), axis_points])
def test_a_checkpoint_knows_a_users_own_filter_by_its_results(tmp_path, build):
    method, options = build(2.0), {"checkpoint": tmp_path / "study.npz"}
    first, again = (study_of({"mine": method}, **options).to_dict() for _ in range(2))
    assert json.dumps(first) == json.dumps(again) and first["filters"]["mine"]["runs"] == RUNS
    with pytest.raises(ValueError, match="differs in the filters"):
        study_of({"mine": build(2.5)}, **options)


@pytest.mark.slow
def test_a_step_filter_has_its_own_key_in_each_run_at_any_block_size():
    whole, parts = (study_of({"a": Guess(jnp.sin)}, block_size=size)["a"] for size in (None, 5))
    assert_alike(whole, parts, 1e-9)


def test_users_code_is_found_wherever_a_filter_holds_it():
    def holder(function, default=1.0):
        @dataclasses.dataclass
        class Mine:
            parts: object
            gain: float = default

        return Mine(function)

    functions = (lambda x: x + 1, lambda x: x + 1, lambda x: x - 1)
    for wrap in (
        jax.jit,
        functools.partial,
        lambda f: {"a": [f]},
        lambda f: lambda x: f(x),
        lambda f: type("C", (), {"f": f}),
    ):
        a, same, other = (users_code.digest_of(holder(wrap(f))) for f in functions)
        assert a == same != other
    assert users_code.digest_of(holder(None)) != users_code.digest_of(holder(None, 2.0))
    built_in = (jf.UKF(), jf.ParticleFilter(key=GIVEN["key"]), jf.EKF(integrator=STEPS))
    assert not any(map(users_code.digest_of, built_in))
    odd = holder([{"b", "a"}, jnp.tanh, object(), 1j, np.zeros(10**6), functools.partial(max, 1)])
    assert len(json.dumps(settings.settings_of(odd), allow_nan=False)) < 500


@pytest.fixture(scope="module")
def entries(tmp_path_factory):
    """What another program would write, having read nothing but the file of runs."""
    path = tmp_path_factory.mktemp("runs") / "runs.mat"
    jf.write_runs(path, MODEL, TS, **GIVEN)
    file = scipy.io.loadmat(path, simplify_cells=True)
    model = MODEL.replace(prior=jf.Gaussian(file["prior_mean"], file["prior_cov"]))
    results = [
        ekf(model, jf.Samples(file["ts"], ys, inputs=jf.Inputs([0.0], [u]), t0=file["t0"]))
        for ys, u in zip(file["ys"], file["inputs"], strict=True)
    ]
    means, covariances = map(np.array, zip(*results, strict=True))
    copied = {name: file[name] for name in ("checksums", "ts")}
    names = np.array(list(file["state_names"]))
    return copied | {"means": means, "covariances": covariances, "state_names": names}


def stored(path, entries):
    with open(path, "wb") as file:
        exchange.layout_of(path).write(file, {k: v for k, v in entries.items() if v is not None})
    return jf.read_estimates(path)


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_the_way_out_and_back(study, truth, entries, tmp_path, suffix):
    path = tmp_path / f"runs.{suffix}"
    jf.write_runs(path, MODEL, TS, **GIVEN)
    file = exchange.read(path, ("ys", "states", "inputs", "channel_names"))
    # Older versions of pandas parse a number to within its last digits.
    for name, written in {"ys": truth.data.ys, "states": truth.states, "inputs": INPUTS.us}.items():
        np.testing.assert_allclose(file[name], written, rtol=1e-13 * (suffix == "csv"))
    assert file["channel_names"].tolist() == ["y0", "y1"]
    assert_alike(study_of({"file": stored(path, entries)})["file"], study["filterpy"], 1e-9)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"key": jax.random.key(1)}, "belongs to other runs"),
        ({}, {"truth": MODEL.with_params(curvature=0.201)}, "belongs to other runs"),
        ({}, {"runs": 13, "inputs": jf.Inputs([0.0], [0.0])}, r"\(13, 8, 2\) for this study"),
        ({"ts": TS + 0.01}, {}, "has the time 0.11"),
        ({"state_names": np.array(["speed", "x_1"])}, {}, "has the states"),
        (
            {"covariances": np.ones((RUNS, 8, 2))},
            {},
            r"covariances must have shape \(12, 8, 2, 2\)",
        ),
        ({"means": None}, {}, "has no means"),
        ({"means": np.array([[["a"]]])}, {}, "real numbers"),
        ({"format_version": np.array(2)}, {}, "has format 2"),
    ],
)
def test_estimates_of_other_runs_are_refused(entries, tmp_path, changes, options, message):
    with pytest.raises(ValueError, match=message):
        study_of({"file": stored(tmp_path / "a.npz", entries | changes)}, **options)


def test_a_file_may_lack_checksums_and_fail_runs(entries, tmp_path):
    means = np.where(np.arange(RUNS)[:, None, None] == 4, np.nan, entries["means"])
    with pytest.warns(jf.FilterWarning, match="no checksums"):
        estimates = stored(tmp_path / "a.csv", entries | {"checksums": None, "means": means})
    with pytest.warns(jf.FilterWarning, match="In run 4: the estimate at t = 0.1 is not finite"):
        assert study_of({"file": estimates})["file"].failed_runs == (4,)


def test_a_checkpoint_knows_stored_estimates_by_their_values(entries, tmp_path):
    options = {"checkpoint": tmp_path / "study.npz"}
    for name in ("a.npz", "b.mat"):
        assert study_of({"file": stored(tmp_path / name, entries)}, **options)["file"].runs == RUNS
    changed = entries | {"means": np.concatenate([entries["means"][:-1], entries["means"][:1]])}
    with pytest.raises(ValueError, match="differs in the filters"):
        study_of({"file": stored(tmp_path / "a.npz", changed)}, **options)


def test_files_as_matlab_and_c_write_them(tmp_path):
    values = np.arange(6.0).reshape(2, 3)
    squeezed = {"means": values, "covariances": values, "checksums": [[1], [2]], "state_names": "x"}
    scipy.io.savemat(tmp_path / "a.mat", squeezed)
    assert jf.read_estimates(tmp_path / "a.mat").covariances.shape == (2, 3, 1, 1)
    header, path = "entry, run, step, row, column, value", tmp_path / "a.csv"
    rows = ["means,1,0,0,,-nan", "means,0,0,0,,2.5", "checksums,0,,0,,1", "checksums,1,,0,,1"]
    rows += ["covariances,0,0,0,0,1e-3", "covariances,1,0,0,0,1"]
    path.write_text("\r\n".join([header, *rows]))
    np.testing.assert_array_equal(jf.read_estimates(path).means, [[[2.5]], [[np.nan]]])
    for bad in (rows[:1] + rows[2:], rows[:1] * 2 + rows[2:], ["means,9e15,0,0,,1"]):
        path.write_text("\n".join([header, *bad]))
        with pytest.raises(ValueError, match="do not give each"):
            jf.read_estimates(path)


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_a_damaged_file_is_named(entries, tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    stored(path, entries)
    for content in (path.read_bytes()[:3000], b"", b"t,y\n0,1\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=path.name):
            jf.read_estimates(path)


def test_runs_are_written_whole_or_not_at_all(tmp_path, monkeypatch):
    def full(file, entries):
        file.write(b"half")
        raise OSError("No space left on device")

    (path := tmp_path / "runs.csv").write_text("old")
    monkeypatch.setattr(exchange, "_write_csv", full)
    with pytest.raises(OSError, match="No space"):
        jf.write_runs(path, MODEL, TS, **GIVEN)
    with pytest.raises(ValueError, match=r"must end in \.npz"):
        jf.write_runs(tmp_path / "runs.txt", MODEL, TS, **GIVEN)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_the_frame(study):
    frame, result = study.to_frame(), study["filterpy"]
    assert frame.index.tolist() == ["ours", "filterpy"] and frame.index.name == "filter"
    row = frame.loc["filterpy"]
    assert (row["rmse"], row["rmse_se"], row["nees"]) == (
        result.rmse,
        result.rmse_se,
        result.nees.mean,
    )
    assert (row["speed_rmse"], row["x_1_bias_se"]) == (result.rmse_by_state[1], result.bias_se[0])
    assert row["difference"] == study.difference("filterpy", "ours").value
    assert pd.isna(row["nis"]) and frame["runs"].tolist() == [RUNS] * 2


def test_the_latex_table(study):
    result = dataclasses.replace(study["filterpy"], rmse=1.234e-9, rmse_se=2.1e-11, failed=3)
    filters = {"R&D_1": dataclasses.replace(study["ours"], rmse=0.43512, rmse_se=0.0021)}
    filters["[50%] a^b\\"] = result
    gaps = dict.fromkeys(filters, jf.Difference(-0.5, 0.12, RUNS))
    bound = jf.CramerRaoBound(TS, np.tile(np.diag([0.25, 0.25]), (8, 1, 1)), study.state_names)
    lines = exports.latex(filters, gaps, {"x_1": 0}, bound, ["a\nb"]).splitlines()
    assert lines[:4] == ["% a", "% b", r"\begin{tabular}{lrrrrrrrr}", r"\toprule"]
    head, first, second, last = (line.split(" & ") for line in lines if line.endswith(r"\\"))
    assert head[2:4] == [r"Minus R\&D\_1", r"RMSE of x\_1"]
    assert first[:3] == [r"R\&D\_1", r"$0.4351 \pm 0.0021$", ""]
    assert second[0] == r"{[}50\%] a\textasciicircum{}b\textbackslash{}"
    assert second[1:3] == [r"$1.234 \times 10^{-9} \pm 2.1 \times 10^{-11}$", r"$-0.50 \pm 0.12$"]
    assert (second[5], second[7], last[1], last[3]) == ("--", "$3$", "$0.5$", "$0.5$")
    assert len(head) == len(first) == len(second) == len(last) == 9
    assert "RMSE of speed" in study.to_latex(states="speed")
