"""The cascaded tanks of Schoukens and others: measured data, from tanks with a hard overflow."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf

BRIM, INTERVAL = 10.0, 4.0


def drift(t, x, u, p):
    outflow = p["k1"] * jnp.sqrt(x[0]) + p["k5"] * x[0]
    upper = p["k4"] * u[0] - outflow
    spill = jnp.where(x[0] >= BRIM, jnp.maximum(upper, 0), 0)
    lower = p["k2"] * outflow + p["share"] * spill - p["k3"] * jnp.sqrt(x[1]) - p["k6"] * x[1]
    return jnp.array([upper - spill, jnp.where(x[1] >= p["top"], jnp.minimum(lower, 0), lower)])


def free_run(p, us, substeps=100):
    """By Euler's method, with the levels cut at their brims after each step."""
    x1, x2, h, ys = p["x1"], p["x2"], INTERVAL / substeps, []
    for u in us.tolist():
        ys.append(x2 + p["offset"])
        for _ in range(substeps):
            outflow = p["k1"] * x1**0.5 + p["k5"] * x1
            x1 += h * (p["k4"] * u - outflow)
            x2 += h * (p["k2"] * outflow - p["k3"] * x2**0.5 - p["k6"] * x2)
            x2 += p["share"] * max(x1 - BRIM, 0)
            x1, x2 = min(max(x1, 0), BRIM), min(max(x2, 0), p["top"])
    return np.array(ys)


@pytest.mark.slow
def test_a_grey_box_chosen_on_one_record_predicts_the_other(data_dir):
    table = pd.read_csv(data_dir / "cascaded_tanks.csv")
    ts = INTERVAL * np.arange(len(table))
    record = jf.Samples(ts, table.yEst.to_numpy(), inputs=jf.Inputs(ts, table.uEst.to_numpy()))
    rates = {"k1": 0.05, "k2": 1.0, "k3": 0.05, "k4": 0.05, "k5": 0.0, "k6": 0.0, "share": 0.5}
    model = jf.Model(
        drift=drift,
        observe=lambda t, x, u, p: x[1] + p["offset"],
        noise_cov=lambda t, x, u, p: p["sd"] ** 2,
        prior=lambda p: jf.Gaussian(jnp.array([p["x1"], p["x2"]]), jnp.zeros((2, 2))),
        params=rates | {"x1": 5.0, "x2": 5.0, "top": BRIM, "offset": 0.0, "sd": 0.5},
    )
    torricelli = dict.fromkeys(["k1", "k2", "k3", "k4", "share", "x2", "top", "sd"], jf.Positive())
    torricelli |= {"x1": jf.Bounded(0, BRIM), "offset": jf.Real()}
    with_losses = torricelli | dict.fromkeys(["k5", "k6"], jf.Real())
    fits = [jf.fit(model, record, free, warn=False) for free in (torricelli, with_losses)]
    best = min(fits, key=lambda fit: fit.bic)
    assert best.converged

    def rmse(fit, part):
        p = {name: float(value) for name, value in fit.model.params.items()}
        return np.sqrt(np.mean((free_run(p, table["u" + part]) - table["y" + part]) ** 2))

    for fit in fits:
        print(fit, f"RMSE {rmse(fit, 'Est'):.3f}, and {rmse(fit, 'Val'):.3f} in the test", sep="\n")
    assert rmse(best, "Est") == pytest.approx(best.params["sd"], rel=0.01)
    assert rmse(best, "Val") < 0.25
