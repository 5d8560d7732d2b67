"""The bootstrap particle filter."""

import numbers
import warnings
from typing import Any

import equinox as eqx
import numpy as np

from jaxfilter.engine.cloud.particle import ParticleRecursion
from jaxfilter.engine.estimate import Estimate
from jaxfilter.engine.recursion import AbstractRecursion
from jaxfilter.engine.sde import SDE
from jaxfilter.engine.status import FilterWarning
from jaxfilter.filters.sampling import AbstractSamplingFilter, check_count
from jaxfilter.spec.checks import is_traced
from jaxfilter.spec.model import Model
from jaxfilter.spec.record import AbstractRecord
from jaxfilter.symbolic.equations import Equations

# Below this effective size one particle has most of the weight, and there is no covariance.
_COLLAPSED = 2


class ParticleFilter(AbstractSamplingFilter):
    """The bootstrap particle filter, which tends to the optimal filter as its particles grow.

    Trust it as far as the estimate's `effective_sample_size`; `filter` warns if that falls below
    2. A linear sensor without noise, which no particle would meet by chance, moves the particles
    by a Kalman update instead of weighting them. It takes `Samples`, and does not smooth.

    Its log-likelihood jumps with the parameters, so `fit` searches it without gradients. The
    gradient is a noisy estimate of the true one, not the slope of that rough function.

    Args:
        particles: How many. Its random error falls with their square root.
        key: A random key. Each run of a batch gets independent numbers from it.
        resample_below: Resample, systematically, when the effective sample size is below this
            share of the particles. A model without diffusion is never resampled.
        integrator: How to solve the paths, as in `simulate`.
    """

    particles: int = eqx.field(static=True, default=1000)
    resample_below: float = eqx.field(static=True, default=0.5, kw_only=True)

    def __check_init__(self) -> None:
        check_count(self.particles, "particles")
        if not (isinstance(self.resample_below, numbers.Real) and 0 <= self.resample_below <= 1):
            raise ValueError(
                "resample_below must be a share of the particles, from 0 to 1, got "
                f"{self.resample_below!r}."
            )

    def steps(self, equations: Equations, sde: SDE) -> AbstractRecursion:
        return ParticleRecursion(equations, sde, int(self.particles), float(self.resample_below))

    def filter(
        self, model: Model, data: AbstractRecord, *, at: Any = None, throw: bool = True
    ) -> Estimate:
        estimate = super().filter(model, data, at=at, throw=throw)
        if throw and not is_traced(estimate):
            self._warn_of_collapse(estimate)
        return estimate

    def _warn_of_collapse(self, estimate: Estimate) -> None:
        sizes = np.atleast_2d(estimate.effective_sample_size)
        runs, times = np.nonzero(sizes < _COLLAPSED)
        if not len(runs):
            return
        where = f"at t = {np.asarray(estimate.ts)[times[0]]:.12g}"
        if estimate.status.ndim:
            where = f"in {len(set(runs))} of {len(sizes)} runs, first in run {runs[0]} {where}"
        warnings.warn(
            f"One of the {self.particles} particles took nearly all the weight {where}, so the "
            "estimate is unreliable there and perhaps afterwards. The sample was far more precise "
            "than its prediction, or far from it. Use more particles, or a Gaussian or ensemble "
            "filter; see the estimate's effective_sample_size.",
            FilterWarning,
            stacklevel=3,
        )
