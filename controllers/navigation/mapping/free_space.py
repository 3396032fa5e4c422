"""What the planner asks of a map: the room along a segment, and the place with most room nearby."""

import math

from flockopt.arrays import Array
from flockopt.controllers.motion.vectors import along_axis
from flockopt.controllers.navigation.mapping.storage import (
    BLOCK,
    Map,
    MapEntry,
    Maps,
    cell_of,
    find_block,
    next_point,
    patch_of,
    write_patch,
)
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import ZERO, Vec, add, clamp, dot, inlined, limit, load, norm, scale, sub, subroutine
from flockopt.patches import ALL_AXES, Patch, distance_from, nearest_along

_FENCE_FACES = 6
_FARTHEST = 200.0  # m; of a segment, beyond which surface points are not looked for
_MOVES = 3  # that `make_room` tries


@inlined
def _misses(center: float, half: float, a: float, b: float) -> bool:
    return (center + half < min(a, b)) | (center - half > max(a, b))


@inlined
def may_be_within(obstacle: MapEntry, a: Vec, b: Vec, reach: float) -> bool:
    """Whether the obstacle's bounding box comes within `reach` of that of `a` and `b`."""
    x, y, z = load(obstacle.center)
    wide, deep, tall = load(obstacle.half_size)
    reach += obstacle.radius
    beside = _misses(x, wide + reach, a[0], b[0]) | _misses(y, deep + reach, a[1], b[1])
    return not (beside or obstacle.gone or _misses(z, tall + reach, a[2], b[2]))


@subroutine
def _from_points(maps: Maps, row: int, a: Vec, b: Vec, enough: float) -> float:
    """The least distance from a short segment to a surface point's centre, or infinity if that exceeds `enough`."""
    upright = 0.0 if maps.planar else 1.0
    step = (b[0] - a[0], b[1] - a[1], upright * (b[2] - a[2]))
    inverse = 1 / max(dot(step, step), 1e-18)
    x0, y0, z0 = cell_of(maps, (min(a[0], b[0]) - enough, min(a[1], b[1]) - enough, min(a[2], b[2]) - enough))
    x1, y1, z1 = cell_of(maps, (max(a[0], b[0]) + enough, max(a[1], b[1]) + enough, max(a[2], b[2]) + enough))
    least = enough * enough
    points = maps.points[row]
    for z in range(z0, z1 + 1):
        for y in range(y0, y1 + 1):
            for x in range(x0, x1 + 1):
                k = maps.blocks[row, find_block(maps, row, (x, y, z))].first
                while k:
                    apart = sub(load(points[k].position), a)
                    apart = (apart[0], apart[1], upright * apart[2])
                    apart = add(apart, step, -clamp(dot(apart, step) * inverse, 0.0, 1.0))
                    least = min(least, dot(apart, apart)) if points[k].evidence else least
                    k = next_point(maps, row, k)
    return math.sqrt(least) if least < enough * enough else math.inf


@subroutine
def clearance(known: Map, a: Vec, b: Vec, enough: float) -> float:
    """The least distance from the segment to an obstacle, or `enough` if that is less."""
    maps, row, patches = known
    least = enough
    step = sub(b, a)
    for k in range(len(patches)):
        if may_be_within(patches[k], a, b, max(least, 0.0)):
            least = min(least, nearest_along(patch_of(patches[k]), a, step)[0])
    if maps.contents[row].points:
        step = limit(step, _FARTHEST)
        pieces = int(norm(step) / BLOCK) + 1
        for piece in range(pieces):
            start = add(a, step, piece / pieces)
            reach = max(least + maps.thickness, 0.0)
            least = min(least, _from_points(maps, row, start, add(start, step, 1 / pieces), reach) - maps.thickness)
    return least


@subroutine
def free_run(obstacles: Map, start: Vec, heading: Vec, needed: float, most: float) -> float:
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
def gather_points(maps: Maps, row: int, point: Vec, reach: float, scratch: Array, count: int) -> int:
    """Append the surface points within `reach` to the first `count` entries of `scratch`. Returns the new count."""
    x0, y0, z0 = cell_of(maps, sub(point, (reach, reach, reach)))
    x1, y1, z1 = cell_of(maps, add(point, (reach, reach, reach)))
    points = maps.points[row]
    for z in range(z0, z1 + 1):
        for y in range(y0, y1 + 1):
            for x in range(x0, x1 + 1):
                k = maps.blocks[row, find_block(maps, row, (x, y, z))].first
                while k and count < len(scratch):
                    place = load(points[k].position)
                    place = (place[0], place[1], point[2] if maps.planar else place[2])
                    if points[k].evidence and dot(sub(place, point), sub(place, point)) < reach * reach:
                        write_patch(scratch[count], Patch(place, ZERO, maps.thickness), ALL_AXES)
                        count += 1
                    k = next_point(maps, row, k)
    return count


@subroutine
def _gather_patches(patches: Array, point: Vec, reach: float, scratch: Array) -> int:
    count = 0
    for k in range(len(patches)):
        if may_be_within(patches[k], point, point, reach):
            scratch[count] = patches[k]
            count += 1
    return count


@inlined
def local_map(known: Map, point: Vec, reach: float, scratch: Array) -> Map:
    """The same map for queries within `reach` of a point, which it answers faster."""
    return Map(known.maps, known.row, scratch[: _gather_patches(known.patches, point, reach, scratch)])


@inlined
def gather(known: Map, point: Vec, reach: float, scratch: Array) -> int:
    """Copy all that lies within about `reach` into `scratch`, and return the number of entries."""
    maps, row, patches = known
    count = _gather_patches(patches, point, reach, scratch)
    if maps.contents[row].points:
        count = gather_points(maps, row, point, reach + maps.thickness, scratch, count)
    return count


@inlined
def _fence_face(settings: PlannerSettings, face: int, point: Vec) -> tuple[float, Vec]:
    axis = face // 2
    if settings.planar and axis == 2:
        return math.inf, ZERO
    if face % 2:
        return point[axis] - settings.low[axis], along_axis(axis, 1.0)
    return settings.high[axis] - point[axis], along_axis(axis, -1.0)


@inlined
def _way_out(settings: PlannerSettings, obstacles: Array, k: int, point: Vec) -> tuple[float, Vec]:
    """The distance to obstacle k, or for a negative k to a face of the geofence, and the way out that can be flown."""
    if k < 0:
        return _fence_face(settings, k + _FENCE_FACES, point)
    distance, normal = distance_from(patch_of(obstacles[k]), point)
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
def make_room(
    settings: PlannerSettings, obstacles: Array, start: Vec, wanted: float, reach: float
) -> tuple[Vec, float]:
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
