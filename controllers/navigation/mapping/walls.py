"""Guessing that an upright surface goes on where it leaves the top or the bottom of a scan.

Routes take the unknown to be free. Without the guess, the shortest one would always lead just over the part of a wall
that has been seen, and a drone would inch up to the ceiling before it looked for a door. A guessed point is neither
shared nor shown, and the first scan that sees through it clears it.
"""

from flockopt.controllers.motion.vectors import horizontal
from flockopt.controllers.navigation.mapping.scanner import Scan, ScanModel, hit_of
from flockopt.controllers.navigation.mapping.storage import (
    ESTABLISHED,
    FREE,
    UNKNOWN,
    Maps,
    find_point,
    new_point,
    voxel_at,
)
from flockopt.kernel import Vec, inlined, norm, sub

_ABOVE = 1.5  # m; for which a wall is taken to go on
_BELOW = 1.0  # m; less, since there may be a door under it
_APART = 0.12  # m; between guessed points, which no route passes between


@inlined
def _extend(maps: Maps, row: int, hit: Vec, step: float, length: float) -> None:
    for k in range(1, int(length / _APART) + 1):
        place = (hit[0], hit[1], hit[2] + k * step)
        voxel = voxel_at(maps, row, place)
        if voxel == FREE or place[2] < 0:
            return
        if voxel == UNKNOWN and not find_point(maps, row, place, 0.8 * _APART):
            new = new_point(maps, row, place)
            maps.points[row, new].evidence = new > 0


@inlined
def extend_walls(maps: Maps, row: int, scanner: ScanModel, scan: Scan) -> None:
    """From each hit of the outer rows that lies right above or below the hit a quarter of the way in."""
    columns = scanner.columns
    rays = len(scan.ranges)
    inward = columns * max(rays // columns // 4, 1)
    for edge in range(2 * columns):
        ray = edge if edge < columns else rays - 1 - (edge - columns)
        inner = ray + (inward if edge < columns else -inward)
        if not (0 < scan.ranges[ray] < min(scanner.reach, scanner.range) and scan.ranges[inner] > 0):
            continue
        hit = hit_of(scanner, scan, ray)
        along = sub(hit, hit_of(scanner, scan, inner))
        is_upright = abs(along[2]) > 3 * norm(horizontal(along))
        if is_upright and maps.points[row, find_point(maps, row, hit, maps.spacing)].evidence >= ESTABLISHED:
            _extend(maps, row, hit, _APART if along[2] > 0 else -_APART, _ABOVE if along[2] > 0 else _BELOW)
