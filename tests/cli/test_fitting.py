from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, minimize_scalar

import jaxfilter as jf

MODELS = Path(__file__).parents[1] / "files" / "models"


def published(run, data_dir, name):
    result = run(f"fit '{MODELS / name}.toml' '{data_dir / name}.csv' --json").json
    assert result["converged"] is True
    return result


@pytest.mark.slow
def test_armadillo(run, data_dir):
    result = published(run, data_dir, "armadillo")
    names = ("Ro", "Ri", "Cw", "Ci", "sigma_w", "sigma_v", "Tw0")
    values = (0.017593, 0.001984, 169.597112, 18.946350, 0.521344, 0.034325, 26.594539)
    errors = (0.000927, 0.000075, 7.662583, 0.771580, 0.046986, 0.002333, 0.130517)
    assert result["log_likelihood"] == pytest.approx(331.057569, abs=1e-4)
    assert [result["params"][name] for name in names] == pytest.approx(values, rel=5e-4)
    assert [result["std_errors"][name] for name in names] == pytest.approx(errors, rel=0.15)


@pytest.mark.slow
def test_nile(run, data_dir):
    result = published(run, data_dir, "nile")
    assert result["params"] == pytest.approx({"r": 15099, "q": 1469.1}, rel=2e-4)


@pytest.mark.slow
def test_alpha_pinene(run, data_dir):
    *rates, sigma = published(run, data_dir, "alpha_pinene")["params"].values()
    assert rates == pytest.approx(
        1e-5 * np.array([5.9256, 2.9632, 2.045, 27.473, 4.0073]), rel=3e-3
    )
    assert 40 * sigma**2 == pytest.approx(19.8721, rel=2e-4)


def test_a_saved_fit_serves_the_other_commands(run, tank):
    best = minimize_scalar(lambda k: -tank.exact(k=k, q=0.4)["log_likelihood"], (0.3, 0.7))
    shown = run("fit tank.toml log.csv --set q=0.4 --save fitted.toml -o k.csv --profile")
    assert "1/h" in shown.out
    (row,) = pd.read_csv("k.csv").itertuples()
    assert row.estimate == pytest.approx(best.x, rel=1e-4)
    for end in (row.profile_low_95, row.profile_high_95):
        drop = -best.fun - tank.exact(k=end, q=0.4)["log_likelihood"]
        assert drop == pytest.approx(1.92, abs=0.02)
    saved = jf.load_model("fitted.toml")
    assert "# the loss" in saved.text and "fitted to log.csv, converged" in saved.text
    assert run("filter fitted.toml log.csv --json").json["log_likelihood"] == pytest.approx(
        -best.fun
    )
    saved.save("other.toml", {"k": 2})
    assert "fitted to" not in Path("other.toml").read_text("utf-8")


def test_no_convergence_is_an_exit_code_and_is_said_everywhere(run):
    line = "fit tank.toml log.csv --set k=40 --max-steps 1 --json --save next.toml --report r.html"
    result = run(line, code=1)
    assert result.json["converged"] is False and result.json["std_errors"] == {"k": None}
    assert "--max-steps" in result.err
    assert "DID NOT CONVERGE" in Path("next.toml").read_text("utf-8")
    assert 'role="alert">The fit did not converge' in Path("r.html").read_text("utf-8")


@pytest.mark.slow
def test_a_value_for_each_experiment(run, tank):
    rows = tank.frame()
    pd.concat([rows.assign(run="A"), rows.assign(run="B", probe=rows.probe + 0.3)]).to_csv(
        "two.csv"
    )
    run("fit tank.toml two.csv --experiment run --free T0=-9:9 --per-experiment T0 -o fit.csv")

    def cost(p):
        a, b = tank.exact(k=p[0], T0=p[1]), tank.exact(k=p[0], T0=p[2], probe=tank.probe + 0.3)
        return -a["log_likelihood"] - b["log_likelihood"]

    table = pd.read_csv("fit.csv")
    assert table["parameter"].tolist() == ["k", "T0[A]", "T0[B]"]
    assert table["estimate"].tolist() == pytest.approx(minimize(cost, [0.5, 1, 1]).x, rel=1e-3)


def test_a_saved_fit_keeps_the_unit_of_time_that_it_was_made_in(run):
    fitted = run("fit tank.toml log.csv --time-scale 1800 --save fitted.toml --json").json
    again = run("filter fitted.toml log.csv --json").json
    assert again["log_likelihood"] == pytest.approx(fitted["log_likelihood"])


@pytest.mark.parametrize(
    ("written", "typed", "saved"),
    [
        ("0.1, fit = [0, 0.2]", "", {"k": (0, 0.2)}),
        ("0.1, fit = [0, 0.2]", "--free k=0:9", {"k": (0, 9)}),
        ("0.1, fit = [0, 0.2]", "--free k=positive", {"k": "positive"}),
        ('0.5, fit = "positive"', "--set k=-1 --free k=-2:0", {"k": (-2, 0)}),
    ],
)
def test_a_fit_is_saved_wherever_its_estimate_ends(run, written, typed, saved):
    text = Path("tank.toml").read_text("utf-8").replace('0.5, fit = "positive"', written)
    Path("limited.toml").write_text(text, "utf-8")
    result = run(f"fit limited.toml log.csv {typed} --save fitted.toml --json").json
    file = jf.load_model("fitted.toml")
    assert (file.params["k"], file.fit) == (result["params"]["k"], saved)
    assert "# the loss" in file.text and bool(typed) == ("does not admit" in str(result["notes"]))


@pytest.mark.slow
def test_a_positive_estimate_that_ends_on_zero_is_saved_and_can_be_fitted_again(run, monkeypatch):
    fit = jf.identification.fit

    def vanishing(*arguments, **options):
        result = fit(*arguments, **options)
        result.params["k"] = 0.0
        return result

    with monkeypatch.context() as patch:
        patch.setattr(jf.identification, "fit", vanishing)
        run("fit tank.toml log.csv --save fitted.toml")
    file = jf.load_model("fitted.toml")
    assert (file.params["k"], file.fit["k"]) == (0, (0, np.inf))
    best = run("fit tank.toml log.csv --json").json["params"]
    assert run("fit fitted.toml log.csv --json").json["params"] == pytest.approx(best, rel=1e-3)


def test_an_interrupted_profile_does_not_lose_the_fit(run, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(jf.Fit, "profile", interrupt)
    run("fit tank.toml log.csv --profile --save fitted.toml", code=130)
    assert "converged" in jf.load_model("fitted.toml").text
