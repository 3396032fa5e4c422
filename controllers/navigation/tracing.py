"""Mapping told obstacles as surface points, where occlusion or noise makes their centres wander.

Each sighting gives its nearest point, and the outline that it shows from there.
"""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Obstacles, sighted, surface_point
from flockopt.controllers.motion.vectors import flyable, unit
from flockopt.controllers.navigation.mapping.storage import (
    CERTAIN,
    Maps,
    add_miss,
    cell_of,
    find_block,
    find_point,
    next_point,
)
from flockopt.controllers.navigation.mapping.told import add_told_point, is_seen_empty, sure_range
from flockopt.controllers.navigation.records import Drone, PlannerState, is_deciding
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import ZERO, Vec, add, cross, dot, inlined, kernel, load, norm, scale, sub
from flockopt.patches import Patch, distance_from

_STEP = 0.066  # m; between the points of an outline: more than any map's spacing, so that they are not merged
_STRIDE = 2.5 * _STEP
_COVERED = 0.75 * _STEP  # a step that ends this near to a point that the drone has seen adds nothing
_TRACED = 1.0  # m; how far an outline is traced each way from the nearest point
_REVIEW_PERIOD = 3  # decisions; so often a drone clears points, and traces outlines even if it is slow and sees no news
_OUTSIDE = 1e-3  # rad; by which a walk leans away from a face, so as not to end inside
_SPOKES = ((1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0), (1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0))


class _Tracer(NamedTuple):
    maps: Maps
    row: int
    height: float  # of the drone
    averages: bool  # sightings are noisy, so each one improves the points that are there


@inlined
def _cover(tracer: _Tracer, place: Vec) -> bool:
    """Map a place if that adds anything, and say whether the drone had seen a surface close by."""
    maps, row, height, averages = tracer
    point = maps.points[row, find_point(maps, row, place, _COVERED)]
    is_covered = point.evidence > 0 and point.samples > 0
    if averages or not is_covered:
        add_told_point(maps, row, place, height)
    return is_covered


@inlined
def _onto(patch: Patch, point: Vec) -> Vec:
    distance, outward = distance_from(patch, point)
    return add(point, outward, -distance)


@inlined
def _trace_face(tracer: _Tracer, patch: Patch, nearest: Vec, heading: Vec) -> None:
    """From the edge inwards, in long strides where the face is mapped already."""
    edge = _onto(patch, add(nearest, heading, _TRACED))
    inward = sub(nearest, edge)
    length = norm(inward)
    if length > _STEP / 8:
        add_told_point(tracer.maps, tracer.row, edge, tracer.height)
    way = _STEP
    while way < length:
        way += _STRIDE if _cover(tracer, add(edge, inward, way / length)) else _STEP


@inlined
def _trace_curve(tracer: _Tracer, patch: Patch, nearest: Vec, heading: Vec) -> None:
    """Up to half way round."""
    place = nearest
    for _ in range(int(min(math.pi * patch.radius + _STEP, _TRACED) / _STEP)):
        ahead = _onto(patch, add(place, heading, _STEP))
        heading = unit(flyable(tracer.maps.planar, sub(ahead, place)))
        place = ahead
        _cover(tracer, place)


@inlined
def _trace_outline(tracer: _Tracer, patch: Patch, nearest: Vec, normal: Vec) -> None:
    """Walk over a patch from its `nearest` point, in each direction."""
    level = unit(cross((0.0, 0.0, 1.0) if abs(normal[2]) < 0.9 else (1.0, 0.0, 0.0), normal))
    for spoke in range(2 if tracer.maps.planar else len(_SPOKES)):
        heading = add(scale(level, _SPOKES[spoke][0]), cross(normal, level), _SPOKES[spoke][1])
        heading = unit(flyable(tracer.maps.planar, heading))
        if patch.radius:
            _trace_curve(tracer, patch, nearest, heading)
        else:
            _trace_face(tracer, patch, nearest, add(heading, normal, _OUTSIDE))


@inlined
def _clear_points(settings: PlannerSettings, maps: Maps, position: Vec, obstacles: Obstacles, i: int) -> None:
    """Clear the points that the drone would be told of if they were still there."""
    reach = max(sure_range(settings, obstacles, i), 0.0)
    low = cell_of(maps, sub(position, (reach, reach, reach)))
    high = cell_of(maps, add(position, (reach, reach, reach)))
    first = cell_of(maps, load(maps.contents[i].low))
    last = cell_of(maps, load(maps.contents[i].high))
    for z in range(max(low[2], first[2]), min(high[2], last[2]) + 1):
        for y in range(max(low[1], first[1]), min(high[1], last[1]) + 1):
            for x in range(max(low[0], first[0]), min(high[0], last[0]) + 1):
                k = maps.blocks[i, find_block(maps, i, (x, y, z))].first
                while k:
                    point = maps.points[i, k]
                    place = load(point.position)
                    is_near = point.evidence > 0 and dot(sub(place, position), sub(place, position)) < reach * reach
                    if is_near and is_seen_empty(settings, position, obstacles, i, place):
                        add_miss(maps, i, k, CERTAIN)
                    k = next_point(maps, i, k)


@inlined
def _steps_to_fly(settings: PlannerSettings, drone: Drone, way: float) -> int:
    """At its present speed. At least one."""
    return max(int(way / max(norm(load(drone.velocity)) * settings.dt, 1e-6)), 1)


@kernel
def trace_sightings(state: PlannerState, obstacles: Obstacles, is_still: Array, clears: bool) -> None:
    """Map the nearest point of each still obstacle as the drone moves, and its outline at a decision."""
    maps = state.maps
    for i in range(len(state.drones)):
        drone = state.drones[i]
        settings = state.settings[i]
        position = load(drone.position)
        decides = is_deciding(settings, drone) or drone.step == 0
        turn = drone.step + drone.index
        stride = _steps_to_fly(settings, drone, _STEP / 2)
        is_fast = 2 * stride <= settings.tick  # it flies about a `_STEP` between decisions, or more
        if not (decides or (is_fast and turn % stride == 0)):
            continue
        reviews = decides and turn // settings.tick % _REVIEW_PERIOD == 0
        maps.contents[i].scans += decides and clears
        if reviews and clears:
            _clear_points(settings, maps, position, obstacles, i)
        tracer = _Tracer(maps, i, position[2], settings.obstacle_noise > 0)
        for k in range(is_still.shape[1]):
            if not is_still[i, k]:
                continue
            nearest = surface_point(obstacles, i, k, position)
            is_new = add_told_point(maps, i, nearest, position[2])
            drone.wall_has_grown |= is_new and k == 0
            if reviews or (decides and (is_new or is_fast)):
                patch = sighted(obstacles, i, k, position, 0.0)
                if patch.radius or patch.half_size != ZERO:
                    _trace_outline(tracer, patch, nearest, load(obstacles.normal[i, k]))
