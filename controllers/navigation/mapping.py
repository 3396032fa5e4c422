"""A drone's map: the still obstacles that it has sensed or been told of.

A map is a list, so it grows with what was seen and with nothing else. Merging two is a union, which
loss, delay and repeats cannot spoil.
"""

import math

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Obstacles, Solid, shows_face
from flockopt.controllers.navigation.free_space import distance_to, may_be_within
from flockopt.controllers.navigation.records import DOUBTED, GONE, PRESENT, Drone, MapEntry, Settings
from flockopt.controllers.navigation.sightings import (
    Report,
    average,
    face_report,
    grow,
    has_center,
    matches,
    report_of,
    whole_report,
)
from flockopt.kernel import Vec, add, dot, inlined, load, store, sub, subroutine
from flockopt.team import BOX

REPEATS = 2  # how often a change is sent
_FORGET = 30.0  # s; after which the entry of an obstacle that has gone may be reused


@inlined
def _set_presence(entry: MapEntry, gone: int, stamp: float) -> None:
    entry.gone = gone
    entry.stamp = stamp
    entry.sends_left = 0 if gone == DOUBTED else REPEATS


@inlined
def _write(entry: MapEntry, report: Report) -> None:
    entry.shape = report.shape
    entry.exact = report.exact
    entry.face = report.face
    entry.samples = 1
    store(entry.center, report.center)
    store(entry.half_size, report.half_size)
    _set_presence(entry, PRESENT, report.stamp)


@inlined
def _update(settings: Settings, entry: MapEntry, report: Report) -> bool:
    """Bring an entry up to date with a matching report, and say whether it has grown."""
    if report.gone != (entry.gone != PRESENT) and report.stamp > entry.stamp:
        if report.face and entry.gone == GONE:  # only a part of it may be back
            _write(entry, report)
        _set_presence(entry, GONE if report.gone else PRESENT, report.stamp)
    if entry.gone or report.gone:
        return False
    has_grown = grow(entry, report)
    has_settled = settings.obstacle_noise > 0 and average(entry, report)
    if has_grown or has_settled or report.exact & ~int(entry.exact):
        entry.exact = report.exact | int(entry.exact)
        entry.sends_left = REPEATS
    return has_grown


@inlined
def _absorb(settings: Settings, entries: Array, kept: int) -> None:
    """Merge into entry `kept` the others that it has come to match, and free their places."""
    for k in range(len(entries)):
        if k != kept and not entries[k].gone and matches(settings, entries[kept], report_of(entries[k])):
            grow(entries[kept], report_of(entries[k]))
            entries[k].shape = -1  # which matches nothing
            _set_presence(entries[k], DOUBTED, -math.inf)


@subroutine
def merge(settings: Settings, drone: Drone, entries: Array, report: Report) -> bool:
    """Add a report to the map `entries`, and say whether a known obstacle has grown by it.

    Of two reports on whether an obstacle is there, the later holds.
    """
    free = drone.map_size
    for k in range(drone.map_size):
        if matches(settings, entries[k], report):
            has_grown = _update(settings, entries[k], report)
            if settings.maps_faces and entries[k].sends_left == REPEATS and not entries[k].gone:
                _absorb(settings, entries[: drone.map_size], k)
            return has_grown
        if entries[k].gone and entries[k].stamp < drone.time - _FORGET:
            free = k
    if free < len(entries) and not report.gone:
        drone.map_size = max(drone.map_size, free + 1)
        _write(entries[free], report)
    return False


@inlined
def map_sighting(settings: Settings, drone: Drone, entries: Array, solid: Solid, normal: Vec) -> bool:
    """Put a still obstacle into the map, and say whether it has turned out larger than was known."""
    if not (settings.maps_faces and solid.shape == BOX):
        return merge(settings, drone, entries, whole_report(solid, normal, drone.time))
    has_grown = False
    for axis in range(3):
        if shows_face(normal[axis]):
            has_grown |= merge(settings, drone, entries, face_report(settings, solid, normal, axis, drone.time))
    return has_grown


@inlined
def sure_range(settings: Settings, obstacles: Obstacles, i: int) -> float:
    """Within this, a drone's list leaves out no obstacle but hidden ones."""
    reach = obstacles.distance[i, -1] if obstacles.mask[i, -1] else settings.sensing_range
    return reach - 0.05 - 2 * settings.noise - 4 * settings.obstacle_noise


@inlined
def is_seen_empty(settings: Settings, position: Vec, obstacles: Obstacles, i: int, point: Vec) -> bool:
    """Whether a point in range lies clearly before every sensed obstacle, where nothing can hide."""
    tolerance = settings.clearance / 2 + settings.noise + 4 * settings.obstacle_noise
    for k in range(obstacles.mask.shape[1]):
        height = dot(sub(point, position), load(obstacles.normal[i, k])) + obstacles.distance[i, k]
        if obstacles.mask[i, k] and height < tolerance:
            return False
    return True


@inlined
def _is_missing(settings: Settings, position: Vec, obstacles: Obstacles, i: int, entry: MapEntry) -> bool:
    """Whether the drone would sense the obstacle if it were still there, and does not."""
    reach = sure_range(settings, obstacles, i)
    if not may_be_within(entry, position, position, reach):
        return False
    distance, normal = distance_to(entry, position)
    if distance >= reach:
        return False
    if settings.maps_faces:
        return is_seen_empty(settings, position, obstacles, i, add(position, normal, -distance))
    for k in range(obstacles.mask.shape[1]):
        if obstacles.mask[i, k] and has_center(settings, entry, load(obstacles.center[i, k])):
            return False
    return True


@inlined
def drop_missing(settings: Settings, drone: Drone, entries: Array, obstacles: Obstacles, i: int) -> None:
    for k in range(drone.map_size):
        if _is_missing(settings, load(drone.position), obstacles, i, entries[k]):
            _set_presence(entries[k], GONE, drone.time)


@inlined
def doubt(drone: Drone, entries: Array, boxes_too: bool) -> None:
    """Take the round obstacles, and perhaps the boxes, to be gone until the drone itself senses them again."""
    for k in range(drone.told, drone.map_size):
        if not entries[k].gone and (boxes_too or entries[k].shape != BOX):
            _set_presence(entries[k], DOUBTED, drone.time)
