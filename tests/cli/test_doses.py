"""Dosing records, events and steps from the command line."""

from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.unoptimised

MODEL = """format = 2
[states]
A = { drift = "-k*A", mean = 0, sd = 0 }
[events.wash]
at = 5
set = { A = "A/2" }
[observations]
DV = { value = "A", sd = 0.01 }
[parameters]
k = { value = 0.2, fit = "positive" }
"""
DATA = "ID,TIME,AMT,RATE,DV\n7,0,100,0,.\n7,1,0,0,80\n7,2,30,10,.\n7,6,0,0,20\n"
DATA += "8,0,50,0,.\n8,3,0,0,25\n"


def level(k, t):
    """Of subject 7, from t = 5 on."""
    return (100 * np.exp(-5 * k) + 10 * (1 - np.exp(-3 * k)) / k) / 2 * np.exp(-k * (t - 5))


@pytest.fixture(autouse=True)
def files(run):
    Path("drug.toml").write_text(MODEL)
    Path("drug.csv").write_text(DATA)


def test_check_shows_the_events_and_the_doses(run):
    shown = " ".join(run("check drug.toml drug.csv").out.split())
    for part in ("at model time 5", "A = A/2", "7 2 A 30 3", "each subject in 'ID'"):
        assert part in shown


@pytest.mark.slow
def test_a_simulated_table_keeps_its_doses_and_is_fitted_back(run):
    run("simulate drug.toml drug.csv --every 1.5 --set k=0.3 --output made.csv")
    assert run("fit drug.toml made.csv --save fitted.toml").code == 0
    saved = Path("fitted.toml").read_text()
    assert "[events.wash]" in saved
    assert float(saved.split("value = ")[2].split(",")[0]) == pytest.approx(0.3, rel=1e-3)


@pytest.mark.slow
def test_a_forecast_takes_planned_doses(run):
    Path("drug.csv").write_text(DATA.partition("8,0")[0])
    Path("plan.csv").write_text("TIME,AMT,EVID\n8,40,1\n")
    frame = run("forecast drug.toml drug.csv --inputs plan.csv --at 8 --at 9 --output -").frame
    np.testing.assert_allclose(frame["A"], [level(0.2, 8), level(0.2, 9) + 40 / np.e**0.2], 1e-6)


@pytest.mark.slow
def test_a_discrete_template_is_simulated_step_by_step(run):
    run("template univariate_growth --output growth.toml")
    assert list(run("simulate growth.toml --until 3 --output -").frame["t"]) == [0, 1, 2, 3]
