"""What a stored model file means. A later release must pass these tests as they stand."""

import math as m
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfilter as jf

PATH = Path(__file__).with_name("model_format_1.toml")
CHANNELS = ("A", "bearing", "operators", "logarithms", "circular", "hyperbolic", "others")


def test_names_and_declarations():
    file = jf.load_model(PATH)
    model = file.model
    assert (file.name, file.description[:11]) == ("Everything", "Every table")
    assert file.params == {"tau": 4, "s": 0.2, "k0": 3, "E": 1.25, "A0": 2, "μ": 0.3}
    assert file.fit == {"k0": "positive", "E": (0, m.inf), "A0": "real"}
    assert (model.state_names, model.channel_names) == (("A", "B", "C", "θ"), CHANNELS)
    assert (model.input_names, model.default_inputs.tolist()) == (("feed", "heat"), [2, 0.5])
    assert (model.state_angles, model.channel_angles) == (("θ",), ("bearing",))
    assert dict(model.state_bounds) == {"A": (0, m.inf), "C": (-1, 10)}


def test_equations():
    model = jf.load_model(PATH).model
    t, (a, b, c, angle), (feed, heat) = 0.1, (1.7, 0.4, 0.9, 2.5), (1.3, 0.6)
    parts = (model.drift, model.diffusion, model.observe, model.noise_cov)
    at = (t, np.array([a, b, c, angle]), np.array([feed, heat]), model.params)
    drift, diffusion, observe, noise = jax.jit(lambda *at: [f(*at) for f in parts])(*at)

    r1 = 3 * m.exp(-1.25 / (2 + heat)) * a * b * b - 0.05 * c
    r2, loss, source = 0.2 * feed * c, 0.3 * a * a, 0.125 - a * c
    turning = heat * m.sin(2 * m.pi * t) - 0.75 * r1
    rates = [feed - a / 4 - r1 - 2 * loss, -2 * r1 + 1.5 * r2, r1 - r2 + source, turning]
    assert_allclose(drift, rates, rtol=1e-13)
    columns = [[0.2 * a**0.5, 0, 0], [0, 0.2 * b, 0.1], [0, 0, 0], [0, 0, -0.3]]
    assert_allclose(diffusion, columns, rtol=1e-13)

    def weighted(*terms):
        return np.dot((1, 2, 3, 5, 7, 11, 13)[: len(terms)], terms)

    ln = m.log
    readings = [
        a,
        angle,
        -(a * a) + b * b * b / (2 * c) - 2 ** (b * b) + 1 / a - 0.15 * a * b - a + 0.5,
        weighted(m.exp(b), m.exp(b) - 1, ln(a), ln(c), ln(1 + b), ln(a, 2), ln(a, 10)),
        weighted(m.sin(b), m.cos(b), m.tan(b), m.asin(b), m.acos(b), m.atan(b), m.atan2(b, -a)),
        weighted(m.sinh(b), m.cosh(b), m.tanh(b), m.asinh(b), m.acosh(a), m.atanh(b)),
        weighted(a**0.5, b, -1, (a * a + b * b) ** 0.5, b, a),
    ]
    assert_allclose(observe, readings, rtol=1e-13)
    expected = np.eye(7)
    expected[:2, :2] = [[0.1156, 0.017], [0.017, 0.04]]
    assert_allclose(noise, expected, rtol=1e-13)

    prior = model.initial()
    assert_allclose(prior.mean, [2, 0.25, 0, m.pi / 4], rtol=1e-13)
    cov = [[0.04, -0.03, 0, 0], [-0.03, 0.09, 0, 0.045], [0, 0, 0, 0], [0, 0.045, 0, 0.25]]
    assert_allclose(prior.cov, cov, rtol=1e-13)


# Berlin's clocks went back at 03:00 that night.
ROWS = [
    ["Batch", "Day", "Clock", "Feed rate", "heat", "A (µmol)", *CHANNELS[1:]],
    ["Batch", "Day", "Clock", "Feed rate", "heat", "A (µmol)", *CHANNELS[1:]],
    ["p", "27.10.2024", "00:45", "99", "99", "99"],
    ["p", "27.10.2024", "00:30", "1", "5", "7"],
    ["p", "27.10.2024", "01:00", "2", "", "1,250"],
    ["p", "27.10.2024", "04:00", "10", "7", "-9999"],
    ["p", "27.10.2024", "02:30", "", "6", "Bad"],
    ["p", "27.10.2024", "05:00", "11", "8", "9"],
    ["q", "27.10.2024", "00:30", "3", "4", "7"],
    ["q", "27.10.2024", "01:30", "3", "4", "1.000,5"],
    ["Total", "2", "9", "130", "133", "0"],
]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_what_it_tells_the_reader(tmp_path, suffix):
    path = tmp_path / f"log.{suffix}"
    table = pd.DataFrame([row + ["0,5"] * (12 - len(row)) for row in ROWS])
    if suffix == "csv":
        table.to_csv(path, sep=";", encoding="cp1252", header=False, index=False)
    else:
        with pd.ExcelWriter(path) as book:
            for sheet in ("Copy", "Log"):
                table.to_excel(book, sheet_name=sheet, header=False, index=False)
    data = jf.read_data(path, jf.load_model(PATH))
    assert [e.label for e in data.experiments] == ["p", "q"] and not data.warnings
    p, q = data["p"].samples, data["q"].samples
    assert (p.t0, p.ts.tolist(), q.t0, q.ts.tolist()) == (0, [0.5, 3, 4.5], 0, [1])
    assert_array_equal(p.ys[:, :2], [[1.25, 0.5], [np.nan, 0.5], [np.nan, 0.5]])
    assert q.ys[0, 0] == 1000.5
    assert (p.inputs.ts.tolist(), p.inputs.hold) == ([0, 0.5, 3, 4.5, 5.5], ("linear", "zero"))
    assert_allclose(p.inputs.us, [[1, 5], [2, 0], [7, 6], [10, 7], [11, 8]])


def test_saving_keeps_it_whole(tmp_path):
    jf.load_model(PATH).save(tmp_path / "copy.toml", {"μ": 0.5})
    expected = PATH.read_text("utf-8").replace('"μ" = 0.3', '"μ" = 0.5')
    assert (tmp_path / "copy.toml").read_text("utf-8") == expected


def test_a_newer_format_is_refused_before_its_keys_look_like_mistakes(tmp_path):
    text = PATH.read_text("utf-8").replace("format = 1\n", "format = 999\nevents = []\n")
    (tmp_path / "newer.toml").write_text(text, "utf-8")
    with pytest.raises(jf.FileError, match=r"line 2, format: .* not 999.*upgrade jaxfilter"):
        jf.load_model(tmp_path / "newer.toml")
