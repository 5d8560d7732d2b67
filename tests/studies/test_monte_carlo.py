import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from studies.oscillator import KEY, METHODS, MODEL, RUNS, TS

import jaxfilter as jf
from jaxfilter.studies import arguments, blocks, entrants, scores, simulation


def study_of(model=MODEL, methods=METHODS, **options):
    return jf.monte_carlo(model, methods, TS, **({"runs": RUNS, "key": KEY} | options))


def statistics(study):
    found = study.to_dict()
    for entry in found["filters"].values():
        del entry["run_time"], entry["compile_time"]
    return np.array(jax.tree.leaves([found["filters"], [d["se"] for d in found["differences"]]]))


@pytest.fixture(scope="module")
def study():
    return study_of()


def errors_of(model, truth=MODEL):
    runs = jf.simulate(truth, TS, key=KEY, runs=RUNS, throw=False)
    estimate = jf.EKF().filter(model, runs.data, throw=False)
    return np.asarray(estimate.mean) - np.asarray(runs.states), estimate, runs


def test_the_statistics_are_those_of_the_simulated_runs(study):
    error, estimate, _ = errors_of(METHODS["wrong"][1])
    found, cov = study["wrong"], np.asarray(estimate.cov)
    nees = np.einsum("rti,rti->rt", error, np.linalg.solve(cov, error[..., None])[..., 0])
    nis = np.asarray(estimate.innovation[..., 0] ** 2 / estimate.innovation_cov[..., 0, 0])
    inside = np.abs(error) <= scipy.stats.norm.ppf(0.975) * np.asarray(estimate.std)
    sem, squares = scipy.stats.sem, error**2
    diverged = np.flatnonzero(nees[:, -2:].mean(axis=1) / 2 > 25)
    for value, expected in [
        (found.rmse, np.sqrt(squares.mean())),
        (found.rmse_se, sem(squares.mean(axis=(1, 2))) / (2 * found.rmse)),
        (found.rmse_by_state, np.sqrt(squares.mean(axis=(0, 1)))),
        (found.rmse_by_state_se, sem(squares.mean(axis=1)) / (2 * found.rmse_by_state)),
        (found.rmse_over_time, np.sqrt(squares.mean(axis=(0, 2)))),
        (found.rmse_over_time_se, sem(squares.mean(axis=2)) / (2 * found.rmse_over_time)),
        (found.rmse_over_time_by_state, np.sqrt(squares.mean(axis=0))),
        (found.std_over_time_by_state, estimate.std[0]),
        (found.bias, error.mean(axis=(0, 1))),
        (found.bias_se, sem(error.mean(axis=1))),
        (found.bias_over_time, error.mean(axis=0)),
        ((found.nees.mean, found.nees.se), (nees.mean(), sem(nees.mean(axis=1)))),
        (found.nees.over_time, nees.mean(axis=0)),
        (found.nees.band, np.divide(scipy.stats.chi2.interval(0.95, 2 * RUNS), RUNS)),
        ((found.nis.mean, found.nis.se), (nis.mean(), sem(nis.mean(axis=1)))),
        (found.nis.band, np.divide(scipy.stats.chi2.interval(0.95, nis.size), nis.size)),
        (found.nis.band_over_time[3], np.divide(scipy.stats.chi2.interval(0.95, RUNS), RUNS)),
        ((found.coverage, found.coverage_se), (inside.mean(), sem(inside.mean(axis=(1, 2))))),
        (found.coverage_by_state, inside.mean(axis=(0, 1))),
        (found.coverage_over_time, inside.mean(axis=(0, 2))),
        ((found.diverged, *found.diverged_runs), (len(diverged), *diverged[:10])),
    ]:
        np.testing.assert_allclose(value, expected, rtol=1e-7)
    assert found.diverged > 0 and (found.runs, found.failed) == (RUNS, 0)


def test_nees_nis_and_coverage_pass_the_right_filter_and_fail_the_wrong_one(study):
    right, wrong = study["right"], study["wrong"]
    assert right.nees.in_band and right.nis.in_band and right.diverged == 0
    assert (right.nees.expected, right.nis.expected) == (2, 1)
    low, high = right.nees.band_over_time.T
    assert ((low < right.nees.over_time) & (right.nees.over_time < high)).mean() >= 0.8
    assert right.coverage == pytest.approx(0.95, abs=3 * right.coverage_se)
    assert not wrong.nees.in_band and not wrong.nis.in_band and wrong.coverage < 0.8


def test_the_paired_standard_error_matches_the_jackknife(study):
    squares = np.stack([errors_of(m)[0] ** 2 for m in (METHODS["wrong"][1], MODEL)]).mean((2, 3))
    without = np.subtract(*np.sqrt((squares.sum(axis=1, keepdims=True) - squares) / (RUNS - 1)))
    gap = study.difference("wrong", "right")
    assert gap.value == pytest.approx(study["wrong"].rmse - study["right"].rmse, rel=1e-11)
    assert gap.se == pytest.approx(np.sqrt(RUNS - 1) * without.std(), rel=0.01)
    assert study.difference("right", "wrong") == (-gap.value, gap.se, RUNS)
    assert study.difference("right", "right") == (0, 0, RUNS)


@pytest.mark.slow
def test_the_block_size_changes_nothing(study):
    np.testing.assert_allclose(statistics(study_of(block_size=7)), statistics(study), rtol=1e-10)


def test_new_parameters_and_keys_compile_nothing(study, compilations):
    truth, key = MODEL.with_params(r=1.0), jax.random.key(3)
    compilations.clear()
    study_of(truth=truth, key=key)
    assert not compilations


def test_failures_are_counted_and_left_out_aloud():
    truth, model = MODEL.with_params(square=0.6), MODEL.with_params(square=1.5)
    with pytest.warns(jf.FilterWarning, match="could not be simulated.*bad failed on"):
        study = study_of(model, {"bad": jf.EKF(), "linear": (jf.EKF(), MODEL)}, truth=truth)
    error, estimate, runs = errors_of(model, truth)
    simulated, finished = np.asarray(runs.ok), np.asarray(runs.ok & estimate.ok)
    assert sum(study.simulation_failures.values()) == (~simulated).sum() > 0
    assert study["bad"].failed == (simulated & ~finished).sum() > 0
    assert study["bad"].failed_runs == tuple(np.flatnonzero(simulated & ~finished)[:10])
    assert study["bad"].rmse == pytest.approx(np.sqrt(np.mean(error[finished] ** 2)), rel=1e-11)
    assert study["linear"].runs == simulated.sum()
    assert study.difference("bad", "linear").runs == finished.sum()
    assert "bad failed on" in str(study)


def test_a_study_in_which_every_run_fails_still_prints_and_plots():
    study = study_of(truth=MODEL.with_params(square=1e9, v=100.0, q=1e3), throw=False)
    assert np.isnan(study["right"].rmse) and study["right"].runs == 0
    assert "1,024 of 1,024 runs could not be simulated" in str(study)
    assert (
        json.loads(json.dumps(study.to_dict(), allow_nan=False))["filters"]["right"]["rmse"] is None
    )
    plt.close(study.plot())


def test_exact_knowledge_has_no_degree_of_freedom_unless_it_is_wrong():
    found = study_of(MODEL.with_params(r=0.0), {"EKF": jf.EKF()})["EKF"]
    assert found.nees.expected == 1 and found.nees.in_band and found.rmse_by_state[0] < 1e-12
    assert found.coverage == pytest.approx(0.95, abs=0.01)
    certain = study_of(MODEL.with_params(q=0.0, v=0.0), {"EKF": jf.EKF()}, truth=MODEL)["EKF"]
    assert certain.diverged == RUNS and certain.coverage == 0


@pytest.mark.slow
def test_true_states_are_matched_by_name_and_inputs_by_run():
    def drift(t, x, u, p):
        return jnp.array([0.0, u[0]])

    parts = {"observe": lambda t, x, u, p: x[-1:], "noise_cov": 0.01}
    prior = jf.Gaussian([9.0, 3.1], 0.01 * np.eye(2))
    truth = jf.Model(drift=drift, prior=prior, state_names=("other", "angle"), **parts)
    model = jf.Model(
        drift=lambda t, x, u, p: u,
        prior=jf.Gaussian(3.1, 0.01),
        state_names=("angle",),
        state_angles=["angle"],
        channel_angles=[0],
        **parts,
    )
    inputs = jf.Inputs([0.0], np.linspace(-5, 5, 500)[:, None, None])
    options = {"truth": truth, "inputs": inputs, "runs": 500, "block_size": 200}
    found = study_of(model, {"EKF": jf.EKF()}, **options)["EKF"]
    np.testing.assert_allclose(found.rmse_over_time, 0.1 / np.sqrt(np.arange(20) + 2), rtol=0.12)


@pytest.mark.slow
def test_a_signal_is_filtered_consistently_and_meets_its_bound():
    ts, model = np.linspace(0, 3, 151), MODEL.with_params(r=0.2)
    study = jf.monte_carlo(model, {"EKF": jf.EKF()}, ts, key=KEY, signal=True, bound=True)
    assert study["EKF"].nees.in_band
    assert study["EKF"].nis.mean == pytest.approx(1, abs=0.1)
    expected = study["EKF"].std_over_time_by_state
    np.testing.assert_allclose(study.bound.rmse_over_time_by_state, expected, rtol=1e-5)


@pytest.mark.slow
def test_each_run_has_its_own_particles_at_any_block_size():
    method, data = jf.ParticleFilter(16, key=KEY), jf.Samples(TS, np.zeros((2, 20, 1)))
    first, second = (
        entrants.filter_runs(method, MODEL, data, np.array(numbers, np.uint32)).mean
        for numbers in ([0, 1], [1, 2])
    )
    np.testing.assert_allclose(first[1], second[0])
    assert not np.isclose(first, second).any()


def test_the_table_the_figure_and_the_dictionary(capsys):
    study = study_of(bound=True, progress=True)
    streams = capsys.readouterr()
    assert "1,024/1,024 runs" in streams.err and not streams.out
    text = str(study)
    for word in ("right", "minus right", "NEES", "NIS", "coverage", "bias", "speed", "Cramér-Rao"):
        assert word in text
    assert max(map(len, text.splitlines())) <= 100
    figure = study.plot(states=["speed"])
    assert len(figure.axes) == 5 and all(a.get_xlabel() and a.get_ylabel() for a in figure.axes)
    np.testing.assert_array_equal(
        figure.axes[0].lines[1].get_ydata(), study["wrong"].rmse_over_time
    )
    assert "Cramér-Rao bound" in [label.get_text() for label in figure.legends[0].texts]
    plt.close(figure)
    plain = json.loads(json.dumps(study.to_dict(), allow_nan=False))
    assert plain["filters"]["right"]["rmse"] == study["right"].rmse
    assert plain["bound"]["rmse"] == pytest.approx(study["right"].rmse, rel=0.02)
    assert "over_time" not in json.dumps(study.to_dict(over_time=False))
    with pytest.raises(KeyError, match="right"):
        study["rigth"]


def test_any_run_can_be_looked_at_again():
    _, estimate, _ = errors_of(MODEL)
    figure = estimate.plot(states=["speed"], run=5, labels={"speed": "v (m/s)"})
    (panel,) = figure.axes
    assert panel.get_ylabel() == "v (m/s)"
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), estimate.mean[5, :, 1])
    plt.close(figure)


def runs_saved(path):
    if not path.exists():
        return 0
    with np.load(path) as saved:
        return int(saved.get("sum/study/runs", 0))


@pytest.mark.slow
def test_a_killed_study_resumes_with_the_same_result(study, tmp_path, monkeypatch):
    path, run, firsts = tmp_path / "study.npz", blocks.Blocks.run, []
    cache = {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir}
    command = [sys.executable, Path(__file__).with_name("doomed.py"), path]
    with subprocess.Popen(command, env=os.environ | cache) as process:
        try:
            while process.poll() is None and runs_saved(path) < 100:
                time.sleep(0.05)
        finally:
            process.kill()
    done = runs_saved(path)
    assert 100 <= done <= 700

    def watched(self, first, stop):
        firsts.append(first)
        return run(self, first, stop)

    monkeypatch.setattr(blocks.Blocks, "run", watched)
    for expected in ([done], []):
        firsts.clear()
        np.testing.assert_allclose(statistics(study_of(checkpoint=path)), statistics(study), 1e-9)
        assert firsts[:1] == expected


@pytest.mark.slow
def test_an_interrupt_saves_what_is_done(tmp_path, monkeypatch):
    def interrupted(self, first, stop, run=blocks.Blocks.run):
        if first == 14:
            raise KeyboardInterrupt
        return run(self, first, stop)

    monkeypatch.setattr(blocks.Blocks, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study_of(block_size=7, checkpoint=tmp_path / "study.npz")
    assert runs_saved(tmp_path / "study.npz") == 14


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"key": jax.random.key(1)}, "the key"),
        ({"runs": 999}, "the number of runs"),
        ({"t0": 0.0}, "the times"),
        ({"truth": MODEL.with_params(q=0.5 + 1e-10)}, "the models"),
        ({"truth": MODEL.replace(observe=lambda t, x, u, p: 2 * x[:1])}, "the models"),
        ({"methods": METHODS | {"right": jf.EKF(iterations=2)}}, "the filters"),
        ({"methods": METHODS | {"right": jf.CubatureFilter()}}, "the filters"),
        ({"methods": {"right": jf.EKF()}}, "the filters"),
        ({"inputs": jf.Inputs([0.0], [1.0])}, "the inputs"),
        ({"level": 0.9}, "the options"),
    ],
)
def test_a_checkpoint_refuses_another_study(study, tmp_path, changes, part):
    path = tmp_path / "study.npz"
    study_of(checkpoint=path)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match=f"differs in {part}\\."):
        study_of(checkpoint=path, **changes)
    assert path.read_bytes() == saved


def test_a_checkpoint_overwrites_no_other_file(tmp_path):
    path = tmp_path / "study.npz"
    for content in (b"", b"t,y\n0,1\n", b"PK\x03\x04 cut short"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a study's checkpoint"):
            study_of(checkpoint=path)
        assert path.read_bytes() == content
    np.savez(path, header=json.dumps({"kind": "jaxfilter study", "format": 2}))
    with pytest.raises(ValueError, match="format 2"):
        study_of(checkpoint=path)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        study_of(checkpoint=tmp_path / "nowhere" / "study.npz")


@pytest.mark.slow
def test_two_processes_give_the_statistics_of_one(study, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, str(Path(__file__).with_name("host.py")), str(tmp_path), address]
    processes = [subprocess.Popen([*command, str(index)]) for index in range(2)]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    expected = study.to_dict()["filters"]["wrong"]
    for index in range(2):
        found = json.loads((tmp_path / f"{index}.json").read_text())
        assert "differ in the key" in found["refusal"]
        for name in expected.keys() - {"run_time", "compile_time"}:
            ours, theirs = (jax.tree.leaves(d[name]) for d in (found["filters"]["wrong"], expected))
            np.testing.assert_allclose(ours, theirs, rtol=1e-8)
    saved = [np.load(tmp_path / f"study.{index}-of-2")["sum/study/runs"] for index in range(2)]
    assert saved == [RUNS // 2] * 2


def test_a_block_lowers_for_cuda_without_calling_the_host():
    record = arguments.empty_record(TS, None, None, 4096, signal=False)

    def block(seed, numbers):
        truth = simulation.simulate_runs(MODEL, record, seed, numbers, jf.Integrator(), True)
        filtered = entrants.filter_runs(jf.EKF(), MODEL, truth.data, numbers)
        return jax.tree.leaves(scores.score(filtered, truth.states, truth.ok, (0, 1), (), 2.0))

    shapes = [jax.ShapeDtypeStruct((size,), np.uint32) for size in (2, 4096)]
    exported = jax.export.export(jax.jit(block), platforms=["cuda"])(*shapes)
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"methods": jf.EKF()}, TypeError, "filters by name"),
        ({"methods": {}}, ValueError, "at least one"),
        ({"methods": {"EKF": jf.EKF}}, TypeError, r"Call it: EKF\(\)"),
        ({"methods": {"K": jf.KalmanFilter()}}, ValueError, "preparing K"),
        ({"methods": {"EKF": (jf.EKF(), jf.systems.lorenz())}}, ValueError, "the study's states"),
        ({"truth": jf.systems.lorenz()}, ValueError, "must be as many"),
        ({"truth": "plant"}, TypeError, "truth must be a jaxfilter.Model"),
        ({"level": 95}, ValueError, "between 0 and 1"),
        ({"block_size": 0}, ValueError, "block_size"),
    ],
)
def test_bad_input_is_refused(study, options, error, message):
    with pytest.raises(error, match=message):
        study_of(**options)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="cannot run under jit"):
        eqx.filter_jit(lambda key: study_of(key=key))(KEY)
