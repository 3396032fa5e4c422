"""Distances in a drone's map. `obstacles` is an array of `OBSTACLE` throughout."""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.records import Record, Settings
from flockopt.geometry import surface
from flockopt.kernel import Vec, add, clamp, dot, inlined, limit, load, norm, scale, sub, subroutine
from flockopt.segments import nearest_along
from flockopt.team import CYLINDER


@inlined
def distance_to(obstacle: Record, point: Vec) -> tuple[float, Vec]:
    """The signed distance to the surface, and the outward normal."""
    return surface(int(obstacle.shape), load(obstacle.half_size), sub(point, load(obstacle.center)))


@inlined
def _misses(center: float, half: float, a: float, b: float) -> bool:
    """With no branch, since which side something lies on is hard to foresee."""
    return (center + half < min(a, b)) | (center - half > max(a, b))


@inlined
def may_be_within(obstacle: Record, a: Vec, b: Vec, reach: float) -> bool:
    """Whether the obstacle's bounding box comes within `reach` of that of `a` and `b`."""
    (x, y, z), (wide, deep, tall) = load(obstacle.center), load(obstacle.half_size)
    beside = _misses(x, wide + reach, a[0], b[0]) | _misses(y, deep + reach, a[1], b[1])
    return not (beside or obstacle.gone or (obstacle.shape != CYLINDER and _misses(z, tall + reach, a[2], b[2])))


@subroutine
def clearance(obstacles: Array, a: Vec, b: Vec, enough: float) -> float:
    """The least distance from the segment to an obstacle, or `enough` if that is less."""
    least = enough
    for k in range(len(obstacles)):
        obstacle = obstacles[k]
        if may_be_within(obstacle, a, b, max(least, 0.0)):
            start, shape, half_size = sub(a, load(obstacle.center)), int(obstacle.shape), load(obstacle.half_size)
            least = min(least, nearest_along(shape, half_size, start, sub(b, a))[0])
    return least


@subroutine
def gather(obstacles: Array, point: Vec, reach: float, nearby: Array) -> int:
    """Copy the obstacles within about `reach` into `nearby`, and return their number."""
    count = 0
    for k in range(len(obstacles)):
        if may_be_within(obstacles[k], point, point, reach):
            nearby[count], count = obstacles[k], count + 1
    return count


@inlined
def _side(settings: Settings, obstacles: Array, k: int, point: Vec) -> tuple[float, Vec]:
    """Obstacle k, or for k from -6 to -1 a face of the geofence. The normal is the way out that a drone can fly."""
    if k < 0:
        axis, sign = (k + 6) // 2, 1.0 if k % 2 else -1.0
        distance = point[axis] - settings.low[axis] if sign > 0 else settings.high[axis] - point[axis]
        normal = (sign * (axis == 0), sign * (axis == 1), sign * (axis == 2))
        return (math.inf if settings.planar and axis == 2 else distance), normal
    distance, normal = distance_to(obstacles[k], point)
    if settings.planar and normal[2] != 0:
        flat = math.hypot(normal[0], normal[1])
        if flat > 1e-6:
            normal = (normal[0] / flat, normal[1] / flat, 0.0)
        else:  # right above or below it, or inside: leave by the nearest side
            x, y, _ = sub(point, load(obstacles[k].center))
            by_x = obstacles[k].half_size[0] - abs(x) < obstacles[k].half_size[1] - abs(y)
            normal = (math.copysign(1.0, x), 0.0, 0.0) if by_x else (0.0, math.copysign(1.0, y), 0.0)
    return distance, normal


@subroutine
def make_room(settings: Settings, obstacles: Array, start: Vec, wanted: float, reach: float) -> tuple[Vec, float]:
    """Move a point by at most `reach` until it is `wanted` from everything, or midway between things.

    Returns the point and its distance from the nearest obstacle or face of the geofence, up to `wanted`.
    """
    point, least, first = start, wanted, -6 if settings.fenced else 0
    for attempt in range(4):
        least, outward = wanted, (0.0, 0.0, 0.0)
        for k in range(first, len(obstacles)):
            distance, normal = _side(settings, obstacles, k, point)
            if distance < least:
                least, outward = distance, normal
        if least > wanted - 1e-4 or attempt == 3:
            break
        step = wanted - least
        for k in range(first, len(obstacles)):
            distance, normal = _side(settings, obstacles, k, point)
            facing = dot(normal, outward)
            if facing < -0.2 and distance < math.inf:
                step = min(step, (distance - least) / (1 - facing))
        moved = add(start, limit(sub(add(point, outward, step), start), reach))
        if norm(sub(moved, point)) < 1e-3:
            break
        point = moved
    return point, least


@inlined
def nearest_on_segment(a: Vec, b: Vec, point: Vec) -> tuple[float, float]:
    """The distance from `point` to the segment, and how far from `a` the nearest point lies."""
    length = norm(sub(b, a))
    direction = scale(sub(b, a), 1 / max(length, 1e-9))
    along = clamp(dot(sub(point, a), direction), 0.0, length)
    return norm(sub(point, add(a, direction, along))), along
