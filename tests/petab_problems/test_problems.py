"""Small PEtab problems against closed forms and SciPy."""

# The tables read best with a line for each row.
# ruff: noqa: E501

import math

import jax
import numpy as np
import pytest
from petab_files import event, reaction, sbml, write_problem
from scipy import optimize, stats

import jaxfilter as jf

pytestmark = pytest.mark.unoptimised

# dA/dt = supply - k A
TURNOVER = {
    "species": {"A": 0},
    "parameters": {"k": 9, "supply": 1, "gain": 1, "a0": 2},
    "initial": {"A": "a0 * gain"},
    "reactions": {
        "make": reaction({}, {"A": 1}, "supply"),
        "lose": reaction({"A": 1}, {}, "k * A"),
    },
}


def relaxed(a, supply, k, t):
    return supply / k + (a - supply / k) * np.exp(-k * t)


@pytest.fixture(scope="module")
def version_1(tmp_path_factory):
    path = write_problem(
        tmp_path_factory.mktemp("version_1"),
        sbml(**TURNOVER),
        version=1,
        parameter="""
            parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate
            k | log10 | 0.01 | 100 | 0.7 | 1
            high | lin | 0 | 10 | 3 | 1
            s | log | 0.01 | 10 | 0.4 | 1
            offset | lin | ~ | ~ | 0.25 | 0""",
        condition="""
            conditionId | supply | A | gain | clock
            rest | high | NaN | ~ | ~
            off | 0 | NaN | 5 | 7
            reset | NaN | s | 1 | 0.5""",
        observable="""
            observableId | observableFormula | noiseFormula | observableTransformation | noiseDistribution
            a | observableParameter1_a * gain * A + observableParameter2_a | noiseParameter1_a * a | ~ | ~
            b | sqrt(A) + clock * time | s | log10 | laplace""",
        measurement="""
            observableId | preequilibrationConditionId | simulationConditionId | time | measurement | observableParameters | noiseParameters
            a | rest | off | 1 | 9 | 1;offset | s
            a | rest | off | 1 | 20 | high; 0 | 0.1
            b | rest | off | 0 | 2.5
            b | rest | reset | 2 | 3.5
            a | ~ | off | 0.5 | 6 | 1;0 | s
            a | ~ | rest | inf | 4 | 1;0 | s""",
    )
    return jf.load_petab(path)


def version_1_exactly(k, high, s):
    off = 5 * relaxed(high / k, 0, k, 1)
    a = np.array([off + 0.25, high * off, 5 * relaxed(10, 0, k, 0.5), high / k])
    b = np.sqrt([high / k, relaxed(s, 1, k, 2)]) + np.array([0, 1])
    ys = np.array([2.5, 3.5])
    normal = stats.norm.logpdf([9, 20, 6, 4], a, a * [s, 0.1, s, s])
    laplace = stats.laplace.logpdf(np.log10(ys), np.log10(b), s) - np.log(ys * math.log(10))
    return normal.sum() + laplace.sum(), np.r_[a[:2], b, a[2:]]


def test_conditions_steady_states_overrides_and_distributions(version_1):
    assert version_1.params == {"k": 0.7, "high": 3, "s": 0.4}
    assert version_1.experiments == ("rest:off", "rest:reset", "off", "rest")
    expected, simulated = version_1_exactly(0.7, 2.0, 0.4)
    table = version_1.simulate({"high": 2})
    np.testing.assert_allclose(table["simulation"], simulated, rtol=1e-6)
    np.testing.assert_allclose(table["noise"][2:4], 0.4)
    assert table["residual"][2] == pytest.approx(math.log10(2.5 / simulated[2]) / 0.4, rel=1e-5)
    assert version_1.log_likelihood({"high": 2}) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_the_gradient_under_jit(version_1):
    gradient = jax.jit(jax.grad(version_1.log_likelihood))(version_1.params)
    expected = optimize.approx_fprime([0.7, 3, 0.4], lambda v: version_1_exactly(*v)[0], 1e-8)
    np.testing.assert_allclose([gradient[name] for name in version_1.params], expected, rtol=1e-4)


PERIODS = {
    "parameter": """
        parameterId | lowerBound | upperBound | nominalValue | estimate
        rate | 0.01 | 100 | 0.7 | true
        dose | 0 | 10 | 3 | true
        s | ~ | ~ | 0.2 | false""",
    "mapping": "petabEntityId | modelEntityId\nrate | lose.k",
    "condition": """
        conditionId | targetId | targetValue
        give | A | A + dose
        double | supply | 2 * supply
        follow | gain | A""",
    "experiment": """
        experimentId | time | conditionId
        long | -1 | double
        long | 1 | give
        long | 1 | double
        long | 2 | follow
        short | 0 | ~""",
    "observable": """
        observableId | observableFormula | noiseFormula | noisePlaceholders
        a | A * gain | sd | sd""",
    "measurement": """
        observableId | experimentId | time | measurement | noiseParameters
        a | long | 0 | 2.2 | s
        a | long | 1 | 5.1 | s
        a | long | 1 | 5.9 | 0.5
        a | short | 3 | 1.8 | s""",
}
LOCAL = TURNOVER | {
    "reactions": TURNOVER["reactions"] | {"lose": reaction({"A": 1}, {}, "k * A", {"k": 5})}
}


def test_periods_change_states_and_parameters_before_events_and_samples(tmp_path):
    model = sbml(**LOCAL, events=[event("time >= 1", {"A": "2 * A"})])
    tables = PERIODS | {"measurement": PERIODS["measurement"] + "\na | long | 2.5 | 60 | 5"}
    table = jf.load_petab(write_problem(tmp_path, model, **tables)).simulate()
    dosed = 2 * (relaxed(2, 2, 0.7, 2) + 3)
    at_2 = relaxed(dosed, 4, 0.7, 1)
    short = relaxed(2 * relaxed(2, 1, 0.7, 1), 1, 0.7, 2)
    expected = [relaxed(2, 2, 0.7, 1), dosed, dosed, short, at_2 * relaxed(at_2, 4, 0.7, 0.5)]
    np.testing.assert_allclose(table["simulation"], expected, rtol=1e-6)


@pytest.mark.parametrize("ends", ["4", pytest.param("late", marks=pytest.mark.slow)])
def test_rates_that_are_piecewise_in_time(tmp_path, ends):
    """A short pulse, whose end is either known or estimated."""
    pulse = "1 + size * piecewise(1, 2 * time > on && time - off <= 0, 0)"
    parameters = TURNOVER["parameters"] | {"k": 0.5, "size": 0, "on": 7.8, "off": 99}
    path = write_problem(
        tmp_path,
        sbml(**TURNOVER | {"parameters": parameters}, rules={"supply": pulse}),
        version=1,
        parameter="parameterId | lowerBound | upperBound | nominalValue | estimate\nlate | 0 | 9 | 4 | 1",
        condition=f"conditionId | size | off\nrest | 0 | ~\npulse | 50 | {ends}\nstep | 3 | ~",
        observable="observableId | observableFormula | noiseFormula\na | A | 1\nu | supply | 1",
        measurement="""
            observableId | preequilibrationConditionId | simulationConditionId | time | measurement
            a | rest | pulse | 6 | 0
            u | rest | pulse | 4 | 0
            a | rest | step | 3 | 0
            a | rest | step | 5 | 0""",
    )
    expected = [relaxed(relaxed(2, 51, 0.5, 0.1), 1, 0.5, 2), 51, 2, relaxed(2, 4, 0.5, 1.1)]
    np.testing.assert_allclose(jf.load_petab(path).simulate()["simulation"], expected, rtol=1e-6)


def kalman_log_likelihood(k, dose, q):
    """That of the problem `PERIODS` with the noise q dW."""

    def predict(m, v, supply, t):
        decay = math.exp(-2 * k * t)
        return relaxed(m, supply, k, t), decay * v + q**2 * (1 - decay) / (2 * k)

    def update(m, v, y, sd):
        terms.append(stats.norm.logpdf(y, m, math.sqrt(v + sd**2)))
        return m + v / (v + sd**2) * (y - m), v * sd**2 / (v + sd**2)

    terms = []
    m, v = predict(*update(*predict(2, 0, 2, 1), 2.2, 0.2), 2, 1)
    update(*update(m + dose, v, 5.1, 0.2), 5.9, 0.5)
    update(*predict(2, 0, 1, 3), 1.8, 0.2)
    return sum(terms)


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    path = write_problem(tmp_path_factory.mktemp("noisy"), sbml(**LOCAL), **PERIODS)
    return jf.load_petab(path).with_process_noise({"A": 0.3})


def test_process_noise_gives_the_kalman_filters_likelihood(noisy):
    assert noisy.params == {"rate": 0.7, "dose": 3, "process_sd_A": 0.3}
    assert noisy.log_likelihood() == pytest.approx(kalman_log_likelihood(0.7, 3, 0.3), abs=1e-5)


@pytest.mark.slow
def test_the_gradient_with_process_noise(noisy):
    gradient = jax.grad(noisy.log_likelihood)(noisy.params)
    expected = optimize.approx_fprime([0.7, 3, 0.3], lambda v: kalman_log_likelihood(*v), 1e-8)
    np.testing.assert_allclose([gradient[name] for name in noisy.params], expected, rtol=1e-4)


@pytest.mark.slow
def test_process_noise_in_a_stiff_model(tmp_path):
    problem = jf.load_petab(write_problem(tmp_path, sbml(**LOCAL), **PERIODS)).with_params(rate=1e6)
    value = problem.with_process_noise({"A": 300.0}).log_likelihood()
    assert value == pytest.approx(kalman_log_likelihood(1e6, 3, 300), rel=1e-5)


def test_what_a_filter_cannot_take_is_refused(version_1, tmp_path):
    with pytest.raises(jf.FileError, match="not supported with Laplace noise"):
        version_1.with_process_noise(reactions=0.1)
    problem = jf.load_petab(write_problem(tmp_path, sbml(**LOCAL), **PERIODS))
    with pytest.raises(TypeError, match="needs a Gaussian filter"):
        problem.with_process_noise(
            reactions=0.1, filter=jf.ParticleFilter(10, key=jax.random.key(0))
        )


TS, YS = np.array([0.5, 1, 2, 3, 5]), np.array([1.75, 1.4, 1.3, 1.05, 1.1])
SIMPLE = {
    "parameter": """
        parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate | objectivePriorType | objectivePriorParameters
        k | log10 | 0.01 | 100 | 3 | 1 | parameterScaleNormal | 0.2;0.05
        a0 | lin | 0 | 1.8 | 1 | 1
        s | log10 | 0.001 | 10 | 1 | 1""",
    "condition": "conditionId\nc",
    "observable": "observableId | observableFormula | noiseFormula\na | A | s",
    "measurement": "observableId | simulationConditionId | time | measurement\n"
    + "\n".join(f"a | c | {t} | {y}" for t, y in zip(TS, YS, strict=True)),
}


@pytest.fixture(scope="module")
def simple(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simple")
    return jf.load_petab(write_problem(folder, sbml(**TURNOVER), version=1, **SIMPLE))


@pytest.mark.parametrize("priors", [False, True])
def test_a_fit_keeps_to_the_bounds_and_heeds_the_priors(simple, priors):
    def cost(z):
        prior = stats.norm.logpdf(z[0], 0.2, 0.05) * priors
        return -stats.norm.logpdf(YS, relaxed(z[1], 1, 10 ** z[0], TS), 10 ** z[2]).sum() - prior

    bounds = [(-2, 2), (0, 1.8), (-3, 1)]
    best = optimize.minimize(cost, [0, 1, 0], bounds=bounds, tol=1e-13).x
    fit = simple.fit({"k": 2}, starts=3, priors=priors)
    assert isinstance(fit, jf.Fit) and fit.converged and len(fit.start_maxima) == 3
    expected = {"k": 10 ** best[0], "a0": 1.8, "s": 10 ** best[2]}
    assert fit.params == pytest.approx(expected, rel=2e-3)
    assert fit.at_bound == {"a0": 1.8}
    assert bool(fit.log_prior) == priors


def test_an_experiments_model_is_an_ordinary_one(simple):
    model = simple.model("c", {"k": 0.8})
    value = jf.EKF().log_likelihood(model.with_params(s=0.3), jf.Samples(TS, YS, t0=0.0))
    assert value == pytest.approx(
        stats.norm.logpdf(YS, relaxed(1, 1, 0.8, TS), 0.3).sum(), abs=1e-5
    )


def test_failures_name_their_cause(simple):
    with pytest.raises(jf.FilterError, match="Experiment 'c' failed"):
        simple.log_likelihood({"k": -1e4})
    assert np.isnan(simple.log_likelihood({"k": -1e4}, throw=False))
    with pytest.raises(ValueError, match=r"measurement.tsv, line 2 has no .* gives -1"):
        simple.log_likelihood({"s": -1})
    with pytest.raises(ValueError, match="k must start within its bounds"):
        simple.fit({"k": 200})
    with pytest.raises(Exception, match="estimated parameter 'supply'"):
        simple.log_likelihood({"supply": 1})


@pytest.mark.slow
def test_the_likelihood_takes_vmap(simple):
    ks = np.array([0.5, 2.0])
    expected = stats.norm.logpdf(YS, relaxed(1.5, 1, ks[:, None], TS))
    values = jax.vmap(lambda k: simple.log_likelihood({"k": k, "a0": 1.5}))(ks)
    np.testing.assert_allclose(values, expected.sum(axis=1), atol=1e-6)


def test_the_saved_table_is_read_back(simple, tmp_path):
    path = write_problem(tmp_path, sbml(**TURNOVER), version=1, **SIMPLE)
    changed = simple.with_params(s=0.5).with_fixed("s")
    changed.save_parameters(tmp_path / "parameter.tsv", {"k": 1 / 3})
    again = jf.load_petab(path)
    assert again.params == {"k": 1 / 3, "a0": 1}
    assert again.log_prior() == simple.log_prior({"k": 1 / 3})
    assert "s\tlog10\t0.001\t10\t0.5\t0" in (tmp_path / "parameter.tsv").read_text()
    with pytest.raises(jf.FileError, match="is an input"):
        again.save_parameters(tmp_path / "measurement.tsv", {})


def test_priors_are_cut_off_at_the_bounds(tmp_path):
    families = {
        "normal | 1;2": stats.norm(1, 2),
        "log-normal | 1;2": stats.lognorm(2, scale=math.e),
        "log-laplace | 1;2": stats.loglaplace(1 / 2, scale=math.e),
        "log-uniform | 1;3": stats.loguniform(1, 3),
        "gamma | 2;3": stats.gamma(2, scale=3),
        "rayleigh | 2": stats.rayleigh(scale=2),
        "~ | ~": stats.uniform(0, 9),
    }
    head = "parameterId | lowerBound | upperBound | nominalValue | estimate | priorDistribution | priorParameters"
    rows = [f"p{k} | 0.5 | 4 | 3 | true | {cells}" for k, cells in enumerate(families)]
    path = write_problem(
        tmp_path,
        sbml(**TURNOVER),
        parameter="\n".join([head, *rows]),
        observable="observableId | observableFormula | noiseFormula\na | A | 1",
        measurement="observableId | time | measurement\na | 0 | 1",
    )
    expected = sum(d.logpdf(3) - math.log(d.cdf(4) - d.cdf(0.5)) for d in families.values())
    assert jf.load_petab(path).log_prior() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "old", "new", "words"),
    [
        ("observable", "A * gain", "__import__('os').getcwd()", "not a function of PEtab"),
        ("observable", "A * gain", "A.real", "expected an operator or the end, but got '.'"),
        ("observable", "A * gain", "A * gian", "line 2, observableFormula: 'gian' .* mean 'gain'"),
        ("observable", "A * gain", "a + 1", "defined in a circle"),
        ("observable", "A * gain", "(" * 500 + "A" + ")" * 500, "nested beyond"),
        ("observable", "noisePlaceholders", "noiseDistribution", "'sd' is not"),
        ("observable", "noiseFormula", "noise", "needs the column.* 'noiseFormula'"),
        ("measurement", "2.2 | s", "2.2 | s;s", "needs 1 value"),
        ("measurement", "0 | 2.2", "-2 | 2.2", "before the experiment starts"),
        ("measurement", "2.2", "2,2", "line 2, measurement: expected a number"),
        ("measurement", "2.2", "nan", "expected a number"),
        ("measurement", "short", "shirt", "not in the experiment table"),
        ("measurement", "2.2 | s", "2.2 | s | 1", "more cells than columns"),
        ("condition", "follow | gain", "follow | make", "set by a rule"),
        ("condition", "follow | gain", "follow | rate", "in the parameter table too"),
        ("experiment", "1 | double", "1 | give", "two conditions set 'A'"),
        ("parameter", "0 | 10", "20 | 10", "above the upper bound"),
        ("parameter", "s | ~", "A | ~", "lists 'A', a species"),
        ("mapping", "lose.k", "lose.j", "not in the model"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_in_the_tables_are_placed(tmp_path, table, old, new, words):
    path = write_problem(
        tmp_path, sbml(**LOCAL), **PERIODS | {table: PERIODS[table].replace(old, new)}
    )
    with pytest.raises(jf.FileError, match=words):
        jf.load_petab(path)


_MODEL = {"language": "sbml", "location": "model.xml"}


@pytest.mark.parametrize(
    ("document", "words"),
    [
        ({"parameter_files": ["https://example.invalid/p.tsv"]}, "is a URL, and none is fetched"),
        ({"parameter_files": ["absent.tsv"]}, "absent.tsv: cannot read"),
        ({"parameter_files": "parameter.tsv"}, "parameter_files: .* not of type 'array'"),
        ({"format_version": "3.0.0"}, "only 1 and 2"),
        ({"model_files": {"m": _MODEL | {"language": "pysb"}}}, "language 'pysb' is not supported"),
        ({"model_files": {"m": _MODEL, "n": dict(_MODEL)}}, "with 2 models is not supported"),
        ({"model_files": {"m": _MODEL, "n": _MODEL}}, "aliases are not supported"),
        ({"extensions": {"sciml": {"version": "1", "required": True}}}, "extension 'sciml'"),
    ],
)
def test_faults_in_the_yaml_file(tmp_path, document, words):
    with pytest.raises(jf.FileError, match=words):
        jf.load_petab(write_problem(tmp_path, sbml(**LOCAL), document=document, **PERIODS))


def test_yaml_makes_no_python_objects(tmp_path):
    (path := tmp_path / "problem.yaml").write_text("format_version: !!python/name:math.pi")
    with pytest.raises(jf.FileError, match="not plain YAML"):
        jf.load_petab(path)


@pytest.mark.slow
def test_formulas_mean_what_they_do_to_the_petab_package():
    from petab.v1.math import sympify_petab

    from jaxfilter.files.petab.syntax import parse

    for text in [
        "-2^2 + 2^3^2 - 2^-1 * 3",
        "8 / 4 / 2 * 3 - 1 - 2 + -3",
        "log(8, 2) + log(3) + ln(2) + log2(5) + log10(7) + pow(2, 0.5)",
        "piecewise(1, 1 > 2, 2, 3 >= 3 && !false, 3)",
        "piecewise(1, true || true && false, 0) + piecewise(2, 1 < 2 == true, 0)",
        "arccot(2) + arcsech(0.5) + coth(1) + sign(-3) * abs(-2) + min(1, max(2, 3))",
    ]:
        assert parse(text) == pytest.approx(float(sympify_petab(text))), text
