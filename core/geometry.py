"""Distances to obstacles.

Internal: shared by flockopt's packages.
"""

import math

from flockopt.arrays import Array
from flockopt.kernel import Vec, inlined, kernel, load, norm, scale
from flockopt.team import BOX, SPHERE


@inlined
def round_surface(shape: int, radius: float, point: Vec) -> tuple[float, Vec]:
    """`surface` for a sphere or a cylinder."""
    away = (point[0], point[1], point[2] if shape == SPHERE else 0.0)
    length = norm(away)
    return length - radius, scale(away, 1.0 / length) if length > 0 else (1.0, 0.0, 0.0)


@inlined
def surface(shape: int, half_size: Vec, point: Vec) -> tuple[float, Vec]:
    """Signed distance from `point`, relative to the obstacle's centre, and the outward normal."""
    if shape != BOX:
        return round_surface(shape, half_size[0], point)
    x, y, z = abs(point[0]) - half_size[0], abs(point[1]) - half_size[1], abs(point[2]) - half_size[2]
    deepest = max(x, y, z)
    if deepest > 0:
        away = (max(x, 0.0), max(y, 0.0), max(z, 0.0))
    else:
        away = (1.0, 0.0, 0.0) if x == deepest else (0.0, 1.0, 0.0) if y == deepest else (0.0, 0.0, 1.0)
    length = norm(away)
    away = (math.copysign(away[0], point[0]), math.copysign(away[1], point[1]), math.copysign(away[2], point[2]))
    return length if deepest > 0 else deepest, scale(away, 1.0 / length)


@kernel
def distances(shape: int, half_size: Array, points: Array, out: Array) -> None:
    for i in range(len(points)):
        out[i] = surface(shape, load(half_size), load(points[i]))[0]
