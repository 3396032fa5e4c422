"""Distances to obstacles.

Internal: shared by flockopt's packages.
"""

import math

from flockopt.arrays import Array
from flockopt.kernel import Vec, add, clamp, dot, inlined, kernel, load, norm, scale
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
    x = abs(point[0]) - half_size[0]
    y = abs(point[1]) - half_size[1]
    z = abs(point[2]) - half_size[2]
    deepest = max(x, y, z)
    if deepest > 0:
        away = (max(x, 0.0), max(y, 0.0), max(z, 0.0))
    else:
        away = (1.0, 0.0, 0.0) if x == deepest else (0.0, 1.0, 0.0) if y == deepest else (0.0, 0.0, 1.0)
    length = norm(away)
    away = (math.copysign(away[0], point[0]), math.copysign(away[1], point[1]), math.copysign(away[2], point[2]))
    return length if deepest > 0 else deepest, scale(away, 1.0 / length)


@inlined
def _slab(start: float, step: float, half_size: float) -> tuple[float, float]:
    """The shares of `step` between which one coordinate is within `half_size` of zero."""
    if step == 0:
        return (-math.inf, math.inf) if abs(start) < half_size else (math.inf, -math.inf)
    middle = -start / step
    half = half_size / abs(step)
    return middle - half, middle + half


@inlined
def crosses(shape: int, half_size: Vec, start: Vec, step: Vec) -> bool:
    """Whether the segment from `start`, relative to the obstacle's centre, to `start + step` enters the obstacle."""
    for axis in range(2):  # most obstacles lie wholly to one side
        if abs(start[axis] + step[axis] / 2) > half_size[axis] + abs(step[axis]) / 2:
            return False
    if shape != BOX:
        upright = 1.0 if shape == SPHERE else 0.0
        origin = (start[0], start[1], upright * start[2])
        along = (step[0], step[1], upright * step[2])
        nearest = add(origin, along, clamp(-dot(origin, along) / max(dot(along, along), 1e-18), 0.0, 1.0))
        return dot(nearest, nearest) < half_size[0] ** 2
    enters = 0.0
    leaves = 1.0
    for axis in range(3):
        low, high = _slab(start[axis], step[axis], half_size[axis])
        enters = max(enters, low)
        leaves = min(leaves, high)
    return enters < leaves


@kernel
def distances(shape: int, half_size: Array, points: Array, out: Array) -> None:
    for i in range(len(points)):
        out[i] = surface(shape, load(half_size), load(points[i]))[0]
