"""What a stored model file with laws means. A later release must pass this as it stands."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal

import jaxfilter as jf

STORED = Path(__file__).parent / "model_format_2_laws.toml"


def test_laws_and_their_arguments_survive_saving(tmp_path):
    jf.load_model(STORED).save(tmp_path / "fit.toml", {"size": 7.0})
    model = jf.load_model(tmp_path / "fit.toml").model
    laws = {name: law.at(model.params) for name, law in model.noise.items()}
    assert {name: (type(law).__name__, law.argument) for name, law in laws.items()} == {
        "assay": ("LogNormal", None),
        "flow": ("StudentT", 4),
        "load": ("Laplace", None),
        "dial": ("Rounded", 0.32),
        "clicks": ("Poisson", None),
        "cases": ("NegativeBinomial", 7),
    }
    variances = np.diagonal(model.noise_cov(0.0, np.ones(1), np.zeros(0), model.params))
    assert_allclose(variances[:5], [0.01, 0.04, 0.09, 0.16, 0])


def test_the_keys_for_censoring_and_standard_deviations():
    columns = {"t": [0, 1, 2], "level": [3, 12, 4], "level error": [0.5, 0.6, None]}
    columns |= {"assay": ["BLQ", "0.3", "9"], "flag": [0, 1, -1], "clicks": ["<5", "<=5", ">5"]}
    frame = pd.DataFrame(columns | dict.fromkeys(("flow", "load", "dial", "cases"), 1))
    (data,) = jf.read_data(frame, jf.load_model(STORED)).experiments
    assert_array_equal(data.ys.T[[0, 1, 5]], [[3, 10, 4], [0.05, 0.3, 9], [4, 5, 6]])
    assert_array_equal(data.censored.T[[0, 1, 5]], [[0, 1, 0], [-1, -1, 1], [-1, -1, 1]])
    assert_array_equal(data.sd[:, 0], [0.5, 0.6, np.nan])
