"""What the filter and the controllers are given of a scanned map: a few planes.

The planes bound a convex region round the drone's way to a stop, as in a safe flight corridor. The first touches the
surface point nearest to that way. Those behind it are dropped, and the next touches the nearest that is left.
"""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Obstacles
from flockopt.controllers.motion.stopping import stopping_distance
from flockopt.controllers.motion.vectors import flyable, horizontal, unit
from flockopt.controllers.navigation.mapping.free_space import gather_points
from flockopt.controllers.navigation.mapping.movers import velocity_of
from flockopt.controllers.navigation.mapping.storage import Maps
from flockopt.kernel import (
    ZERO,
    Vec,
    add,
    by_address,
    clamp,
    dot,
    inlined,
    kernel,
    load,
    norm,
    scale,
    store,
    sub,
)
from flockopt.patches import sighting_code

_REACH = 0.55  # m; beyond the drone's clearance, from its way to a stop
_LONGEST_WAY = 4.0  # m; nothing is mapped farther ahead
_SMOOTHING = 1.5  # spacings; the points this much farther than the nearest set the normal with it
_FACING = 0.7  # the least cosine between their directions and the nearest one's
_ROUGHNESS = 0.15  # a point counts as behind a plane if it stands out by less than this of its distance along it


@by_address
class Kinematics(NamedTuple):
    """Each row's state, and how the drones stop."""

    time: Array
    position: Array
    velocity: Array
    lag: float
    braking: float
    margin: float
    largest: float  # radius in the team


@by_address
class NearbyPoints(NamedTuple):
    """Scratch space for the points near one drone."""

    entries: Array
    distance: Array  # from the way to a stop; infinite once it is behind a plane
    normal: Array


@inlined
def _insert(out: Obstacles, i: int, distance: float, normal: Vec, center: Vec, velocity: Vec, upright: bool) -> None:
    """Put an obstacle in its place in the row, which is sorted by distance. The farthest may drop out."""
    k = out.mask.shape[1] - 1
    if out.mask[i, k] and out.distance[i, k] <= distance:
        return
    while k > 0 and not (out.mask[i, k - 1] and out.distance[i, k - 1] <= distance):
        out.mask[i, k] = out.mask[i, k - 1]
        out.shape[i, k] = out.shape[i, k - 1]
        out.distance[i, k] = out.distance[i, k - 1]
        for vectors in (out.normal, out.center, out.velocity):
            store(vectors[i, k], load(vectors[i, k - 1]))
        k -= 1
    out.mask[i, k] = 1
    out.shape[i, k] = sighting_code(upright)
    out.distance[i, k] = distance
    store(out.normal[i, k], normal)
    store(out.center[i, k], center)
    store(out.velocity[i, k], velocity)


@inlined
def _free_part(entries: Array, position: Vec, way: Vec, hull: float) -> float:
    """How far along `way` the drone gets before a point is within `hull` of it."""
    length = norm(way)
    heading = unit(way)
    for k in range(len(entries)):
        apart = sub(load(entries[k].center), position)
        along = dot(apart, heading)
        within = hull * hull - dot(apart, apart) + along * along
        if along > 0 and within > 0:
            length = min(length, max(along - math.sqrt(within), 0.0))
    return length


@inlined
def _smooth_normal(near: NearbyPoints, count: int, nearest: int, width: float) -> Vec:
    """The way to one point tilts with where that lies on its surface. The mean over those about as near does not."""
    total = ZERO
    for k in range(count):
        weight = near.distance[nearest] + width - near.distance[k]
        if weight > 0 and dot(load(near.normal[k]), load(near.normal[nearest])) > _FACING:
            total = add(total, load(near.normal[k]), weight * weight)
    return unit(total)


@inlined
def _drop_behind(near: NearbyPoints, count: int, touching: Vec, normal: Vec, slack: float) -> int:
    """Drop the points behind a plane, and return the nearest of the rest, or -1."""
    nearest = -1
    least = math.inf
    for k in range(count):
        if near.distance[k] == math.inf:
            continue
        apart = sub(load(near.entries[k].center), touching)
        if dot(apart, normal) < slack + _ROUGHNESS * norm(apart):
            near.distance[k] = math.inf
        elif near.distance[k] < least:
            nearest = k
            least = near.distance[k]
    return nearest


@inlined
def _add_planes(maps: Maps, motion: Kinematics, i: int, near: NearbyPoints, out: Obstacles) -> None:
    position = load(motion.position[i])
    velocity = flyable(maps.planar, load(motion.velocity[i]))
    heading = unit(velocity)
    length = min(stopping_distance(norm(velocity), motion.lag, motion.braking), _LONGEST_WAY)
    clearance = maps.contents[i].clearance
    count = gather_points(maps, i, add(position, heading, length / 2), clearance + _REACH + length / 2, near.entries, 0)
    hull = clearance + maps.thickness - motion.margin / 2
    length = _free_part(near.entries[:count], position, scale(heading, length), hull)
    nearest = -1
    for k in range(count):
        point = load(near.entries[k].center)
        away = sub(add(position, heading, clamp(dot(sub(point, position), heading), 0.0, length)), point)
        near.distance[k] = norm(away)
        store(near.normal[k], unit(away) if norm(away) > 1e-6 else (1.0, 0.0, 0.0))
        nearest = k if nearest < 0 or near.distance[k] < near.distance[nearest] else nearest
    for _ in range(out.mask.shape[1]):
        if nearest < 0:
            break
        touching = load(near.entries[nearest].center)
        normal = _smooth_normal(near, count, nearest, _SMOOTHING * maps.spacing)
        distance = dot(sub(position, touching), normal) - maps.thickness
        _insert(out, i, distance, normal, add(position, normal, -distance), ZERO, False)
        nearest = _drop_behind(near, count, touching, normal, maps.thickness)


@kernel
def describe(maps: Maps, motion: Kinematics, movers: Array, near: NearbyPoints, out: Obstacles) -> None:
    """Fill the blank rows `out` with each drone's planes and the moving things that it follows."""
    for i in range(len(motion.time)):
        _add_planes(maps, motion, i, near, out)
        position = load(motion.position[i])
        for k in range(movers.shape[1]):
            mover = movers[i, k]
            if mover.scans:
                velocity = velocity_of(mover, motion.largest)
                center = add(load(mover.center), velocity, motion.time[i] - maps.contents[i].scan_time)
                away = horizontal(sub(position, center))
                _insert(out, i, norm(away) - mover.radius, unit(away), sub(position, away), velocity, True)
