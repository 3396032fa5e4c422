"""Taking a scan into the map: its hits become surface points, and what it saw through becomes free."""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Neighbors
from flockopt.controllers.motion.vectors import unit
from flockopt.controllers.navigation.mapping.movers import correct_movers, predict_movers, take_if_moving
from flockopt.controllers.navigation.mapping.scanner import (
    Scan,
    ScanModel,
    hit_of,
    may_see,
    noise_at,
    rotated,
    seen_beyond,
)
from flockopt.controllers.navigation.mapping.storage import (
    BLOCK,
    CERTAIN,
    FREE,
    SURFACE,
    VOXELS,
    Cell,
    Maps,
    add_hit,
    add_miss,
    block_center,
    cell_of,
    find_block,
    is_seen_free,
    make_block,
    next_point,
    voxel_center,
)
from flockopt.controllers.navigation.mapping.told import add_told_point
from flockopt.controllers.navigation.mapping.walls import extend_walls
from flockopt.kernel import Vec, add, by_address, cross, dot, inlined, kernel, load, load4, norm, store, sub, subroutine

SIGHT = 2.0  # m; within which free space is marked
_NEAR = 1.0  # m; blocks beyond this take turns
_TURNS = 3
_FLOOR = 0.04  # m; the floor is known, and needs no points
_TOLERANCE = 0.04  # m; beyond the noise, by which a ray must pass a point to count against it
_SKIN = 0.1  # m; behind a surface, within which a voxel counts as looked at
_HULL_SLACK = 0.025  # m; round a teammate's hull, within which a hit is taken to be on it
_SCAN_AGE = 0.02  # s; by which the positions of teammates may be out of step with a scan


@by_address
class Scans(NamedTuple):
    """The `scan` keys."""

    ranges: Array
    time: Array
    position: Array
    orientation: Array


@by_address
class KnownDrones(NamedTuple):
    """Where each row knows other drones to be."""

    sensed: Neighbors
    linked: Neighbors
    beacon_age: float  # s
    sensing_range: float
    links_are_nearest: bool  # links follow distance, and have a slot for every drone
    others: int  # drones in the team
    hulls: Array  # scratch: a centre and a radius for each


@inlined
def _list_hulls(drones: Neighbors, i: int, age: float, origin: Vec, hulls: Array, count: int) -> tuple[int, float]:
    """Append to `hulls`. Returns their new number, and the distance of the farthest of these drones."""
    farthest = 0.0
    for k in range(drones.mask.shape[1]):
        if drones.mask[i, k]:
            velocity = load(drones.velocity[i, k])
            store(hulls[count], add(load(drones.position[i, k]), velocity, age))
            hulls[count, 3] = drones.radius[i, k] + _HULL_SLACK + (age + _SCAN_AGE) * norm(velocity)
            farthest = max(farthest, norm(sub(load(hulls[count]), origin)))
            count += 1
    return count, farthest


@inlined
def list_teammates(team: KnownDrones, i: int, origin: Vec) -> tuple[int, float]:
    """Fill `team.hulls`. Returns their number, and the distance within which no teammate is left out."""
    sensed, farthest = _list_hulls(team.sensed, i, 0.0, origin, team.hulls, 0)
    sure = farthest - team.sensed.radius[i, -1] if team.sensed.mask[i, -1] else team.sensing_range
    count, farthest = _list_hulls(team.linked, i, team.beacon_age, origin, team.hulls, sensed)
    if count - sensed >= team.others:
        return count, math.inf
    return count, max(sure, farthest) if team.links_are_nearest else sure


@inlined
def is_on_teammate(hulls: Array, place: Vec, slack: float) -> bool:
    for k in range(len(hulls)):
        apart = sub(place, load(hulls[k]))
        if dot(apart, apart) < (hulls[k, 3] + slack) ** 2:
            return True
    return False


@inlined
def _matters(maps: Maps, row: int, scanner: ScanModel, origin: Vec, hit: Vec) -> bool:
    """A flat scanner that tilts must take walls to be upright. With any other, a hit counts at its own height."""
    is_level = scanner.is_flat or abs(hit[2] - origin[2]) < maps.contents[row].clearance
    return hit[2] > _FLOOR + 3 * scanner.noise and (is_level or not maps.planar)


@subroutine
def _add_arc(maps: Maps, row: int, scanner: ScanModel, scan: Scan, hulls: Array, ray: int) -> None:
    """A cone's hit lies somewhere on an arc: map the part of it that is not known to be free, or else all of it."""
    distance = scan.ranges[ray] * 1.0
    axis = rotated(scan.orientation, load(scanner.directions[ray]), 1.0)
    left = unit(cross((0.0, 0.0, 1.0), axis))
    steps = math.ceil(scanner.beam * distance / maps.spacing)
    if is_on_teammate(hulls, add(scan.origin, axis, distance), scanner.beam * distance):
        return
    found = False
    for attempt in range(2):
        for step in range(-steps, steps + 1):
            direction = unit(add(axis, left, math.tan(scanner.beam) * step / steps))
            hit = add(scan.origin, direction, distance)
            is_open = attempt > 0 or not is_seen_free(maps, row, add(hit, direction, _TOLERANCE))
            if is_open and _matters(maps, row, scanner, scan.origin, hit):
                add_hit(maps, row, hit, 1)
                found = True
        if found:
            return


@inlined
def _add_hits(maps: Maps, row: int, scanner: ScanModel, scan: Scan, hulls: Array, movers: Array, sure: float) -> None:
    last = (math.inf, 0.0, 0.0)
    for ray in range(len(scan.ranges)):
        distance = scan.ranges[ray] * 1.0
        if not 0 < distance < min(scanner.range, scanner.reach):
            continue
        if scanner.beam:
            _add_arc(maps, row, scanner, scan, hulls, ray)
            continue
        hit = hit_of(scanner, scan, ray)
        if norm(sub(hit, last)) < maps.spacing / 2:  # near a wall, rays are denser than the map
            continue
        last = hit
        noise = 3 * noise_at(scanner, distance)
        if not _matters(maps, row, scanner, scan.origin, hit) or is_on_teammate(hulls, hit, noise):
            continue
        if maps.planar and scanner.is_flat:
            hit = (hit[0], hit[1], scan.origin[2])
        if not take_if_moving(maps, row, movers, scanner, scan, hit, sure):
            add_hit(maps, row, hit, 1)


@inlined
def _clear_block(maps: Maps, row: int, scanner: ScanModel, scan: Scan, hulls: Array, cell: Cell, misses: int) -> None:
    """Count against the points that the scan saw through, and those that turn out to be on a teammate."""
    following = maps.blocks[row, find_block(maps, row, cell)].first
    while following:
        k, following = following, next_point(maps, row, following)
        point = maps.points[row, k]
        if not point.evidence or point.scan == maps.contents[row].scans:
            continue
        place = load(point.position)
        distance = norm(sub(place, scan.origin))
        tolerance = 3 * noise_at(scanner, distance) + (0.0 if scanner.beam else _TOLERANCE)
        if seen_beyond(scanner, scan, place)[0] > tolerance:
            add_miss(maps, row, k, CERTAIN if scanner.beam else misses)  # nothing hides within a cone
        elif distance > _NEAR / 2 and is_on_teammate(hulls, place, 0.0):
            add_miss(maps, row, k, misses)


@inlined
def _free_block(maps: Maps, row: int, scanner: ScanModel, scan: Scan, cell: Cell) -> None:
    k = find_block(maps, row, cell)
    for voxel in range(VOXELS if maps.voxels[row, k].free_count < VOXELS else 0):
        if maps.voxels[row, k].states[voxel] == FREE:
            continue
        beyond = seen_beyond(scanner, scan, voxel_center(maps, cell, voxel, scan.origin[2]))
        if beyond[1] > (scanner.noise if scanner.beam else -_SKIN):  # a cone does not show where its surface lies
            k = k or make_block(maps, row, cell)
            if k:
                maps.voxels[row, k].states[voxel] = FREE if beyond[0] > scanner.noise else SURFACE
                maps.voxels[row, k].free_count += beyond[0] > scanner.noise


@inlined
def _see_through(maps: Maps, row: int, scanner: ScanModel, scan: Scan, hulls: Array) -> None:
    """Clear points and mark free voxels in the blocks in view. Far ones take turns, so a miss there counts more."""
    reach = max(scanner.reach, SIGHT)
    x0, y0, z0 = cell_of(maps, add(scan.origin, (-reach, -reach, -min(reach, scan.origin[2]))))
    x1, y1, z1 = cell_of(maps, add(scan.origin, (reach, reach, reach)))
    scans = maps.contents[row].scans
    for z in range(z0, z1 + 1):
        for y in range(y0, y1 + 1):
            for x in range(x0, x1 + 1):
                center = block_center(maps, (x, y, z), scan.origin[2])
                distance = norm(sub(center, scan.origin))
                is_near = scanner.beam > 0 or distance < _NEAR + BLOCK / 2
                is_due = is_near or (x + y + z + scans) % _TURNS == 0
                if is_due and distance < reach and may_see(scanner, scan, center, BLOCK):
                    _clear_block(maps, row, scanner, scan, hulls, (x, y, z), 1 if is_near else _TURNS)
                    if distance < SIGHT:
                        _free_block(maps, row, scanner, scan, (x, y, z))


@inlined
def _new_scan(maps: Maps, scans: Scans, i: int) -> float:
    """Count row i's scan if it is new, and return the seconds since the last; otherwise zero."""
    contents = maps.contents[i]
    seconds = scans.time[i] - contents.scan_time if contents.scans else 1.0
    if seconds <= 0:
        return 0.0
    contents.scans += 1
    contents.scan_time = scans.time[i]
    return seconds


@kernel
def take_in_scans(maps: Maps, scanner: ScanModel, scans: Scans, team: KnownDrones, movers: Array) -> None:
    for i in range(len(scans.time)):
        seconds = _new_scan(maps, scans, i)
        if not seconds:
            continue
        scan = Scan(scans.ranges[i], load(scans.position[i]), load4(scans.orientation[i]))
        count, sure = list_teammates(team, i, scan.origin)
        predict_movers(movers[i], seconds)
        _add_hits(maps, i, scanner, scan, team.hulls[:count], movers[i], sure)
        correct_movers(movers[i], scan.origin, seconds)
        _see_through(maps, i, scanner, scan, team.hulls[:count])
        contents = maps.contents[i]
        if scanner.columns and not maps.planar and contents.scans % 2 and scans.time[i] >= contents.guesses_from:
            extend_walls(maps, i, scanner, scan)


@kernel
def take_in_ideal_scans(maps: Maps, scanner: ScanModel, scans: Scans) -> None:
    """These show only what stands still, without error."""
    for i in range(len(scans.time)):
        origin = load(scans.position[i])
        for ray in range(len(scanner.directions) if _new_scan(maps, scans, i) else 0):
            if 0 < scans.ranges[i, ray] < scanner.range:
                direction = rotated(load4(scans.orientation[i]), load(scanner.directions[ray]), 1.0)
                add_told_point(maps, i, add(origin, direction, scans.ranges[i, ray] * 1.0), origin[2])


@kernel
def take_in_points(maps: Maps, row: int, points: Array, height: float) -> None:
    """Those of a map that every drone is given, so that none need be sent."""
    for k in range(len(points)):
        add_told_point(maps, row, load(points[k]), height)
    for k in range(maps.contents[row].points + 1):
        maps.sends_left[row, k] = 0
