from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose


def test_filter_writes_the_exact_estimates_at_the_users_times(run, tank):
    shown = run("filter tank.toml log.csv --output states.csv --predictions")
    frame, exact = pd.read_csv("states.csv", parse_dates=["Time"]), tank.exact()
    assert list(frame)[:4] == ["Time", "T", "T_sd", "probe_predicted"]
    assert (frame["Time"] == tank.frame()["Time"]).all()
    assert_allclose(frame["T"], exact["mean"], rtol=1e-9)
    assert_allclose(frame["T_sd"], exact["sd"], rtol=1e-9)
    assert f"{exact['log_likelihood']:.4f}" in shown.out and "°C" in shown.out


def test_a_pipe_gets_every_row_and_nothing_else(run, tank):
    piped = run("smooth tank.toml log.csv --set k=0.8")
    assert_allclose(piped.frame["T"], tank.exact(k=0.8)["smooth"], rtol=1e-9)
    assert "log-likelihood" in piped.err
    quiet = run("smooth tank.toml log.csv --set k=0.8 -q -o -")
    assert quiet.out == piped.out
    assert {line.split(":")[0] for line in quiet.err.splitlines()} == {"Warning"}


def test_json_has_iso_dates_and_null_for_what_is_missing(run, tank):
    result = run("filter tank.toml log.csv --json --predictions").json
    assert result["log_likelihood"] == pytest.approx(tank.exact()["log_likelihood"])
    assert result["columns"]["Time"][1] == "2024-03-01T08:30:00"
    assert result["columns"]["probe_innovation"][6] is None
    assert (result["format"], result["filter"]) == (1, "KalmanFilter")


def test_reports_between_samples(run, tank):
    frame = run("filter tank.toml log.csv --every 15min").frame
    probe = np.c_[tank.probe, np.full(16, np.nan)].ravel()[:-1]
    exact = tank.exact(np.arange(31) / 4, np.repeat(tank.heat, 2), probe)
    assert_allclose(frame["T"], exact["mean"], rtol=1e-9)
    assert frame["Time"].iloc[-2] == "2024-03-01 15:15:00"


def test_experiments_of_different_lengths(run, tank):
    rows = tank.frame()
    pd.concat([rows.assign(batch="=A"), rows[:11].assign(batch="B")]).to_csv("two.csv")
    frame = run("smooth tank.toml two.csv --experiment batch").frame
    short = tank.exact(probe=tank.probe[:11])
    assert_allclose(frame["T"], np.r_[tank.exact()["smooth"], short["smooth"]], rtol=1e-9)
    assert frame["batch"].tolist() == ["'=A"] * 16 + ["B"] * 11


def ahead(tank, heat):
    """The exact forecast for four half hours, with `heat` from the last sample on."""
    probe = np.r_[tank.probe, np.full(4, np.nan)]
    exact = tank.exact(np.arange(20) / 2, np.r_[tank.heat[:-1], heat], probe)
    return exact["mean"][-4:], exact["sd"][-4:]


def test_a_forecast_says_that_it_holds_the_inputs(run, tank):
    result = run("forecast tank.toml log.csv --horizon 2h -o - --plot ahead.png")
    mean, sd = ahead(tank, [1] * 5)
    assert_allclose(result.frame["T"], mean, rtol=1e-9)
    assert_allclose(result.frame["probe_predicted_sd"], np.hypot(sd, 0.2), rtol=1e-9)
    assert result.frame["Time"].iloc[-1] == "2024-03-01 17:30:00"
    assert "inputs end at 2024-03-01 15:30:00" in result.err


@pytest.mark.slow
def test_future_inputs_come_from_blank_rows_or_a_file(run, tank):
    times = pd.date_range("2024-03-01 16:00", periods=4, freq="30min")
    future = pd.DataFrame({"Time": times, "heat": [5, 0, 2, 2]})
    pd.concat([tank.frame(), future]).to_csv("long.csv")
    future.to_csv("plan.csv")
    for line in ("long.csv", "log.csv --inputs plan.csv"):
        result = run(f"forecast tank.toml {line}")
        assert_allclose(result.frame["T"], ahead(tank, [1, 5, 0, 2, 2])[0], rtol=1e-9)
        assert "Warning" not in result.err
    # A plan that began earlier takes over at the last sample, and leaves the past alone.
    Path("plan.csv").write_text("Time,heat\n2024-03-01 09:00,7\n2024-03-01 17:30,7\n")
    result = run("forecast tank.toml log.csv --inputs plan.csv --every 30min")
    assert_allclose(result.frame["T"], ahead(tank, [7] * 5)[0], rtol=1e-9)


def test_the_gate_names_what_it_set_aside(run, tank):
    rows = tank.frame()
    rows.loc[3, "probe"] = 50
    rows.to_csv("spike.csv")
    result = run("filter tank.toml spike.csv --filter kalman:gate=5")
    assert "set aside 1 value(s): probe at 2024-03-01 09:30:00" in result.err
    exact = tank.exact(probe=np.where(np.arange(16) == 3, np.nan, tank.probe))
    assert_allclose(result.frame["T"], exact["mean"], rtol=1e-9)


def test_a_failure_gives_the_users_time_and_writes_nothing(run):
    text = Path("tank.toml").read_text("utf-8").replace("heat - k*T", "k*sqrt(2.2 - t)")
    Path("root.toml").write_text(text, "utf-8")
    failed = run("filter root.toml log.csv -o states.csv", code=1)
    assert "failed at Time = 2024-03-01 10:1" in failed.err
    assert not failed.out and not Path("states.csv").exists()


@pytest.mark.slow
def test_inputs_that_the_data_give_apply_until_a_later_plan_begins(run, tank):
    times = pd.date_range("2024-03-01 16:00", periods=4, freq="30min")
    future = pd.DataFrame({"Time": times, "heat": [5, 0, 2, 2]})
    pd.concat([tank.frame(), future[:2]]).to_csv("long.csv")
    future[2:].to_csv("plan.csv")
    result = run("forecast tank.toml long.csv --inputs plan.csv --every 30min")
    assert_allclose(result.frame["T"], ahead(tank, [1, 5, 0, 2, 2])[0], rtol=1e-9)


def test_the_search_for_switches_can_be_turned_off():
    from jaxfilter.cli.options import Solving
    from jaxfilter.cli.work.methods import build_integrator

    chosen = [build_integrator(Solving(switches=w)).switches for w in ("all", "jumps", "none")]
    assert chosen == [True, "jumps", False]
