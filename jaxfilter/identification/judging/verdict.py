"""Which optimum to report, and every reason to doubt it."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from jaxfilter.filters.base import AbstractFilter
from jaxfilter.identification.judging.combinations import Unidentified, listed
from jaxfilter.identification.judging.residuals import check_residuals
from jaxfilter.identification.judging.uncertainty import Uncertainty, assess
from jaxfilter.identification.objective import Objective
from jaxfilter.identification.parameters.coordinates import Vector
from jaxfilter.identification.search.curvature import precision
from jaxfilter.identification.search.optimum import (
    CONVERGED,
    IDLE,
    JUMPS,
    OUT_OF_STEPS,
    STALLED,
    Optimum,
)
from jaxfilter.inference.estimate import Estimate
from jaxfilter.spec.checks import float_dtype

# Half the 95% point of χ² with one degree of freedom, and a distance clearly outside an interval.
_AS_LIKELY, _FAR_DEVIATIONS = 1.92, 4.0
# A mean squared residual, and an excess share of values behind a gate, that no right model has.
_GROSS_NIS, _GROSS_SHARE = 3, 0.2
_REMEDIES = {
    IDLE: " Lower its learning rate, or omit optimizer.",
    OUT_OF_STEPS: " Raise max_steps, or fit again from the result's model.",
    STALLED: " Try other starts, tighter limits, or a smaller rtol in the filter's Integrator.",
}
_WITH_GATE = (
    " With a gate the likelihood rises without limit as the noise shrinks and all values are set "
    "aside: fit without it first, and start from there."
)
_FALSE_OPTIMUM = " If the residuals look wrong too, this may be a false optimum: try other starts."
_IN_FLOAT32 = (
    " But first call jaxfilter.configure() and fit again: float32 cannot tell a strong correlation "
    "from a ridge, and the other error bars may then be too small."
)


class FitWarning(UserWarning):
    """A reason to doubt a fit, such as no convergence, a bound, or an undetermined parameter."""


def best_of(optima: Sequence[Optimum]) -> Optimum:
    """The lowest; of those that are as good as equal, the first that converged."""
    lowest = min(optima, key=lambda optimum: optimum.point.value)
    level = lowest.point.value + precision().negligible
    return next((o for o in optima if o.reason == CONVERGED and o.point.value < level), lowest)


def judge(
    objective: Objective, data_set: int, best: Optimum, optima: Sequence[Optimum], with_errors: bool
) -> tuple[Uncertainty, list[str]]:
    """The uncertainty that may be reported, and the warnings."""
    layout, z = objective.layout, best.point.z
    if best.reason != CONVERGED:
        message = (
            f"The fit did not converge: {best.reason}. The values are the best so far, and have "
            f"no error bars.{_REMEDIES.get(best.reason, '')}"
        )
        if best.reason == STALLED and getattr(objective.filter, "gate", None):
            message += _WITH_GATE
        if best.reason == JUMPS:
            blind = [layout.labels[index] for index in np.flatnonzero(best.point.gradient == 0)]
            message += (
                f" There is none in {listed(blind)}. Smooth any switch or rounding, as with "
                "jax.nn.sigmoid, or fix the value."
            )
        return Uncertainty(z, layout.coordinates), [message]
    if best.curvature is None or not with_errors:
        return Uncertainty(z, layout.coordinates), []

    def is_level(values: Vector) -> bool:
        there = layout.coordinates.of(values)
        if not np.isfinite(there).all():
            return False
        rise = objective.at(data_set, there).value - best.point.value
        return bool(abs(rise) < 10 * precision().negligible)

    found = assess(layout, z, best.curvature, best.open_sides, is_level)
    messages = [_on_bound(label, limit) for label, limit in found.at_bound]
    alone = [group.parameters[0] for group in found.unidentified if len(group.parameters) == 1]
    if alone:
        messages.append(
            f"The data do not determine {listed(alone)}, so no error bar is given. A profile "
            "shows which values they rule out."
        )
    messages += [
        f"{group} No error bars are given for them. Fix one, give it a prior, or add an "
        f"experiment that tells them apart.{_other_cause(group)}"
        for group in found.unidentified
        if len(group.parameters) > 1
    ]
    for other in optima:
        far = np.abs(other.point.z - z) > _FAR_DEVIATIONS * found.deviations
        if (
            other.point.value < best.point.value + _AS_LIKELY
            and far.any()
            and found.spread is not None
        ):
            there = layout.coordinates.values(other.point.z)
            values = [f"{layout.labels[i]} = {there[i]:.4g}" for i in np.flatnonzero(far)]
            messages.append(
                f"Another start ended about as likely, at {listed(values)}. The data do not "
                "choose between the two, so no error bars are given for these."
            )
            found.spread[far, :] = found.spread[:, far] = np.nan
    return found, messages


def gross_misfit(estimates: Sequence[Estimate], method: AbstractFilter) -> tuple[str, ...]:
    """A false optimum looks like a true one from nearby; only its residuals give it away."""
    checks = check_residuals(estimates)
    sizes = np.where(checks.nis_p < 1e-6, checks.nis, 0)
    # What a gate sets aside leaves no residual.
    aside = sum(np.sum(estimate.rejected, axis=0) for estimate in estimates)
    shares = aside / np.maximum(aside + checks.count, 10)
    if shares.max() > _GROSS_SHARE + 2 * ndtr(-(getattr(method, "gate", None) or np.inf)):
        worst = checks.channels[shares.argmax()]
        finding = f"The gate set aside {shares.max():.0%} of the values of {worst}"
    elif sizes.max() > _GROSS_NIS:
        finding = (
            f"The errors in predicting {checks.channels[sizes.argmax()]} are "
            f"{sizes.max() ** 0.5:.2g} times as large as the model expects"
        )
    else:
        return ()
    return (
        f"{finding}, so do not trust the estimates or their error bars. This may be a false "
        "optimum, or the model or a fixed noise level may be wrong. Try other starts.",
    )


def _other_cause(group: Unidentified) -> str:
    """What else than the data may have made this ridge."""
    if float_dtype() == np.float32:
        return _IN_FLOAT32
    return "" if group.exact else _FALSE_OPTIMUM


def _on_bound(label: str, limit: float) -> str:
    if np.isinf(limit):
        return (
            f"{label} has no finite estimate: the likelihood stays as high all the way to its "
            f"bound, {limit:g}. It has no error bar; a profile gives a one-sided interval."
        )
    return (
        f"{label} sits on its bound, {limit:g}. It has no error bar, and the others' take it as "
        "fixed there; a profile gives a one-sided interval."
    )
