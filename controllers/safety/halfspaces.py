"""The point nearest to a given one inside a ball and a few half-spaces, found exactly."""

import math

from flockopt.arrays import Array
from flockopt.kernel import Vec, add, clamp, cross, dot, inlined, limit, load, scale, subroutine

_TINY = 1e-9


@inlined
def _on_line(normals: Array, bounds: Array, i: int, j: int, point: Vec, radius: float) -> tuple[bool, Vec]:
    """On the boundaries of i and j, within the half-spaces before j."""
    a = load(normals[i])
    b = load(normals[j])
    along = cross(a, b)
    squared = dot(along, along)
    if squared < _TINY:
        return False, point
    origin = scale(add(scale(cross(b, along), bounds[i]), cross(along, a), bounds[j]), 1 / squared)
    along = scale(along, 1 / math.sqrt(squared))
    room = radius * radius - dot(origin, origin)
    if room < 0:
        return False, point
    low = -math.sqrt(room)
    high = math.sqrt(room)
    for k in range(j):
        rate = dot(load(normals[k]), along)
        spare = bounds[k] - dot(load(normals[k]), origin)
        if rate > _TINY:
            high = min(high, spare / rate)
        elif rate < -_TINY:
            low = max(low, spare / rate)
        elif spare < -_TINY:
            return False, point
    return low <= high + _TINY, add(origin, along, clamp(dot(point, along), low, high))


@subroutine
def nearest(normals: Array, bounds: Array, count: int, point: Vec, radius: float) -> tuple[bool, Vec]:
    """Whether some |u| <= radius has normals[k] . u <= bounds[k] for k < count, and the one nearest `point`.

    Normals have unit length. Half-spaces are added one by one: if the best point so far breaks
    the new one, the next best lies on its boundary.
    """
    best = limit(point, radius)
    for i in range(count):
        normal = load(normals[i])
        if dot(normal, best) > bounds[i] + _TINY:
            if bounds[i] < -radius:
                return False, best
            flat = limit(add(point, normal, -dot(point, normal)), math.sqrt(max(radius**2 - bounds[i] ** 2, 0.0)))
            best = add(flat, normal, bounds[i])
            for j in range(i):
                if dot(load(normals[j]), best) > bounds[j] + _TINY:
                    found, best = _on_line(normals, bounds, i, j, point, radius)
                    if not found:
                        return False, best
    return True, best
