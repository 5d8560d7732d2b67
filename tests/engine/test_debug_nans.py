"""`jax.debug_nans` stops at a real NaN, and at no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf

FIXED, KEY = jf.Integrator(substeps=1), jax.random.key(0)
MODEL = jf.Model(
    drift=lambda t, x, u, p: -jnp.sqrt(p["k"]) * jnp.sin(x),
    diffusion=0.3,
    observe=lambda t, x, u, p: x,
    noise_cov=0.1,
    prior=jf.Gaussian(1.0, 0.2),
    params={"k": 1.0},
)
TS, YS, EKF = np.array([0.0, 0.5, 1.0]), np.array([0.9, np.nan, 0.4]), jf.EKF(integrator=FIXED)


def likelihood(k):
    return EKF.log_likelihood(MODEL.with_params(k=k), jf.Samples(TS, YS))


QUICK = {
    "filter": lambda: EKF.filter(MODEL, jf.Samples(TS, YS)).std,
    "in a user's jit": lambda: jax.jit(EKF.filter)(MODEL, jf.Samples(TS, 1 - TS)).mean,
    "gradient": lambda: jax.grad(likelihood)(1.0),
    "on line": lambda: EKF.start(MODEL).update(np.nan).predict(1.0).update(0.4).mean,
    "one step": lambda: EKF.update(MODEL, MODEL.prior, 0.0, np.nan)[0].mean,
}
SLOW = {
    "smoother": lambda: jf.UKF().smooth(MODEL, jf.Samples(TS, YS), at=[0.2]).mean,
    "particles": lambda: jf.ParticleFilter(key=KEY).filter(MODEL, jf.Samples(TS, YS)).mean,
    "signal": lambda: EKF.filter(MODEL, jf.Signal.from_increments(TS, YS[1:])).mean,
    "simulation": lambda: jf.simulate(MODEL, TS, key=KEY, signal=True).states,
    "study": lambda: jf.monte_carlo(MODEL, {"EKF": EKF}, TS, key=KEY, runs=4)["EKF"].rmse,
    "fit": lambda: (
        jf.fit(
            MODEL, jf.Samples(TS, YS), {"k": jf.Positive()}, filter=EKF, warn=False
        ).log_likelihood
    ),
    "impulses": lambda: jf.ImpulseControl(threshold=0.3, target=0.1).run(MODEL, 0.0, 1.0).effort,
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_a_healthy_model_passes(name):
    with jax.debug_nans(True):
        assert np.isfinite((QUICK | SLOW)[name]()).all()


def test_a_real_nan_raises_with_its_time():
    with jax.debug_nans(True):
        assert np.isnan(EKF.filter(MODEL, jf.Samples(TS, YS)).failure_time)
        with pytest.raises(FloatingPointError, match=r"t = 0: .* not finite"):
            EKF.filter(MODEL.with_params(k=-1.0), jf.Samples(TS, YS))
        with pytest.raises(FloatingPointError):
            jax.jit(likelihood)(-1.0)
