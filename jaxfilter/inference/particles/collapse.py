"""Telling users when one particle has taken nearly all the weight."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxfilter.spec.checks import is_traced
from jaxfilter.spec.failures import FilterWarning

COLLAPSE = "collapse"
"""In a belief, the time of the first collapse; infinite if there was none."""

# Below this effective size one particle has most of the weight, and there is no covariance.
FEWEST_EFFECTIVE = 2


def warn_of_collapse(collapse: Float[Array, "*runs"] | None, *, stacklevel: int) -> None:
    if collapse is None or is_traced(collapse):
        return
    times: Any = np.atleast_1d(collapse)
    runs = np.flatnonzero(np.isfinite(times))
    if not len(runs):
        return
    where = f"at t = {np.format_float_positional(times[runs[0]], 12, fractional=False, trim='-')}"
    if collapse.ndim:
        where = f"in {len(runs)} of {len(times)} runs, first in run {runs[0]} {where}"
    warnings.warn(
        f"One particle took nearly all the weight {where}, so the estimate and the "
        "log-likelihood are unreliable. The sample was far more precise than its prediction, or "
        "far from it. Use more particles, or a Gaussian or ensemble filter; see the estimate's "
        "effective_sample_size.",
        FilterWarning,
        stacklevel=stacklevel + 1,
    )
