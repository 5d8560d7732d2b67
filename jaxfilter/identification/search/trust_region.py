"""A bounded trust region on the information: Gauss-Newton, or Fisher scoring, with safeguards."""

import numpy as np

from jaxfilter.identification.parameters.coordinates import Coordinates, Mask, Matrix
from jaxfilter.identification.search.batch import Point, Search, evaluate, value_of
from jaxfilter.identification.search.curvature import precision
from jaxfilter.identification.search.kinks import along_kinks
from jaxfilter.identification.search.quadratic import Descent, Secant, best_step

# The shares of the predicted gain below which the region shrinks, and above which it grows.
_POOR, _GOOD = 0.25, 0.75
# The longest correction of a step, as a share of its length.
_CORRECTION = 0.4
# So many steps that gain nothing of note between them end the descent.
_PATIENCE = 15
# A gain that leaves the optimum a tenth of a standard deviation away.
_CLOSE = 5e-3


def trust_region(
    point: Point,
    coordinates: Coordinates,
    max_steps: int,
    *,
    tolerance: float | None = None,
    held: Mask | bool = False,
    metric: Matrix | None = None,
) -> Search[Descent]:
    """Descend until the model predicts a gain below the `tolerance`. Each trial is one step.

    Args:
        held: The coordinates that stay as they are.
        metric: Stands in for the information of an objective that has none.
    """
    exact, tolerance = tolerance is None, tolerance or precision().tolerance
    model, radius, steps = Secant(len(point.z), metric), max(len(point.z) ** 0.5 / 2, 1), 0
    values = [point.value]
    while steps < max_steps:
        step = best_step(point, model.hessian(point), coordinates, radius, held)
        idle = len(values) > _PATIENCE and values[-_PATIENCE] - point.value < 100 * tolerance
        if idle or not step.gain >= tolerance:
            most = best_step(point, model.information(point), coordinates, held=held).gain
            if most < (100 if step.length < 0.9 * radius else 1) * tolerance:
                if exact and step.gain > 1e-6 * tolerance:
                    last = yield from evaluate(step.z)
                    point, steps = min(last, point, key=value_of), steps + 1
                return Descent(point, steps, True)
            if idle or not step.gain >= 1e-3 * tolerance:
                if most < max(_CLOSE, 5 * precision().negligible, 100 * tolerance):
                    return Descent(point, steps, True)
                left = max_steps - steps
                end = yield from along_kinks(point, model.information, coordinates, left, held)
                if end.settled or end.point.value > point.value - _CLOSE:
                    return end._replace(steps=steps + end.steps)
                point, steps, values, radius = end.point, steps + end.steps, [end.point.value], 0.1
                continue

        trial, steps = (yield from evaluate(step.z)), steps + 1
        ratio = (point.value - trial.value) / step.gain
        if trial.value < np.inf:
            model.learn(point, trial)
        if ratio < _POOR and trial.value < np.inf and steps < max_steps:
            # A straight step climbs the wall of a curved valley, and a short one leads back down.
            reach = _CORRECTION * step.length
            back = best_step(trial, model.information(trial), coordinates, reach, held)
            if point.value - trial.value + back.gain > 2 * _POOR * step.gain:
                corrected, steps = (yield from evaluate(back.z)), steps + 1
                trial = min(trial, corrected, key=value_of)
                ratio = (point.value - trial.value) / step.gain
        if ratio < _POOR:
            radius = step.length * (0.5 if ratio > -1 else 0.3)
        elif ratio > _GOOD:
            radius = max(radius, 2 * step.length)
        point = min(point, trial, key=value_of)
        values.append(point.value)
    return Descent(point, steps, False)
