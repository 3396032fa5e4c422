"""A drone's map: the still obstacles that it has sensed or been told of.

A map is a list, so it grows with what was seen and with nothing else. Merging two is a union, which
loss, delay and repeats cannot spoil. The observation does not give a box's size, but the centre and
the nearest point bound it from below, so a box grows in the map as more of it is seen.
"""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers._obstacles import Obstacles, inner_solid, shows_face
from flockopt.controllers.navigation.free_space import distance_to, may_be_within
from flockopt.controllers.navigation.records import Drone, MapEntry, Settings, is_deciding
from flockopt.kernel import Vec, inlined, load, norm, store, sub, subroutine
from flockopt.team import BOX, CYLINDER

ALL_AXES = 7
_STILL = 1e-3  # m/s
_SAME = 0.01  # m; two sightings that agree this well are of one obstacle
_REPEATS = 2  # how often a change is sent
_FORGET = 30.0  # s; after which the entry of an obstacle that has gone may be reused


class Report(NamedTuple):
    """What the drone or another has found of one obstacle. The fields are those of `MapEntry`."""

    shape: int
    center: Vec
    half_size: Vec
    exact: int
    stamp: float
    gone: bool


@inlined
def _has_center(entry: MapEntry, center: Vec) -> bool:
    x, y, z = sub(center, load(entry.center))
    return max(abs(x), abs(y), 0.0 if entry.shape == CYLINDER else abs(z)) <= _SAME


@inlined
def _matches(entry: MapEntry, report: Report) -> bool:
    if entry.shape != report.shape or not _has_center(entry, report.center):
        return False
    for axis in range(3):  # the bars of a cross share their centre, but not their size
        larger = report.half_size[axis] - entry.half_size[axis]
        if (larger > _SAME and int(entry.exact) >> axis & 1) or (larger < -_SAME and report.exact >> axis & 1):
            return False
    return True


@inlined
def _set_presence(entry: MapEntry, gone: bool, stamp: float) -> None:
    entry.gone = gone
    entry.stamp = stamp
    entry.sends_left = _REPEATS


@inlined
def _update(entry: MapEntry, report: Report) -> None:
    if report.gone != (entry.gone > 0) and report.stamp > entry.stamp:
        _set_presence(entry, report.gone, report.stamp)
    if report.exact & ~int(entry.exact):
        entry.exact = report.exact | int(entry.exact)
        entry.sends_left = _REPEATS
    for axis in range(3):
        if report.half_size[axis] > entry.half_size[axis] + 1e-3:
            entry.half_size[axis] = report.half_size[axis]
            entry.sends_left = _REPEATS


@subroutine
def merge(drone: Drone, entries: Array, report: Report) -> None:
    """Add a report to the map `entries`. Of two reports on whether an obstacle is there, the later holds."""
    free = drone.map_size
    for k in range(drone.map_size):
        if _matches(entries[k], report):
            _update(entries[k], report)
            return
        if entries[k].gone and entries[k].stamp < drone.time - _FORGET:
            free = k
    if free < len(entries) and not report.gone:
        drone.map_size = max(drone.map_size, free + 1)
        entry = entries[free]
        entry.shape = report.shape
        entry.exact = report.exact
        store(entry.center, report.center)
        store(entry.half_size, report.half_size)
        _set_presence(entry, False, report.stamp)


@inlined
def _sighting(drone: Drone, obstacles: Obstacles, i: int, k: int) -> Report:
    solid = inner_solid(obstacles, i, k, load(drone.position))
    exact = ALL_AXES
    if solid.shape == BOX:
        for axis in range(3):
            if not shows_face(obstacles.normal[i, k, axis]):
                exact -= 1 << axis
    return Report(solid.shape, solid.center, solid.half_size, exact, drone.time, False)


@inlined
def _is_sensed(entry: MapEntry, obstacles: Obstacles, i: int) -> bool:
    for k in range(obstacles.mask.shape[1]):
        if obstacles.mask[i, k] and _has_center(entry, load(obstacles.center[i, k])):
            return True
    return False


@inlined
def _drop_missing(settings: Settings, drone: Drone, entries: Array, obstacles: Obstacles, i: int) -> None:
    """Mark the obstacles that the drone would sense if they were still there."""
    position = load(drone.position)
    reach = (obstacles.distance[i, -1] if obstacles.mask[i, -1] else settings.sensing_range) - 0.05
    reach -= 2 * settings.noise
    for k in range(drone.map_size):
        entry = entries[k]
        is_near = may_be_within(entry, position, position, reach) and distance_to(entry, position)[0] < reach
        if is_near and not _is_sensed(entry, obstacles, i):
            _set_presence(entry, True, drone.time)


@inlined
def update_map(settings: Settings, drone: Drone, entries: Array, obstacles: Obstacles, i: int) -> None:
    """Put what the drone senses into its map."""
    for k in range(obstacles.mask.shape[1]):
        if obstacles.mask[i, k] and norm(load(obstacles.velocity[i, k])) < _STILL:
            merge(drone, entries, _sighting(drone, obstacles, i, k))
    if is_deciding(settings, drone):
        _drop_missing(settings, drone, entries, obstacles, i)
