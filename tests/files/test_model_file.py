import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxfilter.files import FileError, FileWarning, limits, load_model, read_data

MODELS = Path(__file__).parent / "models"
SIR = """\
format = 1
[inputs]
N = { default = 100, hold = "linear", column = "Head count" }
[states]
S = { drift = "-lambda*S", diffusion = { w = "-s*S" }, mean = "S0", sd = 2, bounds = [0, inf] }
I = { drift = "lambda*S - gamma*I", diffusion = { w = "s*S" }, mean = 1, variance = 9 }
[states.E]
diffusion = 0.5
mean = 0
sd = "s"
angle = true
correlation = { I = -0.5 }
[expressions]
lambda = "contact*I/N"  # uses a later line
contact = "beta*(1 + sin(2*pi*t))"
[observations]
I = { value = "I^2", sd = "s*I", correlation = { phase = 0.25 } }
phase = { value = "E", variance = 4, angle = true }
[parameters]
beta = { value = 0.5, fit = "positive" }  # per day
gamma = { value = 0.25, fit = [0, 1] }
S0 = { value = 99, fit = "real" }
s = 0.1  # known
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_text(text, encoding=encoding)
        return load_model(tmp_path / "model.toml")

    return load


def test_the_functions_are_those_written(load):
    file = load(SIR, "utf-8-sig")
    model = file.model
    at = (0.25, jnp.array([80.0, 20.0, 1.0]), jnp.array([100.0]), model.params)
    np.testing.assert_allclose(model.drift(*at), [-16, 11, 0])
    g = np.asarray(model.diffusion(*at))
    np.testing.assert_allclose(g @ g.T, [[64, -64, 0], [-64, 64, 0], [0, 0, 0.25]])
    np.testing.assert_allclose(model.observe(*at), [400, 1])
    np.testing.assert_allclose(model.noise_cov(*at), [[4, 1], [1, 4]])
    prior = model.with_params(S0=50.0).initial()
    np.testing.assert_allclose(prior.mean, [50, 1, 0])
    np.testing.assert_allclose(prior.cov, [[4, 0, 0], [0, 9, -0.15], [0, -0.15, 0.01]])
    assert file.fit == {"beta": "positive", "gamma": (0, 1), "S0": "real"}
    assert (model.state_angles, model.channel_angles) == (("E",), ("phase",))
    assert dict(model.state_bounds) == {"S": (0, np.inf)}
    assert model.default_inputs.tolist() == [100]


def test_whole_powers_stay_polynomial_and_only_what_is_used_is_traced(load):
    model = load(SIR.replace("I^2", "I^(1 + 1.0)")).model
    jaxpr = str(jax.make_jaxpr(model.observe)(0.0, jnp.ones(3), jnp.ones(1), model.params))
    assert "integer_pow" in jaxpr and "sin" not in jaxpr


def test_reactions_follow_mass_action(load):
    model = load("""format = 1
        [states]
        A = { mean = 0, sd = 0, drift = "1 - A" }
        B = { mean = 0, sd = 0 }
        C = { mean = 0, sd = 0 }
        T = { mean = 0, sd = 0, drift = "10*r1" }
        [reactions]
        r1 = { equation = "A + 2B <-> C", k = "1 + k", k_reverse = "k - 0.5" }
        r2 = { equation = "B + C -> 2 C", k = 4 }
        r3 = { equation = "A + A ->", k = 0.5 }
        r4 = { equation = "0 -> 0.5 B", k = 6 }
        [observations]
        y = { value = "A", sd = 1 }
        [parameters]
        k = 1
    """).model
    a, b, c = 2.0, 3.0, 5.0
    r1, r2, r3, r4 = 2 * a * b**2 - 0.5 * c, 4 * b * c, 0.5 * a**2, 6
    expected = [1 - a - r1 - 2 * r3, -2 * r1 - r2 + r4 / 2, r1 + r2, 10 * r1]
    found = model.drift(0.0, jnp.array([a, b, c, 0]), jnp.zeros(0), model.params)
    np.testing.assert_allclose(found, expected)
    assert model.diffusion is None


REACTION = '[reactions]\nr = {{ equation = "{}", k = 1 }}\n[parameters]'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma*I", "gama*I", r"line 6, states.I.drift: unknown name 'gama'. Did you mean 'gamma'"),
        ("diffusion = 0.5", "difusion = 0.5", "line 8, states.E.difusion.*'diffusion'"),
        ("[observations]", "[outputs]", "line 16.*Did you mean 'observations'"),
        ('"linear"', '"liner"', "line 3, inputs.N.hold.*Did you mean 'linear'"),
        ("format = 1", "", "format: this key is missing"),
        ("mean = 0\n", "", "line 7, states.E.mean: this key is missing"),
        ("mean = 0\n", 'mean = "contact"\n', "only on parameters, but this depends on 't'"),
        ("sd = 2", "sd = -2", "zero or more"),
        ("sd = 2,", "", "either sd or variance"),
        ("I = -0.5", "I = -1.5", "between -1 and 1"),
        ("phase = 0.25", "phse = 0.25", "Did you mean 'phase'"),
        ('"beta*', '"lambda*', "in terms of itself"),
        ("s = 0.1", "s = 0.1\nS = 1", "line 24.*already defined.*line 5"),
        ("s = 0.1", "s = 0.1\nt = 1", "'t' is the time"),
        ("s = 0.1", "s = nan", "finite number"),
        ("s = 0.1", "s = true", "finite number"),
        ("s = 0.1", "s = 0,1", "not valid TOML.*line 23"),
        ("value = 0.5", "value = 0", "a positive value"),
        ("value = 0.25", "value = 2", "from 0 to 1"),
        ("[0, 1]", "[1, 0]", "low below high"),
        ("[inputs]", "[time]\nscale = -1\n[inputs]", "line 3, time.scale.*positive"),
        ("[inputs]", '[time]\nzone = "Berlin"\n[inputs]', "Europe/Berlin"),
        ("[parameters]", REACTION.format("S + i -> E"), "equation.*Did you mean 'I'"),
        ("[parameters]", REACTION.format("S <-> E"), "k_reverse: this key is missing"),
        ("[parameters]", REACTION.format("S -> I -> E"), "one arrow"),
        ("[parameters]", REACTION.format("65 S -> E"), "at most 64"),
        ("s = 0.1", "s = " + "[" * 5000, "TOML|nested"),
        ("# known", "#" * limits.MODEL_FILE_BYTES, "limit of 1 MiB"),
        ("[inputs]", "[inputs]\n" + "".join(f"u{i}={{}}\n" for i in range(1000)), "limit is 1,000"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_get_their_place_and_cause(load, old, new, message):
    assert old in SIR
    with pytest.raises(FileError, match=message):
        load(SIR.replace(old, new))


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    st.sampled_from([i for i, character in enumerate(SIR) if character == "="]),
    st.sampled_from(["[]", "{}", "1", '""', "true", "[{}]", "2024-01-01", "{a = 1}", "inf"]),
)
@pytest.mark.filterwarnings("ignore::jaxfilter.files.FileWarning")
def test_a_value_of_the_wrong_kind_gives_only_a_clear_error(tmp_path_factory, at, value):
    path = tmp_path_factory.getbasetemp() / "wrong.toml"
    line, rest = SIR[at:].split("\n", 1)
    closing = "}" * (line.count("}") - line.count("{"))
    path.write_text(f"{SIR[:at]}= {value}{closing}\n{rest}")
    try:
        assert load_model(path).text
    except FileError as error:
        assert "wrong.toml, " in str(error)


def test_a_fitted_parameter_that_nothing_uses_warns(load):
    with pytest.warns(FileWarning, match=r"line 24, parameters\.k"):
        load(SIR + 'k = { value = 1, fit = "real" }')


def test_saving_changes_the_values_and_nothing_else(load, tmp_path):
    file, path = load(SIR), tmp_path / "fitted.toml"
    file.save(path, {"beta": jnp.asarray(0.75), "s": 1 / 3, "S0": 99})
    expected = SIR.replace("value = 0.5", "value = 0.75").replace("s = 0.1", f"s = {1 / 3}")
    assert path.read_text() == expected
    for params, message in [
        ({"bet": 1}, "'beta'"),
        ({"s": np.nan}, "finite"),
        ({"beta": -1}, "pos"),
    ]:
        with pytest.raises(FileError, match=message):
            file.save(path, params)
    with pytest.raises(FileError, match="never replaced"):
        file.save(file.path, {"s": 2})
    assert (path.read_text(), file.path.read_text()) == (expected, SIR)


def test_the_model_file_tells_the_reader_and_arguments_override_it(load, tmp_path):
    file = load(SIR + '[time]\ncolumn = "when"\nscale = 2\nstart = 0\n[data]\nmissing = [-1]')
    path = tmp_path / "data.csv"
    path.write_text("phase,when,head count,I\n0.5,2,90,-1\n0.25,4,80,3\n")
    with pytest.warns(FileWarning, match="after `start`"):
        samples = read_data(path, file).samples
    np.testing.assert_array_equal(samples.ys, [[np.nan, 0.5], [3, 0.25]])
    assert (samples.ts.tolist(), samples.t0, samples.inputs.hold) == ([1, 2], 0, ("linear",))
    assert samples.inputs.us[:, 0].tolist() == [90, 90, 80]
    path.write_text("phase,when,I\n90,2,1\n")
    with pytest.warns(FileWarning) as caught:
        (experiment,) = read_data(path, file, time_scale=1, start=2).experiments
    assert "default is used" in str(caught[0].message) and "degrees" in str(caught[1].message)
    assert (experiment.ts.tolist(), experiment.us.tolist()) == ([2], [[100]])


def test_reading_imports_no_jax():
    script = (
        "import sys, pandas, jaxfilter.files as f\n"
        "frame = pandas.DataFrame({'year': [1], 'volume': [2]})\n"
        "f.read_data(frame, f.load_model(sys.argv[1])); print('jax' in sys.modules)"
    )
    command = [sys.executable, "-c", script, MODELS / "nile.toml"]
    assert subprocess.check_output(command, text=True).strip() == "False"


def test_pi_may_be_redefined_and_never_stands_in_for_a_parameter(load):
    at = (0.5, jnp.array([80.0, 20.0, 1.0]), jnp.array([100.0]))
    model = load(SIR + "pi = 0").model
    assert model.drift(*at, model.params)[0] == pytest.approx(-8)
    with pytest.raises(KeyError, match="gamma"):
        model.drift(*at, {"beta": 1.0, "pi": 0.0})


def test_named_columns_are_never_swapped(load):
    file = load(SIR.replace("[inputs]", "[inputs]\nv = {}"))
    frame = pd.DataFrame({"t": [0], "I": 1, "phase": 2, "v": 3, "Head count": 4, "N": 4, "deg": 90})
    for model, column in ((file, "Head count"), (file.model, "N")):
        data = read_data(frame, model, inputs={column: "zero", "v": "linear"})
        assert (data[""].us.tolist(), data[""].holds) == ([[3, 4]], ("linear", "zero"))
        for swapped in ({"inputs": [column, "v"]}, {"observations": ["phase", "I"]}):
            with pytest.raises(FileError, match="another order"):
                read_data(frame, model, **swapped)
    with pytest.warns(FileWarning, match="'deg'.* degrees"):
        read_data(frame, file, observations=["I", "deg"])
