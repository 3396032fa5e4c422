"""Mapping obstacles that a drone is told of, in the `obstacle_` keys.

An exact sighting is kept whole, as one patch. It is known again by its centre, and grows as more of it shows. Under
occlusion or noise the centre wanders, so `tracing` turns what a sighting shows into surface points instead.
"""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Obstacles
from flockopt.controllers.navigation.mapping.free_space import may_be_within
from flockopt.controllers.navigation.mapping.storage import (
    CERTAIN,
    DOUBTED,
    GONE,
    PRESENT,
    REPEATS,
    MapEntry,
    Maps,
    add_hit,
    is_guess,
    patch_of,
    write_patch,
)
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import Vec, dot, inlined, load, norm, sub, subroutine
from flockopt.patches import Patch, distance_from, is_upright

_SAME = 0.01  # m; two exact sightings that agree this well are of one obstacle
_GROWTH = 1e-3  # m; less is no news
_FORGET = 30.0  # s; after which the entry of an obstacle that has gone may be reused
_KEPT = 1.0  # m; a drone never doubts the points that are this near
_ROUND = 0.05  # m; a patch with a larger radius may be a person


class Report(NamedTuple):
    """What the drone or another has found of one obstacle. The fields are those of `MapEntry`."""

    patch: Patch
    measured: int
    stamp: float
    gone: bool


@inlined
def _set_presence(entry: MapEntry, gone: int, stamp: float) -> None:
    entry.gone = gone
    entry.stamp = stamp
    entry.sends_left = 0 if gone == DOUBTED else REPEATS


@inlined
def _has_center(entry: MapEntry, center: Vec) -> bool:
    x, y, z = sub(center, load(entry.center))
    return max(abs(x), abs(y)) <= _SAME and (abs(z) <= _SAME or is_upright(patch_of(entry)))


@inlined
def _matches(entry: MapEntry, report: Report) -> bool:
    if not _has_center(entry, report.patch.center) or abs(entry.radius - report.patch.radius) > _SAME:
        return False
    for axis in range(3):  # the bars of a cross share their centre, but not their size
        larger = report.patch.half_size[axis] - entry.half_size[axis]
        is_known = int(entry.measured) >> axis & 1 if larger > 0 else report.measured >> axis & 1
        if abs(larger) > _SAME and is_known:
            return False
    return True


@inlined
def _update(entry: MapEntry, report: Report) -> bool:
    if report.gone != (entry.gone != PRESENT) and report.stamp > entry.stamp:
        _set_presence(entry, GONE if report.gone else PRESENT, report.stamp)
    if entry.gone or report.gone:
        return False
    has_grown = False
    for axis in range(3):
        if report.patch.half_size[axis] > entry.half_size[axis] + _GROWTH:
            entry.half_size[axis] = report.patch.half_size[axis]
            has_grown = True
    if has_grown or report.measured & ~int(entry.measured):
        entry.measured = report.measured | int(entry.measured)
        entry.sends_left = REPEATS
    return has_grown


@subroutine
def merge(maps: Maps, row: int, report: Report, time: float) -> bool:
    """Add a report to a map, and say whether a known obstacle has grown by it.

    Of two reports on whether an obstacle is there, the later holds. So loss, delay and repeats spoil nothing.
    """
    contents = maps.contents[row]
    entries = maps.patches[row]
    free = contents.patches
    for k in range(contents.patches):
        if _matches(entries[k], report):
            return _update(entries[k], report)
        if entries[k].gone and entries[k].stamp < time - _FORGET:
            free = k
    if free < len(entries) and not report.gone:
        contents.patches = max(contents.patches, free + 1)
        write_patch(entries[free], report.patch, report.measured)
        _set_presence(entries[free], PRESENT, report.stamp)
    return False


@inlined
def add_told_point(maps: Maps, row: int, place: Vec, height: float) -> bool:
    """`add_hit` for a surface that is certain, unless it is above or below a drone in planar flight at `height`."""
    if maps.planar and abs(place[2] - height) > maps.contents[row].clearance:
        return False
    return add_hit(maps, row, place, CERTAIN)


@inlined
def sure_range(settings: PlannerSettings, obstacles: Obstacles, i: int) -> float:
    """Within this, a drone's list leaves out no obstacle but hidden ones."""
    reach = obstacles.distance[i, -1] if obstacles.mask[i, -1] else settings.sensing_range
    return reach - 0.05 - 2 * settings.noise - 4 * settings.obstacle_noise


@inlined
def is_seen_empty(settings: PlannerSettings, position: Vec, obstacles: Obstacles, i: int, point: Vec) -> bool:
    """Whether a point in range lies clearly before every sensed obstacle, where nothing can hide."""
    tolerance = settings.clearance / 2 + settings.noise + 4 * settings.obstacle_noise
    for k in range(obstacles.mask.shape[1]):
        height = dot(sub(point, position), load(obstacles.normal[i, k])) + obstacles.distance[i, k]
        if obstacles.mask[i, k] and height < tolerance:
            return False
    return True


@inlined
def _is_missing(settings: PlannerSettings, position: Vec, obstacles: Obstacles, i: int, entry: MapEntry) -> bool:
    """Whether the drone would sense the obstacle if it were still there, and does not."""
    reach = sure_range(settings, obstacles, i)
    if not may_be_within(entry, position, position, reach) or distance_from(patch_of(entry), position)[0] >= reach:
        return False
    for k in range(obstacles.mask.shape[1]):
        if obstacles.mask[i, k] and _has_center(entry, load(obstacles.center[i, k])):
            return False
    return True


@inlined
def drop_missing(
    settings: PlannerSettings, maps: Maps, position: Vec, obstacles: Obstacles, i: int, time: float
) -> None:
    for k in range(maps.contents[i].given, maps.contents[i].patches):
        if _is_missing(settings, position, obstacles, i, maps.patches[i, k]):
            _set_presence(maps.patches[i, k], GONE, time)


@inlined
def is_round(entry: MapEntry) -> bool:
    return entry.radius > _ROUND


@subroutine
def mark_stale(maps: Maps, row: int, position: Vec, time: float, walls_too: bool) -> None:
    """Take what may have left to be gone until the drone senses it: round things, hearsay and guesses, or else all."""
    contents = maps.contents[row]
    contents.guesses_from = time + _FORGET
    entries: Array = maps.patches[row]
    for k in range(contents.given, contents.patches):
        if not entries[k].gone and (walls_too or is_round(entries[k])):
            _set_presence(entries[k], DOUBTED, time)
    for k in range(1, contents.points + 1):
        point = maps.points[row, k]
        is_far = norm(sub(load(point.position), position)) > _KEPT
        if is_guess(point) or (is_far and (walls_too or not point.samples)):
            point.evidence = maps.sends_left[row, k] = 0
            point.is_shared = False
