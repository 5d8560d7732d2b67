"""Which optimum to report, and every reason to doubt it."""

from collections.abc import Sequence

import numpy as np

from jaxfilter.identification.judging.combinations import Unidentified, listed
from jaxfilter.identification.judging.uncertainty import Uncertainty, assess
from jaxfilter.identification.objective import Objective
from jaxfilter.identification.parameters.coordinates import Vector
from jaxfilter.identification.search.curvature import precision
from jaxfilter.identification.search.optimum import CONVERGED, OUT_OF_STEPS, STALLED, Optimum
from jaxfilter.spec.checks import float_dtype

# Half the 95% point of χ² with one degree of freedom, and a distance clearly outside an interval.
_AS_LIKELY, _FAR_DEVIATIONS = 1.92, 4.0
_REMEDIES = {
    OUT_OF_STEPS: " Raise max_steps, or fit again from the result's model.",
    STALLED: " Try other starts, tighter limits, or a smaller rtol in the filter's Integrator.",
}
_FALSE_OPTIMUM = " If the residuals look wrong too, this may be a false optimum: try other starts."
_IN_FLOAT32 = (
    " But first call jaxfilter.configure() and fit again: float32 cannot tell a strong correlation "
    "from a ridge, and the other error bars may then be too small."
)


class FitWarning(UserWarning):
    """A fit did not converge, ended on a bound, or left parameters undetermined."""


def best_of(optima: Sequence[Optimum]) -> Optimum:
    """The lowest; of those that are as good as equal, the first that converged."""
    lowest = min(optima, key=lambda optimum: optimum.point.value)
    level = lowest.point.value + precision().negligible
    return next((o for o in optima if o.reason == CONVERGED and o.point.value < level), lowest)


def judge(
    objective: Objective, data_set: int, best: Optimum, optima: Sequence[Optimum]
) -> tuple[Uncertainty, list[str]]:
    """The uncertainty that may be reported, and the warnings."""
    layout, z = objective.layout, best.point.z
    if best.reason != CONVERGED:
        message = (
            f"The fit did not converge: {best.reason}. The values are the best so far, and have "
            f"no error bars.{_REMEDIES.get(best.reason, '')}"
        )
        return Uncertainty(z, layout.coordinates), [message]
    if best.curvature is None:
        return Uncertainty(z, layout.coordinates), []

    def is_level(values: Vector) -> bool:
        there = layout.coordinates.of(values)
        if not np.isfinite(there).all():
            return False
        rise = objective(there[None], np.array([data_set]))[0][0] - best.point.value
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
