"""PEtab's test suite, and published problems against AMICI, pyPESTO and Fides.

Only the cheaper problems run by default. With JAXFILTER_ALL_PROBLEMS=1 all twelve do.
"""

import json
import math
import os
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
import yaml

import jaxfilter as jf

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]

CASES = [f"suite_v1/{k:04}" for k in range(1, 21)]
CASES += [f"suite_v2/{k:04}" for k in range(1, 33) if k != 19]
PROBLEMS = ["Boehm", "Blasi", "Liu"]
if os.environ.get("JAXFILTER_ALL_PROBLEMS"):
    PROBLEMS += "Bachmann Brannmark Bruno Crauste Elowitz Fujita Perelson Sneyd Zheng".split()


@pytest.mark.parametrize("case", CASES)
def test_suite(data_dir, case):
    folder = data_dir / "petab" / case
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    problem = jf.load_petab(folder / f"_{folder.name}.yaml")
    table, expected = problem.simulate(), pd.read_csv(folder / "_simulations.tsv", sep="\t")
    np.testing.assert_allclose(table["simulation"], expected["simulation"], atol=1e-5)
    assert (table["residual"] ** 2).sum() == pytest.approx(solution["chi2"], abs=1e-5)
    assert problem.log_likelihood() == pytest.approx(solution["llh"], abs=1e-5)
    assert problem.log_prior() == pytest.approx(sum(solution.get("log_prior", {}).values()))


def test_a_condition_overrides_an_initial_assignment(data_dir):
    """The value is from SciPy's DOP853 on the equations of Liu and others, written out."""
    (path,) = (data_dir / "petab/problems").glob("Liu_*/*.yaml")
    assert jf.load_petab(path).log_likelihood() == pytest.approx(-723.357491, abs=1e-4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_likelihood_gradient_and_fit(data_dir, name, tmp_path):
    # These are solved thousands of times, which repays the optimiser.
    jax.config.update("jax_disable_most_optimizations", False)
    (folder,) = (data_dir / "petab/problems").glob(f"{name}_*")
    reference = json.loads((data_dir / "petab/reference.json").read_text())[folder.name]
    if name == "Liu":
        # AMICI 1.0.1 overlooks the condition that gives the control group no virus.
        folder = shutil.copytree(folder, tmp_path / "Liu", copy_function=shutil.copyfile)
        (folder / "conditions.tsv").write_text("conditionId\tu_2\nvvDD\t1e9\nctrl\t1e9\n")
    problem = jf.load_petab(next(folder.glob("*.yaml")))
    evaluate = jax.jit(jax.value_and_grad(problem.log_likelihood))
    assert evaluate(problem.params)[0] == pytest.approx(reference["nominal"], abs=2e-3)
    if "gradient" not in reference:
        return
    start = reference["start"]
    value, gradient = evaluate(start)
    assert value == pytest.approx(reference["at_start"], abs=1e-3, rel=1e-6)
    table = pd.read_csv(next(folder.glob("parameters*.tsv")), sep="\t", index_col="parameterId")
    chain = {"lin": lambda value: 1, "log": float, "log10": lambda value: value * math.log(10)}
    scaled = [gradient[k] * chain[table["parameterScale"][k]](start[k]) for k in start]
    expected = np.array([reference["gradient"][k] for k in start])
    np.testing.assert_allclose(scaled, expected, rtol=1e-4, atol=1e-5 * abs(expected).max())
    assert problem.fit(start, priors=False).log_likelihood > reference["fitted"] - 1e-2
