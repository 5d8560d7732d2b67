"""The IMM and the MHE on the command line."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

LEAKY = Path(__file__).parents[1] / "stored" / "model_format_2_modes.toml"


@pytest.mark.slow
def test_a_file_with_modes_is_simulated_and_filtered_with_them(run):
    shutil.copy(LEAKY, "leaky.toml")
    run("simulate leaky.toml --until 40 --every 0.25 --output data.csv")
    outcome = run("filter leaky.toml data.csv --output states.csv --plot states.png --json")
    truth, states = pd.read_csv("data.csv"), pd.read_csv("states.csv")
    leaking = truth["mode_true"] == "leaking"
    assert 0.2 < leaking.mean() < 0.9
    assert np.mean((states["leaking_probability"] > 0.5) == leaking) > 0.85
    assert outcome.json["filter"] == "IMM"
    last = outcome.json["mode_probabilities"]["sound"]
    assert_allclose(last, states["sound_probability"].iloc[-1], atol=1e-9)


@pytest.mark.slow
def test_the_mhe_of_a_linear_tank_is_its_kalman_filter(run):
    ours, exact = (
        run(f"filter tank.toml log.csv -f {f} -o -").frame for f in ("mhe:horizon=2", "kalman")
    )
    assert_allclose(ours[["T", "T_sd"]], exact[["T", "T_sd"]], rtol=1e-8)


def test_modes_are_shown_and_mistakes_named(run):
    shutil.copy(LEAKY, "leaky.toml")
    assert "leak = hole" in run("check leaky.toml").out
    assert "needs the model file to have modes" in run("filter tank.toml log.csv -f imm", 2).err
    assert "must be a Gaussian one" in run("compare leaky.toml --until 1 -f imm:filter=mhe", 2).err
