"""Telling moving things from walls in a scan, and following them from one scan to the next.

A hit well inside space that was seen free is of something that has moved there. Such hits are kept off the map. They
are gathered into upright discs, whose velocities come from an alpha-beta filter. One that stands a while is mapped.

Earlier rays may have passed a thin wall on both sides, so a few of its hits seem to be in free space too. A disc is
therefore dropped unless most of the hits on it are of that kind.
"""

import math

from flockopt.arrays import Array
from flockopt.controllers.base.records import Record, Vector
from flockopt.controllers.motion.vectors import along_axis, horizontal, unit
from flockopt.controllers.navigation.mapping.scanner import Scan, ScanModel, seen_beyond
from flockopt.controllers.navigation.mapping.storage import ESTABLISHED, Maps, find_point, is_seen_free
from flockopt.kernel import ZERO, Vec, add, clamp, cross, dot, inlined, load, norm, scale, store, sub, subroutine

MOST_MOVERS = 4
_DEPTH = 0.1  # m; how far inside free space a hit must lie
_TALL = 0.2  # m; how far above and below a hit its surface must go on
_LEVEL = 0.6  # m; above and below the sensor, within which other hits count against a disc
_GATE = 0.2  # m; beyond a disc, within which a hit belongs to it
_SMALLEST, _LARGEST = 0.03, 0.5  # m; of a disc's radius
_POSITION_GAIN, _VELOCITY_GAIN = 0.7, 0.3
_FEWEST_HITS = 3  # in a scan
_CONFIRMED = 3  # scans, after which its velocity is believed
_STANDING = 0.12  # m/s
_SETTLING = 1.0  # s; of standing, after which it is mapped
_LIFE = 0.4  # s; without a hit


class Mover(Record):
    scans: int  # that have seen it; zero for an unused record
    center: Vector
    velocity: Vector
    radius: float
    unseen_for: float
    still_for: float
    # Of the present scan's hits, seen from the drone along the line to its centre:
    nearest: float
    left: float
    right: float
    intruding: int  # those in free space
    others: int


@inlined
def _begin_scan(mover: Mover) -> None:
    mover.nearest = mover.right = math.inf
    mover.left = -math.inf
    mover.intruding = mover.others = 0


@inlined
def predict_movers(movers: Array, seconds: float) -> None:
    for k in range(len(movers)):
        store(movers[k].center, add(load(movers[k].center), load(movers[k].velocity), seconds))
        _begin_scan(movers[k])


@inlined
def _is_deep_in_free_space(maps: Maps, row: int, origin: Vec, hit: Vec) -> bool:
    if not (is_seen_free(maps, row, add(hit, unit(sub(hit, origin)), _DEPTH)) and is_seen_free(maps, row, hit)):
        return False
    for side in range(4 if maps.planar else 6):
        if not is_seen_free(maps, row, add(hit, along_axis(side // 2, _DEPTH if side % 2 else -_DEPTH))):
            return False
    return True


@inlined
def _is_bulky(scanner: ScanModel, scan: Scan, hit: Vec) -> bool:
    """Whether the hit is on a broad upright surface. Earlier rays may have passed a pole or a shelf on both sides."""
    for level in range(1 if scanner.is_flat else 3):
        least, most = seen_beyond(scanner, scan, add(hit, (0.0, 0.0, _TALL), (0.0, 1.0, -1.0)[level]))
        if least < -2 * _DEPTH or most > 1.5 * _DEPTH:
            return False
    return True


@inlined
def _mover_at(movers: Array, hit: Vec) -> int:
    for k in range(len(movers)):
        if movers[k].scans and norm(horizontal(sub(hit, load(movers[k].center)))) < movers[k].radius + _GATE:
            return k
    return -1


@inlined
def _new_mover(movers: Array, origin: Vec, hit: Vec) -> int:
    for k in range(len(movers)):
        mover = movers[k]
        if not mover.scans:
            mover.scans = 1
            mover.radius = _DEPTH
            mover.unseen_for = mover.still_for = 0.0
            store(mover.center, add(hit, unit(horizontal(sub(hit, origin))), _DEPTH))
            store(mover.velocity, ZERO)
            _begin_scan(mover)
            return k
    return -1


@subroutine
def take_if_moving(maps: Maps, row: int, movers: Array, scanner: ScanModel, scan: Scan, hit: Vec, sure: float) -> bool:
    """Say whether a hit is to be kept off the map. Beyond `sure` metres it may be a teammate's, and joins no disc."""
    origin = scan.origin
    k = _mover_at(movers, hit)
    is_intruding = _is_deep_in_free_space(maps, row, origin, hit)
    if not is_intruding or maps.points[row, find_point(maps, row, hit, 1.5 * maps.spacing)].evidence >= ESTABLISHED:
        if k >= 0 and abs(hit[2] - origin[2]) < _LEVEL:
            movers[k].others += norm(horizontal(sub(hit, load(movers[k].center)))) < movers[k].radius + _SMALLEST
        return False
    if k < 0 and not _is_bulky(scanner, scan, hit):
        return False
    if norm(sub(hit, origin)) > sure - _DEPTH:
        return True
    k = k if k >= 0 else _new_mover(movers, origin, hit)
    if k < 0:
        return False
    mover = movers[k]
    apart = horizontal(sub(hit, origin))
    aside = cross(unit(horizontal(sub(load(mover.center), origin))), apart)[2]
    mover.intruding += 1
    mover.nearest = min(mover.nearest, norm(apart))
    mover.left = max(mover.left, aside)
    mover.right = min(mover.right, aside)
    return mover.still_for < _SETTLING


@inlined
def _correct(mover: Mover, origin: Vec, seconds: float) -> None:
    ahead = unit(horizontal(sub(load(mover.center), origin)))
    is_new = mover.scans == 1
    radius = clamp(max((mover.left - mover.right) / 2, 0.0 if is_new else 0.97 * mover.radius), _SMALLEST, _LARGEST)
    seen = add(scale(ahead, mover.nearest + mover.radius), (-ahead[1], ahead[0], 0.0), (mover.left + mover.right) / 2)
    surprise = horizontal(sub(add(origin, seen), load(mover.center)))
    center = add(load(mover.center), surprise, 1.0 if is_new else _POSITION_GAIN)
    if not is_new:  # a disc that grows sideways has come into view, and not moved
        growth = 1 - min(abs(radius - mover.radius) / _SMALLEST, 1.0)
        change = add(scale(surprise, growth), ahead, (1 - growth) * dot(surprise, ahead))
        store(mover.velocity, add(load(mover.velocity), change, max(_VELOCITY_GAIN, 1 / mover.scans) / seconds))
    store(mover.center, add(center, ahead, radius - mover.radius))
    mover.radius = radius
    mover.scans += 1
    mover.unseen_for = 0.0
    mover.still_for = mover.still_for + seconds if norm(load(mover.velocity)) < _STANDING else 0.0


@inlined
def correct_movers(movers: Array, origin: Vec, seconds: float) -> None:
    """After a scan, which came so many `seconds` after the last."""
    for k in range(len(movers)):
        mover = movers[k]
        if mover.scans and mover.intruding >= max(mover.others, _FEWEST_HITS):
            _correct(mover, origin, seconds)
        elif mover.scans:
            mover.unseen_for += seconds
            mover.scans *= mover.unseen_for < _LIFE and mover.scans > _CONFIRMED


@inlined
def velocity_of(mover: Mover, drone_radius: float) -> Vec:
    """Zero unless it surely moves, and is too large to be a teammate."""
    is_sure = mover.scans > _CONFIRMED and not mover.still_for and mover.radius > drone_radius + _SMALLEST
    return load(mover.velocity) if is_sure else ZERO
