"""Distances in a drone's map. `obstacles` is an array of `MapEntry` throughout."""

import math

from flockopt.arrays import Array
from flockopt.controllers.motion.vectors import along_axis
from flockopt.controllers.navigation.records import ALL_AXES, MapEntry, Settings
from flockopt.geometry import surface
from flockopt.kernel import ZERO, Vec, add, clamp, dot, inlined, limit, load, norm, scale, sub, subroutine
from flockopt.segments import nearest_along
from flockopt.team import CYLINDER

_FENCE_FACES = 6
_UNSEEN_LENGTH = 0.5  # m; how far a box is feared to go on, beyond an end that has not been seen
_MOVES = 3  # that `make_room` tries


@inlined
def distance_to(obstacle: MapEntry, point: Vec) -> tuple[float, Vec]:
    """The signed distance to the surface, and the outward normal."""
    return surface(int(obstacle.shape), load(obstacle.half_size), sub(point, load(obstacle.center)))


@inlined
def _misses(center: float, half: float, a: float, b: float) -> bool:
    return (center + half < min(a, b)) | (center - half > max(a, b))


@inlined
def may_be_within(obstacle: MapEntry, a: Vec, b: Vec, reach: float) -> bool:
    """Whether the obstacle's bounding box comes within `reach` of that of `a` and `b`."""
    x, y, z = load(obstacle.center)
    wide, deep, tall = load(obstacle.half_size)
    beside = _misses(x, wide + reach, a[0], b[0]) | _misses(y, deep + reach, a[1], b[1])
    return not (beside or obstacle.gone or (obstacle.shape != CYLINDER and _misses(z, tall + reach, a[2], b[2])))


@subroutine
def clearance(obstacles: Array, a: Vec, b: Vec, enough: float) -> float:
    """The least distance from the segment to an obstacle, or `enough` if that is less."""
    least = enough
    for k in range(len(obstacles)):
        obstacle = obstacles[k]
        if may_be_within(obstacle, a, b, max(least, 0.0)):
            start = sub(a, load(obstacle.center))
            least = min(least, nearest_along(int(obstacle.shape), load(obstacle.half_size), start, sub(b, a))[0])
    return least


@subroutine
def free_run(obstacles: Array, start: Vec, heading: Vec, needed: float, most: float) -> float:
    """How far a point can go straight on, up to `most`, and keep the distance `needed` from every obstacle."""
    if clearance(obstacles, start, add(start, heading, most), needed) >= needed:
        return most
    low = 0.0
    high = most
    for _ in range(7):
        middle = (low + high) / 2
        if clearance(obstacles, start, add(start, heading, middle), needed) >= needed:
            low = middle
        else:
            high = middle
    return low


@subroutine
def gather(obstacles: Array, point: Vec, reach: float, scratch: Array) -> int:
    """Copy the obstacles within about `reach` into `scratch`, and return their number."""
    count = 0
    for k in range(len(obstacles)):
        if may_be_within(obstacles[k], point, point, reach):
            scratch[count] = obstacles[k]
            count += 1
    return count


@inlined
def may_be_unseen_wall(obstacles: Array, point: Vec, reach: float) -> bool:
    """Whether a point would be within `reach` of a box that went on beyond what has been seen of it."""
    for k in range(len(obstacles)):
        box = obstacles[k]
        is_within = int(box.exact) != ALL_AXES
        for axis in range(3):
            unseen = 0.0 if int(box.exact) >> axis & 1 else _UNSEEN_LENGTH
            is_within &= abs(point[axis] - box.center[axis]) < box.half_size[axis] + unseen + reach
        if is_within:
            return True
    return False


@inlined
def _fence_face(settings: Settings, face: int, point: Vec) -> tuple[float, Vec]:
    axis = face // 2
    if settings.planar and axis == 2:
        return math.inf, ZERO
    if face % 2:
        return point[axis] - settings.low[axis], along_axis(axis, 1.0)
    return settings.high[axis] - point[axis], along_axis(axis, -1.0)


@inlined
def _way_out(settings: Settings, obstacles: Array, k: int, point: Vec) -> tuple[float, Vec]:
    """The distance to obstacle k, or for a negative k to a face of the geofence, and the way out that can be flown."""
    if k < 0:
        return _fence_face(settings, k + _FENCE_FACES, point)
    distance, normal = distance_to(obstacles[k], point)
    if not settings.planar or normal[2] == 0:
        return distance, normal
    flat = math.hypot(normal[0], normal[1])
    if flat > 1e-6:
        return distance, (normal[0] / flat, normal[1] / flat, 0.0)
    x, y, _ = sub(point, load(obstacles[k].center))  # right above or below it, or inside: leave by the nearest side
    if obstacles[k].half_size[0] - abs(x) < obstacles[k].half_size[1] - abs(y):
        return distance, (math.copysign(1.0, x), 0.0, 0.0)
    return distance, (0.0, math.copysign(1.0, y), 0.0)


@subroutine
def make_room(settings: Settings, obstacles: Array, start: Vec, wanted: float, reach: float) -> tuple[Vec, float]:
    """Move a point by at most `reach` until it is `wanted` from everything, or midway between things.

    Returns the point and its distance from the nearest obstacle or face of the geofence, up to `wanted`.
    """
    point = start
    least = wanted
    first = -_FENCE_FACES if settings.fenced else 0
    for moves in range(_MOVES + 1):
        least = wanted
        outward = ZERO
        for k in range(first, len(obstacles)):
            distance, normal = _way_out(settings, obstacles, k, point)
            if distance < least:
                least = distance
                outward = normal
        if least > wanted - 1e-4 or moves == _MOVES:
            break
        step = wanted - least
        for k in range(first, len(obstacles)):
            distance, normal = _way_out(settings, obstacles, k, point)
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
