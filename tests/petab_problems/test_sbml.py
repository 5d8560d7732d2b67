"""SBML models against closed forms and SciPy."""

import math
import sys

import jax
import numpy as np
import pytest
from petab_files import event, reaction, sbml
from scipy.integrate import solve_ivp

import jaxfilter as jf
from jaxfilter.files import limits

pytestmark = pytest.mark.unoptimised

DECAY = {
    "species": {"A": 2},
    "parameters": {"k": 0.5},
    "reactions": {"loss": reaction({"A": 1}, {}, "cell * k * A")},
}


@pytest.fixture
def load(tmp_path):
    def load(text=None, **parts):
        (tmp_path / "model.xml").write_text(text or sbml(**parts))
        return jf.load_model(tmp_path / "model.xml")

    return load


def at_start(model, function, t=0.0):
    names = model.state_names if function == "drift" else model.channel_names
    values = getattr(model, function)(t, model.initial().mean, np.zeros(0), model.params)
    return dict(zip(names, map(float, values), strict=True))


def observed(model, ts):
    nothing = np.full((len(ts), len(model.channel_names)), np.nan)
    estimate = jf.EKF().filter(model, jf.Samples(np.array(ts, float), nothing, t0=0.0))
    return dict(zip(model.channel_names, np.asarray(estimate.observation_mean).T, strict=True))


def test_amounts_concentrations_and_stoichiometry(load):
    file = load(
        compartments={"cell": 2, "nucleus": 0.5},
        species={
            "A": {"initialAmount": 6},
            "B": {"initialConcentration": 4, "compartment": "nucleus", "conversionFactor": "own"},
            "N": {"initialConcentration": 5, "hasOnlySubstanceUnits": True},
            "E": {"initialConcentration": 7, "boundaryCondition": True},
        },
        parameters={"k": 100, "all": 3, "own": 10, "twice": None, "seen": None},
        functions={"law": "lambda(A, k, k * A^2)", "outer": "lambda(k, A, law(k, A))"},
        initial={"twice": "2 * A + time", "made": "1 + 3"},
        rules={"seen": "bind + rateOf(N)"},
        reactions={
            "bind": reaction(
                {"A": 2, "E": 1}, {"B": ("made", 1), "A": 1}, "outer(A, k)", {"k": 0.1}
            ),
            "drain": reaction({"N": 1}, {}, "twice * E * N"),
        },
        model={"conversionFactor": "all"},
    )
    model = file.observing("A", "N", "seen").model
    assert model.state_names == ("A", "B", "N")
    np.testing.assert_allclose(model.initial().mean, [3, 4, 10])
    bind, drain = 0.1 * 3**2, 6 * 7 * 10
    expected = {"A": -3 * bind / 2, "B": 4 * 10 * bind / 0.5, "N": -3 * drain}
    assert at_start(model, "drift") == pytest.approx(expected)
    assert at_start(model, "observe") == pytest.approx({"A": 3, "N": 10, "seen": bind - 3 * drain})
    # What an initial assignment gives follows the parameters.
    changed = model.with_params(cell=3.0, **{"bind.k": 0.2})
    assert at_start(changed, "drift")["A"] == pytest.approx(-3 * 0.2 * 2**2 / 3)


def test_level_2(load):
    text = sbml(**DECAY | {"reactions": {"r": reaction({"A": 1}, {}, "k * A", {"k": 3})}})
    old = text.replace("level3/version2/core", "level2/version4")
    old = old.replace('level="3" version="2"', 'level="2" version="4"')
    old = old.replace("LocalParameters", "Parameters").replace("localParameter", "parameter")
    count = '<stoichiometryMath><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>k</ci></math>'
    old = old.replace('stoichiometry="1" constant="true">', f">{count}</stoichiometryMath>")
    assert at_start(load(old).model, "drift") == pytest.approx({"A": -0.5 * 3 * 2})


def test_the_functions_of_mathml(load):
    x = 0.3
    expected = {
        "sec(x) + csc(x) - cot(x)": 1 / math.cos(x) + 1 / math.sin(x) - 1 / math.tan(x),
        "sech(x) + csch(x) - coth(x)": 1 / math.cosh(x) + 1 / math.sinh(x) - 1 / math.tanh(x),
        "arcsec(1/x) + 2*arccsc(1/x) + arccot(x)": math.acos(x)
        + 2 * math.asin(x)
        + math.atan(1 / x),
        "arcsech(x) + 2*arccsch(x) + arccoth(1/x)": math.acosh(1 / x)
        + 2 * math.asinh(1 / x)
        + math.atanh(x),
        "log(3, x) + log10(x) + ln(x) + log(2, x)": sum(math.log(x, b) for b in (3, 10, math.e, 2)),
        "root(3, x) + sqrt(x) + (-x)^3 + x^x": x ** (1 / 3) + x**0.5 - x**3 + x**x,
        "floor(-x) + 2*ceil(x) + abs(-x) + factorial(4)": -1 + 2 + x + 24,
        "quotient(-7*x, 1) + rem(-7*x, 1)": -2.1,
        "min(x, 2, -1) + max(x, 0.1) + exp(x)": -1 + x + math.exp(x),
        "pi + exponentiale + avogadro / 1e23": math.pi + math.e + 6.02214179,
        "piecewise(1, x > 1, 2, x > 0.2, 3, x > 0.1, 4)": 2,
        "piecewise(1, lt(0, x, 0.2), 5) + (x > 0) + (x > 0.1)": 7,
        "xor(x > 0, x > 1, x > 0.1) + 2*implies(x > 1, false) + 4*(!(x == 0.3) || x != 1)": 6,
        "1 - x - (2 - x) - -x / 2 / 4": -1 + x / 8,
        '<cn type="rational">1<sep/>4</cn>': 0.25,
        "<apply><log/><ci>x</ci></apply>": math.log10(x),
        "<apply><plus/>" + "<ci>x</ci>" * 400 + "</apply>": 400 * x,
    }
    rules = {f"v{k}": formula for k, formula in enumerate(expected)}
    file = load(parameters={"x": x} | dict.fromkeys(rules), rules=rules, rates={"x": 1})
    values = at_start(file.observing(*rules).model, "observe")
    assert dict(zip(expected, values.values(), strict=True)) == pytest.approx(expected)


def test_compartments_that_grow_dilute_their_species(load):
    file = load(
        compartments={"cell": 2, "bag": 9},
        species={
            "A": 3,
            "B": {"initialAmount": 1, "compartment": "bag"},
            "C": {"initialConcentration": 5, "boundaryCondition": True},
            "D": 1,
        },
        rates={"cell": "0.3 * cell", "D": 2},
        rules={"bag": "1 + time^2"},
        reactions={"move": reaction({"A": 1}, {"B": 1}, "0.4 * A^2")},
    )
    ts = np.array([0, 0.7, 2])
    cell, values = 2 * np.exp(0.3 * ts), observed(file.model, ts)

    def rate(t, amount):
        return -0.4 * (amount / (2 * np.exp(0.3 * t))) ** 2

    (a,) = solve_ivp(rate, (0, 2), [6], t_eval=ts, rtol=1e-11, atol=1e-12).y
    expected = {"A": a / cell, "B": (7 - a) / (1 + ts**2), "C": 10 / cell, "D": 1 + 2 * ts}
    for name, value in expected.items():
        np.testing.assert_allclose(values[name], value, rtol=1e-6, err_msg=name)


def test_timed_events_come_before_a_sample_and_in_order_of_priority(load):
    counters = dict.fromkeys(
        ("start", "never", "open", "order", "held", "fresh", "gate", "lost"), 0
    )
    events = [
        event("time >= INF", {"never": 2}),
        event("time >= 0", {"start": 1}, initially=False),
        event("time >= 0", {"never": 1}),
        event("time > 0", {"open": "open + 10"}),
        event("time > 1", {"open": "open + 1"}),
        event("2 * time - T >= 0", {"order": "order * 3"}, priority=1, held=False),
        event("time >= 1", {"order": "order + 2", "gate": 1}, priority=2),
        event("time == 1", {"held": "order + 5"}, priority=0),
        event("1 <= time", {"fresh": "order + 5"}, priority=0, held=False),
        event("time >= 1 && gate < 1", {"lost": 1}, priority=0, persistent=False),
        event("order > 5", {"cell": 4}),
    ]
    model = load(species={"A": 8}, parameters=counters | {"T": 2}, events=events).model
    values = {name: value.tolist() for name, value in observed(model, [0, 0.5, 1, 2]).items()}
    assert values == {
        "start": [1, 1, 1, 1],
        "never": [0, 0, 0, 0],
        "open": [0, 10, 10, 11],
        "order": [0, 0, 6, 6],
        "held": [0, 0, 5, 5],
        "fresh": [0, 0, 11, 11],
        "gate": [0, 0, 1, 1],
        "lost": [0, 0, 0, 0],
        "cell": [1, 1, 4, 4],
        "A": [8, 8, 2, 2],
    }


@pytest.mark.slow
def test_events_on_the_state_set_each_other_off_once(load):
    events = [
        event("x >= 1", {"x": 0, "y": "y + 2"}),
        event("y > 3", {"count": "count + 1"}),
        event("x > 0.5 && time >= 1.7 && time < 2.2", {"window": "window + time"}),
        event("y > 0", {"left": "left + 1"}),
    ]
    parameters = dict.fromkeys(("x", "y", "count", "window", "left"), 0) | {"v": 1}
    model = load(parameters=parameters, rates={"x": "v", "y": 0.1}, events=events).model
    values = observed(model, [0.6, 1.6, 3.6])
    expected = {"x": [0.6] * 3, "y": [0.06, 2.16, 6.36], "count": [0, 0, 1], "left": [1, 1, 1]}
    for name, value in (expected | {"window": [0, 0, 1.7]}).items():
        np.testing.assert_allclose(values[name], value, atol=1e-7, err_msg=name)


@pytest.mark.slow
def test_the_gradient_follows_the_time_of_an_event(load):
    parts = DECAY | {
        "parameters": {"k": 0.5, "T": 1},
        "events": [event("time >= T", {"A": "A + 3"})],
    }
    model, data = load(**parts).model, jf.Samples([2.0], [[0.0]], t0=0.0)
    gradient = jax.grad(lambda T: jf.EKF().log_likelihood(model.with_params(T=T), data))(1.0)
    dose = 3 * math.exp(-0.5)
    assert gradient == pytest.approx(-(2 * math.exp(-1) + dose) * 0.5 * dose, rel=1e-6)


def test_langevin_noise_counts_both_directions_of_a_reaction(load):
    swap = reaction({"A": 2}, {"B": 1}, "cell * (3 * A - 5 * B) / 2", reversible=True)
    file = load(compartments={"cell": 4}, species={"A": 2, "B": 1}, reactions={"swap": swap})
    noisy = file.with_process_noise({"B": 0.7}, reactions=0.1)
    assert noisy.fit == {"process_sd_B": "positive", "langevin_scale": "positive"}
    model = noisy.model
    g = model.diffusion(0.0, model.initial().mean, np.zeros(0), model.params)
    change = np.array([-2, 1]) / 4
    expected = 0.1**2 * 4 * (6 + 5) / 2 * np.outer(change, change) + np.diag([0, 0.7**2])
    np.testing.assert_allclose(g @ g.T, expected)
    assert file.model.diffusion is None
    for arguments, words in [
        ({"states": {"C": 1}}, "not a state"),
        ({"reactions": 0}, "above zero"),
    ]:
        with pytest.raises(ValueError, match=words):
            file.with_process_noise(**arguments)


@pytest.mark.slow
def test_simulation_and_filters_take_its_events_and_noise(load):
    """Each molecule survives by itself, so the count's mean and variance are binomial."""
    parts = DECAY | {"species": {"A": 400}, "events": [event("time >= 1", {"A": "2 * A"})]}
    model, alive = load(**parts).with_process_noise(reactions=1.0).model, math.exp(-0.5)
    mean, sd = 2 * 400 * alive, 2 * math.sqrt(400 * alive * (1 - alive))
    ts = np.array([0.0, 1.0])
    ends = jf.simulate(model, ts, key=jax.random.key(0), runs=2000).states[:, -1, 0]
    np.testing.assert_allclose([ends.mean(), ends.std()], [mean, sd], atol=1.5)
    estimate = jf.UKF().filter(model, jf.Samples(ts, [np.nan, np.nan]))
    np.testing.assert_allclose([estimate.mean[-1, 0], estimate.std[-1, 0]], [mean, sd], rtol=1e-5)


def test_saving_changes_only_the_values(load, tmp_path):
    file = load(**DECAY | {"reactions": {"r": reaction({"A": 1}, {}, "j * k * A", {"j": 3})}})
    new = {"k": 0.25, "r.j": 7.0, "cell": 2.0}
    file.save(tmp_path / "new.xml", new, remark="a --> b")
    assert jf.load_model(tmp_path / "new.xml").params == file.params | new
    with pytest.raises(jf.FileError, match="no place for 'noise_sd_A'"):
        file.save(tmp_path / "other.xml", {"noise_sd_A": 2})
    with pytest.raises(jf.FileError, match="is an input"):
        file.save(file.path)
    assert not (tmp_path / "other.xml").exists()


_PACKAGE = 'xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="{1}"'
_DOUBLING = {"f0": "lambda(x, x + 1)"}
_DOUBLING |= {f"f{k + 1}": f"lambda(x, f{k}(x + 1) * f{k}(x + 2))" for k in range(40)}
_FAST = {"r": reaction({"A": 1}, {}, "A", fast=True)}


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"algebraic": ["A - 1"]}, "algebraic rules are not supported"),
        ({"rates": {"k": "delay(A, 1)"}}, "delay is not supported"),
        ({"events": [event("A < 1", {"A": 2}, delay=1)]}, "delay is not supported"),
        ({"events": [event("A == 1", {"A": 2})]}, "equality with something that moves"),
        ({"reactions": _FAST, "version": 1}, "fast reactions are not supported"),
        ({"reactions": {"r": reaction({"A": 1}, {}, None)}}, "'r' has no kinetic law"),
        ({"root": _PACKAGE.format("novel", "true")}, "package 'novel' is not supported"),
        ({"rates": {"k": "factorial(k)"}}, "'factorial' is not supported"),
        ({"rates": {"k": "kk"}}, "the rule for 'k': 'kk' is not defined. Did you mean 'k'"),
        ({"rates": {"A": 1}}, "changes 'A', which has a rule too"),
        ({"parameters": {"k": None}}, "'k' is needed, but has no value"),
        ({"initial": {"k": "A", "A": "k"}}, "defined in a circle"),
        ({"functions": {"f": "lambda(x, f(x))"}, "rates": {"k": "f(k)"}}, "calls itself"),
        ({"functions": _DOUBLING, "rates": {"k": "f40(k)"}}, "beyond the limit"),
        ({"parameters": {"k": 1, "A": 1}}, "'A' is defined twice"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(load, monkeypatch, parts, words):
    monkeypatch.setattr(limits, "FORMULA_TERMS", 2000)
    with pytest.raises(jf.FileError, match=f"model.xml: .*{words}"):
        load(**DECAY | parts)


def test_a_known_package_is_refused_only_if_it_is_required_and_used(load):
    assert load(**DECAY, root=_PACKAGE.format("layout", "false")).params["k"] == 0.5
    text = sbml(**DECAY, root=_PACKAGE.format("comp", "true"))
    port = '<comp:listOfPorts><comp:port comp:id="p" comp:idRef="A"/></comp:listOfPorts>'
    assert load(text.replace("</model>", f"{port}</model>")).params["k"] == 0.5
    part = '<comp:submodel comp:id="part" comp:modelRef="other"/>'
    with pytest.raises(jf.FileError, match="package 'comp' is not supported"):
        load(
            text.replace("</model>", f"<comp:listOfSubmodels>{part}</comp:listOfSubmodels></model>")
        )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('<!DOCTYPE sbml [<!ENTITY a "b">]><sbml>&a;</sbml>', "DOCTYPE"),
        ("<html/>", "not SBML"),
        (sbml(**DECAY)[:-30], "not well-formed"),
        ("<sbml>" + "<a>" * 2000, "nested beyond"),
        (sbml(**DECAY).replace('value="0.5"', 'value="half"'), "line "),
    ],
    ids=range(5),
)
def test_faulty_xml_is_refused(load, text, words):
    with pytest.raises(jf.FileError, match=words):
        load(text)


def test_a_missing_extra_is_named(load, monkeypatch):
    text = sbml(**DECAY)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(jf.FileError, match=r'pip install "jaxfilter\[petab\]"'):
        load(text)
