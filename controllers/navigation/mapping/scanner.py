"""A range sensor as the map reads it: given a scan, how far it saw towards any point."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.kernel import Quad, Vec, add, by_address, cross, dot, inlined, load, norm, scale, sub, subroutine
from flockopt.range_sensor import RangeSensor

_MOST_NOISE = 0.025  # m; readings from farther than the sensor is this good are not mapped
_REACH = 3.5  # m; nor are any from farther than this
_CONE_REACH = 0.8  # m; a wide cone is mapped only nearby, since it does not tell where in it the hit lies
_SLAB = 0.15  # m; a scanner with one row of rays vouches for this much above and below them
_CANDIDATES = 24  # rays among which those round a direction are looked for
_WIDEST_GAP = math.radians(20)


@by_address
class ScanModel(NamedTuple):
    directions: Array  # (rays, 3) in the body's frame
    around: Array  # (elevations, azimuths, 4) the rays that surround each direction; -1 outside the field of view
    columns: int  # of its grid of rays; zero unless that has several rows
    range: float
    reach: float  # within which hits are mapped
    noise: float
    noise_growth: float
    beam: float  # rad; half the angle of a ray's cone
    is_flat: bool  # its rays lie in one plane
    axis: Vec  # of a cone that holds all its rays
    sine: float  # of half that cone's angle; with `cosine`, zero if there is no such cone
    cosine: float


class Scan(NamedTuple):
    ranges: Array
    origin: Vec
    orientation: Quad


@cache
def scanner_of(sensor: RangeSensor) -> ScanModel:
    is_flat = not sensor.beam and bool(np.abs(sensor.directions[:, 2]).max() < 1e-6)
    precise = math.sqrt(max(_MOST_NOISE - sensor.noise, 0.005) / max(sensor.noise_growth, 1e-9))
    mean = sensor.directions.mean(axis=0)
    x, y, z = (mean / max(np.linalg.norm(mean), 1e-9)).tolist()
    spread = np.arccos(np.clip(sensor.directions @ (x, y, z), -1, 1)).max() + math.radians(sensor.beam) / 2
    is_narrow = spread < math.radians(80)
    return ScanModel(
        directions=np.ascontiguousarray(sensor.directions),
        around=np.full((1, 1, 4), -1, np.int32) if sensor.ideal else _rays_around(sensor, is_flat),
        columns=sensor.shape[1] if sensor.shape[0] > 1 and not sensor.beam else 0,
        range=float(np.float32(sensor.range)),
        reach=min(_CONE_REACH if sensor.beam > 10 else _REACH, precise),
        noise=float(sensor.noise),
        noise_growth=float(sensor.noise_growth),
        beam=math.radians(sensor.beam) / 2,
        is_flat=is_flat,
        axis=(x, y, z),
        sine=math.sin(spread) if is_narrow else 0.0,
        cosine=math.cos(spread) if is_narrow else 0.0,
    )


def _rays_around(sensor: RangeSensor, is_flat: bool) -> Array:
    """For each direction of a grid, the cone that holds it, or else the nearest ray in each quadrant round it."""
    rows, columns = (1, 1800) if is_flat else (64, 400)
    z, turn = np.meshgrid(*((np.arange(count) + 0.5) / count * 2 - 1 for count in (rows, columns)), indexing="ij")
    x = 1 - 2 * np.abs(turn)  # the inverse of `_pseudo_angle`
    azimuth = np.arctan2(np.sign(turn) * (1 - np.abs(x)), x)
    left = np.stack([-np.sin(azimuth), np.cos(azimuth), 0 * z], axis=-1)
    ahead = np.cross(left, [0, 0, 1]) * np.sqrt(1 - z**2)[..., None] + z[..., None] * [0, 0, 1]
    ranks = list(range(1, min(_CANDIDATES, sensor.count) + 1))
    gaps, rays = scipy.spatial.KDTree(sensor.directions).query(ahead, ranks)
    if sensor.beam:
        return np.where(gaps[..., :1] < math.radians(sensor.beam) / 2, rays[..., :1], -1).repeat(4, -1).astype(np.int32)
    is_left = np.einsum("eak,eank->ean", left, sensor.directions[rays]) > 0
    is_above = np.einsum("eak,eank->ean", np.cross(ahead, left), sensor.directions[rays]) > 0
    quadrants = [(is_left == a) & ((is_above == b) | is_flat) & (gaps < _WIDEST_GAP) for a in (0, 1) for b in (0, 1)]
    around = np.concatenate([np.take_along_axis(rays, each.argmax(-1)[..., None], -1) for each in quadrants], -1)
    return np.where(np.all([each.any(-1) for each in quadrants], axis=0)[..., None], around, -1).astype(np.int32)


@inlined
def rotated(orientation: Quad, a: Vec, sign: float) -> Vec:
    """From the body's frame to the world's with a `sign` of 1, and back with -1."""
    axis = scale((orientation[0] * 1.0, orientation[1] * 1.0, orientation[2] * 1.0), sign)
    twice = scale(cross(axis, a), 2.0)
    return add(add(a, twice, orientation[3] * 1.0), cross(axis, twice))


@inlined
def hit_of(scanner: ScanModel, scan: Scan, ray: int) -> Vec:
    return add(scan.origin, rotated(scan.orientation, load(scanner.directions[ray]), 1.0), scan.ranges[ray] * 1.0)


@inlined
def noise_at(scanner: ScanModel, distance: float) -> float:
    return scanner.noise + scanner.noise_growth * distance * distance


@inlined
def may_see(scanner: ScanModel, scan: Scan, center: Vec, radius: float) -> bool:
    """False if no part of a ball can be in view."""
    apart = sub(center, scan.origin)
    axis = rotated(scan.orientation, scanner.axis, 1.0)
    return norm(cross(apart, axis)) * scanner.cosine - dot(apart, axis) * scanner.sine < radius


@inlined
def _pseudo_angle(x: float, y: float) -> float:
    """From -1 to 1, it rises with `atan2(y, x)`, and takes one division."""
    return math.copysign(1 - x / max(abs(x) + abs(y), 1e-12), y) / 2


@subroutine
def seen_beyond(scanner: ScanModel, scan: Scan, point: Vec) -> tuple[float, float]:
    """How far past a point the shortest and the longest of the rays round it went. Minus infinity if none looked."""
    x, y, z = rotated(scan.orientation, sub(point, scan.origin), -1.0)
    distance = max(norm((x, y, z)), 1e-9)
    rows, columns, _ = scanner.around.shape
    row = min(max(int((z / distance + 1) / 2 * rows), 0), rows - 1)
    rays = scanner.around[row, min(max(int((_pseudo_angle(x, y) + 1) / 2 * columns), 0), columns - 1)]
    least = math.inf
    most = -math.inf
    for k in range(0 if rays[0] < 0 or (scanner.is_flat and abs(z) > _SLAB) else 4):
        if scan.ranges[rays[k]] > 0:
            least = min(least, scan.ranges[rays[k]])
            most = max(most, scan.ranges[rays[k]])
    return min(least, most) - distance, most - distance
