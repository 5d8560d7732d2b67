from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf


def free_run(tank, start=0, state=1.0, k=0.5):
    decay, states = np.exp(-k / 2), [state]
    for heat in tank.heat[start:-1]:
        states.append(decay * states[-1] + heat * (1 - decay) / k)
    return np.array(states)


def rms(errors):
    return np.sqrt(np.nanmean(errors**2))


def test_validate_scores_the_free_run_and_writes_it(run, tank):
    result = run("validate tank.toml log.csv --steps 3 --json -o free.csv").json
    assert result["rmse"] == {"probe": pytest.approx(rms(tank.probe - free_run(tank)))}
    assert list(result["ahead"]) == ["3"]
    table = pd.read_csv("free.csv")
    np.testing.assert_allclose(table["probe_free_run"], free_run(tank))
    assert table["Time"][1] == "2024-03-01 08:30:00"


@pytest.mark.parametrize("held_out", ["'2024-03-01 13:00'", "33%"])
def test_a_fit_never_sees_the_span_that_it_is_judged_on(run, tank, held_out):
    result = run(f"fit tank.toml log.csv --validate {held_out} --json").json
    k, fitted = result["params"]["k"], {n: getattr(tank, n)[:11] for n in ("hours", "probe")}
    exact = tank.exact(**fitted, k=k)
    assert result["log_likelihood"] == pytest.approx(exact["log_likelihood"])
    errors = tank.probe[11:] - free_run(tank, 10, exact["mean"][-1], k)[1:]
    assert result["validation"]["rmse"]["probe"] == pytest.approx(rms(errors))


def test_a_fit_is_judged_on_the_whole_of_another_file(run, tank):
    tank.frame().assign(probe=tank.probe + 1).to_csv("other.csv", index=False)
    line = "fit tank.toml log.csv --last '2024-03-01 13:00' --validate other.csv"
    result = run(f"{line} --json").json
    errors = tank.probe + 1 - free_run(tank, k=result["params"]["k"])
    assert result["validation"]["rmse"]["probe"] == pytest.approx(rms(errors))
    before = Path("other.csv").read_text()
    run(f"{line} -o other.csv", code=2)
    assert Path("other.csv").read_text() == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit tank.toml log.csv --validate 100%", "a share between 0% and 100%"),
        ("fit tank.toml log.csv --validate 2030-01-01", "must leave samples on both sides"),
        ("fit tank.toml log.csv --validate absent.csv", "absent.csv"),
        ("validate tank.toml log.csv --after soon", "--after"),
        ("validate tank.toml log.csv --steps 40", "from 1 to 14"),
    ],
)
def test_mistakes_are_named(run, line, message):
    assert message in run(line, code=2).err


def test_a_saved_fit_widens_the_forecast_as_python_does_and_says_so(run):
    file = jf.load_model("tank.toml")
    fit = jf.fit(
        file.model, jf.read_data("log.csv", file).samples, {"k": jf.Positive(), "T0": jf.Real()}
    )
    run("fit tank.toml log.csv --free T0=real --save fitted.toml")
    line = "forecast fitted.toml log.csv --at '2024-03-01 20:00'"
    result = run(f"{line} --json").json
    assert result["uncertain_parameters"] == ["k", "T0"]
    np.testing.assert_allclose(result["columns"]["T_sd"], fit.forecast([12.0]).std[0], rtol=1e-3)
    assert "the errors of 'k', 'T0'" in run(line).err

    exact = run(f"{line} --exact-parameters --json").json
    assert exact["uncertain_parameters"] == []
    assert exact["columns"]["T_sd"][0] < 0.99 * result["columns"]["T_sd"][0]
    changed = run(f"{line} --set k=0.6 --json").json
    assert changed["uncertain_parameters"] == ["T0"] and "'k' as exact" in str(changed["notes"])

    run("fit fitted.toml log.csv --save again.toml")
    again = run(f"{line.replace('fitted', 'again')} --json").json
    assert again["uncertain_parameters"] == ["k"]
