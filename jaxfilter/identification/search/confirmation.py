"""Looking around the end of a descent, which may be only a saddle or a plateau."""

import numpy as np

from jaxfilter.identification.parameters.coordinates import Coordinates
from jaxfilter.identification.search.batch import Point, Search, evaluate
from jaxfilter.identification.search.curvature import Curvature, hessian_from_information, precision
from jaxfilter.identification.search.optimum import JUMPS, Optimum
from jaxfilter.identification.search.plateaus import open_sides, try_without_gradient


def confirmed(optimum: Optimum, coordinates: Coordinates) -> Search[tuple[Optimum, Point | None]]:
    """The optimum with its curvature and its open sides; and a better point, if there is one."""
    point, curvature = optimum.point, optimum.curvature
    known = point.information if curvature is None else curvature.matrix
    if known is None:
        return optimum, None
    better, sides = yield from open_sides(point, known, coordinates)
    if better is not None:
        return optimum, better
    insensitive = (point.gradient == 0) & (np.diagonal(known) == 0)
    better, jumps = yield from try_without_gradient(point, insensitive, coordinates)
    if better is not None or jumps:
        return optimum._replace(reason=JUMPS) if jumps else optimum, better
    among = ~(sides[0] | sides[1])
    if curvature is None:
        curvature = yield from hessian_from_information(point, coordinates, among)
    else:
        curvature = curvature._replace(matrix=curvature.matrix * np.outer(among, among))
    better = yield from _leave_saddle(point, curvature, coordinates)
    return optimum._replace(curvature=curvature, open_sides=sides), better


def _leave_saddle(
    point: Point, curvature: Curvature, coordinates: Coordinates
) -> Search[Point | None]:
    active, scale, values, vectors, resolution = curvature.spectrum()
    if not (values < -resolution).any():
        return None
    move = np.zeros(len(point.z))
    move[active] = vectors[:, 0] / scale / np.sqrt(abs(values[0]))
    moves = np.outer([1, -1, 0.3, -0.3, 0.05, -0.05], coordinates.shortened(move, point.z))
    best = yield from evaluate(coordinates.clipped(point.z + moves))
    return best if best.value < point.value - precision().negligible else None
